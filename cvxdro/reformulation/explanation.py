"""The reformulation of a user's own model, step by step."""

import html
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp

from cvxdro.ambiguity.base import Step
from cvxdro.errors import shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.modeling.guarantee import guarantee_of
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.terms import WorstCase
from cvxdro.reformulation import conflict, finite_program

CVAR = Step(
    "CVaR is a mean with one more variable, so below f stands for (loss − β)₊",
    "min over β of  β + sup E (loss − β)₊ / (1 − level)",
    r"\min_\beta\ \beta + \frac{1}{1 - \text{level}}\ \sup \mathrm{E}\,(\text{loss} - \beta)_+",
)
PROFIT = Step(
    "The least profit is minus the greatest loss, so below f stands for −profit",
    "inf E profit = − sup E (−profit)",
    r"\inf \mathrm{E}\,\text{profit} = -\sup \mathrm{E}\,(-\text{profit})",
)


class Section(NamedTuple):
    heading: str
    code: list[str]  # the user's own text
    steps: list[Step]
    notes: list[str]


@dataclass(frozen=True, repr=False)
class Explanation:
    """Text when printed, and mathematics in a notebook."""

    sections: list[Section]

    def __repr__(self) -> str:
        lines = []
        for heading, code, steps, notes in self.sections:
            lines += [heading, *(f"    {line}" for line in code)]
            for number, step in enumerate(steps, 1):
                lines += [f"  {number}. {step.title}:", f"       {step.text}"]
            lines += [*(f"  {note}" for note in notes), ""]
        return "\n".join(lines).rstrip()

    def _repr_html_(self) -> str:
        # The user's text goes only inside <pre>, where notebooks do not look for mathematics.
        parts = []
        for heading, code, steps, notes in self.sections:
            parts.append(f"<h4>{html.escape(heading)}</h4>")
            if code:
                parts.append("<pre>" + html.escape("\n".join(code)) + "</pre>")
            items = (f"<li>{html.escape(s.title)}: $${html.escape(s.latex)}$$</li>" for s in steps)
            parts += ["<ol>", *items, "</ol>"] if steps else []
            parts += [f"<p>{html.escape(note)}</p>" for note in notes]
        return "\n".join(parts)


def explain(problem: cp.Problem) -> Explanation:
    """Return how the problem becomes a finite convex program, and what its value guarantees.

    Print it, or show it in a notebook. After a solve it also gives the multiplier lambda, or if
    the problem is infeasible, constraints that conflict.
    """
    model = Model(problem)
    sections = [
        Section("The model", [shorten(line, 300) for line in str(problem).split("\n")], [], [])
    ]
    for term in model.all_terms:
        sections += [_section(term, part) for part in term.parts]
    finite = finite_program.apply(model)[0]
    own, added = (
        sum(v.size for v in variables) for variables in (model.variables, finite.variables())
    )
    rows = sum(constraint.size for constraint in finite.constraints)
    size = (
        f"{added:,} variables ({own:,} of them yours) and {rows:,} constraints, as CVXPY gets it."
    )
    sections.append(Section("The finite program", [], [], [size]))
    if problem.status == cp.INFEASIBLE:
        sections.append(_conflict_section(model))
    return Explanation([*sections, Section("The guarantee", [], [], _guarantee(model))])


def _section(term: WorstCase, part: Part) -> Section:
    ambiguity = part.ambiguity
    code = [
        f"cost: {shorten(part.cost, 300)}",
        f"ξ:    {shorten(part.random.name())} in {ambiguity!r}",
    ]
    code += [f"s.t.  {shorten(constraint, 300)}" for constraint in part.constraints]
    steps = [CVAR] * (part.level is not None) + [PROFIT] * (term.sense < 0) + part.derivation()
    notes = []
    if part.recourse:
        notes.append("Each point has its own recourse.")
    ruled = [each.name() for each in trees.find(Recourse, term.cost, *term.subject_to) if each.rule]
    if ruled:
        notes.append(
            f"{shorten(', '.join(ruled))} follow(s) an affine rule. That is your own restriction: "
            "the value is exact for such rules, and a freer policy may do better."
        )
    if part.constraints:
        few = part.random.ambiguity.only_at_points
        notes.append(f"The constraints hold {'at each point' if few else 'on the whole support'}.")
    solved = all(variable.value is not None for variable in part.variables)
    multiplier = part.multiplier(term.solution_for(part)) if solved else None
    if multiplier is not None:
        notes.append(f"At the present decision, λ = {multiplier:.6g}.")
    return Section(f"The term {term.function}", code, steps, notes)


def _conflict_section(model: Model) -> Section:
    rows = conflict.conflicting_constraints(model)
    note = "These constraints cannot all hold, given the variables' own signs, bounds and types."
    if not rows:
        note = "No constraint is at fault: see the variables' own bounds, and the atoms' domains."
    return Section("Why it is infeasible", [shorten(row, 300) for row in rows], [], [note])


def _guarantee(model: Model) -> list[str]:
    promise = guarantee_of(model)
    assumed = [f"It assumes that {'; '.join(promise.assumptions)}."] * bool(promise.assumptions)
    if promise.kind == "none":
        return [f"None: {promise.reason} For a bound, use certify with held-out rows.", *assumed]
    kind = "Asymptotic: with probability tending to"
    if promise.kind == "finite-sample":
        kind = "Finite-sample: with probability at least"
    sets = [part.ambiguity for term in model.all_terms for part in term.parts]
    on_grid = any(own.has_points and not own.only_at_points for own in sets)
    return [
        f"{kind} {1 - promise.alpha:.6g} over the samples, each term bounds its true value from "
        "the safe side.",
        *assumed,
        *["It does not cover the error of the finite points; certify(problem) adds that."]
        * on_grid,
    ]
