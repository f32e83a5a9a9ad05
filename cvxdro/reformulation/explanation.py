"""The reformulation of a user's own model, step by step."""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality, NonNeg, NonPos

from cvxdro.ambiguity.base import Step
from cvxdro.bands.base import Band
from cvxdro.costs.lifting import RELATIONS
from cvxdro.display.text import as_numbers
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.modeling.guarantee import guarantee_of
from cvxdro.modeling.model import Model, is_as_solved
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.terms import WorstCase
from cvxdro.reformulation import band_explanation, conflict, finite_program
from cvxdro.reformulation.pages import Explanation, Section

BINDS = 1e-5  # of a constraint's size: with less room than this, it binds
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


def explain(problem: cp.Problem | Band) -> Explanation:
    """Return how a problem becomes a finite convex program, and what its value guarantees.

    After a solve it starts with the decision and the constraints that bind. If the problem is
    infeasible, it names constraints that conflict. Given a band, it shows how that is built.

    Parameters
    ----------
    problem : cvxpy.Problem or band
        The problem may be solved or not.

    Returns
    -------
    Explanation
        Print it, or show it in a notebook for typeset mathematics. Its `latex()` is the same as
        text for a paper or for slides.

    See Also
    --------
    reformulate : Returns the finite program itself.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> x, xi = cp.Variable(name="x"), dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6]))
    >>> problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi))))
    >>> value = problem.solve()
    >>> print(str(dro.explain(problem))[:22])
    The decision
        x = 2
    """
    if isinstance(problem, Band):
        return Explanation(band_explanation.sections_of(problem))
    model = Model(problem)
    sections = [_decision_section(model)] if _is_solved(model) else []
    written = [shorten(line, 300) for line in str(problem).split("\n")]
    sections.append(Section("The model", written, [], []))
    for term in model.all_terms:
        sections += [_section(term, part) for part in term.parts]
    sections += [
        Section("The chance constraint", [shorten(row, 300)], [form.step], ["That form is exact."])
        for row, form in model.chance_forms.items()
    ]
    sections.append(_program_section(model))
    if problem.status == cp.INFEASIBLE:
        sections.append(_conflict_section(model))
    return Explanation([*sections, Section("The guarantee", [], [], _guarantee(model))])


def _is_solved(model: Model) -> bool:
    valued = all(variable.value is not None for variable in model.variables)
    return valued and model.problem.status in cp.settings.SOLUTION_PRESENT


def _decision_section(model: Model) -> Section:
    problem = model.problem
    code = [f"{shorten(v.name(), 40)} = {_numbers(v.value)}" for v in problem.variables()]
    if not is_as_solved(problem):
        return Section("The decision", code, [], ["These are not the values of the last solve."])
    binding = [(row, _multiplier_in_words(model, row)) for row in problem.constraints]
    lines = [f"binds: {shorten(row, 120)}{words}" for row, words in binding if words is not None]
    notes = [f"The status is {problem.status}, and the value is {problem.value:.6g}."]
    if any("price" in line for line in lines):
        notes.append("A price is what one more unit of room in that constraint would gain.")
    if problem.constraints and not lines:
        notes.append("No constraint binds.")
    return Section("The decision", code + lines, [], notes)


def _multiplier_in_words(model: Model, row: cp.Constraint) -> str | None:
    """Return a binding constraint's multiplier in words, or None if it has room to spare."""
    tight: Any = True
    if isinstance(row, Inequality | NonNeg | NonPos):
        size = max(np.abs(trees.dense(side.value)).max() for side in row.args)
        size = max(size, np.abs(trees.pack(row.variables())).max(initial=0.0))
        tight = np.abs(trees.dense(row.expr.value)) <= BINDS * size
    if not np.any(tight):
        return None
    if not isinstance(row.dual_value, np.ndarray | float) or type(row) not in RELATIONS:
        return "" if type(row) in RELATIONS else None
    return f", at the price {_numbers(np.where(tight, row.dual_value, 0.0))}"


def _numbers(value: Any) -> str:
    return as_numbers(trees.dense(value))


def _program_section(model: Model) -> Section:
    finite = finite_program.apply(model)[0]
    added = finite_program.name_variables(finite, model)
    added += [each for each in model.variables if each in model.multipliers]
    yours = sum(each.size for each in model.variables if each not in model.multipliers)
    rows = sum(constraint.size for constraint in finite.constraints)
    total = yours + sum(variable.size for variable in added)
    size = (
        f"{total:,} variables ({yours:,} of them yours) and {rows:,} constraints, as CVXPY gets it."
    )
    names = ", ".join(f"{each.name()} ({each.size:,})" for each in added)
    notes = [f"Its own variables, with their sizes, are {shorten(names, 600)}."] if added else []
    return Section("The finite program", [], [], [size, *notes])


def _section(term: WorstCase, part: Part) -> Section:
    ambiguity = part.ambiguity
    code = [
        f"cost: {shorten(part.cost, 300)}",
        f"ξ:    {shorten(part.random.name())} in {part.whole_set!r}",
    ]
    code += [f"s.t.  {shorten(constraint, 300)}" for constraint in part.constraints]
    steps = (
        [CVAR] * (term.level is not None)
        + [PROFIT] * (term.sense < 0 and not term.is_a_probability)
        + term.steps_before(part)
        + part.derivation()
    )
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
        few = part.random.base_set.only_at_points
        notes.append(f"The constraints hold {'at each point' if few else 'on the whole support'}.")
    solved = all(variable.value is not None for variable in part.variables)
    if hasattr(ambiguity, "listing"):
        code += ambiguity.listing(_multipliers_of(term, part) if solved else {})
    # The multipliers in a priced cost may be those of another decision.
    is_current = solved and not term.multiplier_variables
    multiplier = part.multiplier(term.solution_for(part)) if is_current else None
    if multiplier is not None:
        notes.append(f"At the present decision, λ = {multiplier:.6g}.")
    return Section(f"The term {term.function}", code, steps, notes)


def _multipliers_of(term: WorstCase, part: Part) -> dict[str, Any]:
    """Return a part's multipliers at the present decision, or none where its cost is infinite."""
    with suppress(ModelError):
        return term.multipliers_by_random()[part.random]
    return {}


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
    on_grid = any(ambiguity.has_points and not ambiguity.only_at_points for ambiguity in sets)
    return [
        f"{kind} {1 - promise.alpha:.6g} over the samples, each term bounds its true value from "
        "the safe side.",
        *assumed,
        *["It does not cover the error of the finite points; certify(problem) adds that."]
        * on_grid,
    ]
