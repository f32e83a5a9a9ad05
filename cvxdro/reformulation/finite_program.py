"""The ordinary convex program that stands for a model, as a reduction in CVXPY's sense.

`apply` returns that program and what undoes it. `invert` maps its solution back to the model.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.base import Majorant
from cvxdro.costs.lifting import RELATIONS, Lifter
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Epigraph, Part, PartSolution

NO_MULTIPLIER = 1e-6  # of the largest dual value at the points: a smaller one is a solver's noise

Duals = list[tuple[cp.Constraint, list[Any]]]


class Stage(NamedTuple):
    """All that happens once one random variable is known."""

    parts: list[Part]
    lifter: Lifter  # with one copy of each recourse at each point, which the parts share
    at_points: dict[cp.Constraint, list[cp.Constraint]]  # the rows for each of `subject_to`
    beyond_points: whole_support.BeyondPoints  # those for the rest of the support

    @property
    def rows(self) -> list[cp.Constraint]:
        lifted = [row for rows in self.at_points.values() for row in rows]
        return lifted + self.beyond_points.rows + self.lifter.recourse_bounds()


class Inverse(NamedTuple):
    """What `invert` needs."""

    epigraphs: dict[Part, Epigraph]
    constraints: dict[cp.Constraint, cp.Constraint]  # the user's own, and what became of each
    stages: list[Stage]

    @property
    def domain_rows(self) -> list[cp.Constraint]:
        """Those that keep the decision in the atoms' domains beyond the sets' points."""
        return [row for stage in self.stages for row in stage.beyond_points.of_domains]


class Solution(NamedTuple):
    """What a solved finite program says of the model, beyond the decision."""

    duals: Duals
    solutions: dict[Part, PartSolution]


def apply(
    model: Model,
    majorants: Mapping[Part, Majorant] | None = None,
    reference: Callable[[], Array | None] = lambda: None,
    symbolic: bool = False,
) -> tuple[cp.Problem, Inverse]:
    """Return the model with each term replaced by the dual of its worst case, and the inverse.

    `majorants` replace the exact duals of some parts. `reference` gives an x at which to measure
    the arguments of powers. Parameters enter by value, unless `symbolic`.
    """
    _require_one_outcome_for_each_recourse(model)
    epigraphs, stages = {}, []
    for random, parts in model.parts_by_random().items():
        ambiguity: Any = random.base_set if symbolic else random.base_set.at_present_values()
        points = ambiguity.points if ambiguity.has_points else ambiguity.anchors
        shared = Lifter(points, model.variables, reference, symbolic)
        for part in parts:
            on_own_points = part.ambiguity is random.base_set or ambiguity.only_at_points
            lifter = shared if on_own_points else shared.moved_to(part.points)
            epigraphs[part] = part.epigraph(lifter, (majorants or {}).get(part))
        stages.append(_stage(random, parts, shared))

    values = [reduce(add, [epigraphs[part].value for part in term.parts]) for term in model.terms]
    # A square of a term is convex only because the term is nonnegative, which a dual may not show.
    values = [
        value if value.is_affine() else trees.signed_like(term.sense * term, value)
        for term, value in zip(model.terms, values)
    ]
    rows = {row: model.with_terms(row, values) for row in model.constraints}
    constraints = list(rows.values())
    added = [row for epigraph in epigraphs.values() for row in epigraph.constraints]
    added += [row for stage in stages for row in stage.rows]
    problem = cp.Problem(cp.Minimize(model.with_terms(model.loss, values)), constraints + added)
    in_use = {original: rows[used] for original, used in model.constraints_in_use.items()}
    return problem, Inverse(epigraphs, in_use, stages)


def without_domains(program: cp.Problem, inverse: Inverse) -> cp.Problem:
    """Return the program without its `domain_rows`."""
    if not (waiting := set(inverse.domain_rows)):
        return program
    return cp.Problem(program.objective, [k for k in program.constraints if k not in waiting])


def name_variables(program: cp.Problem, model: Model) -> list[cp.Variable]:
    """Give each variable that the program adds a name of its own, and return those variables.

    A dual's variables keep their symbols. Where a symbol is used again it gets a number, in the
    order of the terms. A variable that only helps to write a cone is called z.
    """
    declared = {
        *model.variables,
        *(each for r in model.random_variables for each in r.ambiguity.stand_ins),
    }
    added = sorted((v for v in program.variables() if v not in declared), key=lambda each: each.id)
    symbols = ["z" if each.name() == f"var{each.id}" else each.name() for each in added]
    uses, seen = Counter([*symbols, *(each.name() for each in declared)]), Counter[str]()
    for variable, symbol in zip(added, symbols):
        seen[symbol] += 1
        cvxpy_internals.rename(variable, f"{symbol}_{seen[symbol]}" if uses[symbol] > 1 else symbol)
    return added


def _stage(random: RandomVariable, parts: list[Part], lifter: Lifter) -> Stage:
    constraints = _constraints_of(parts)
    if random.base_set.has_points:
        at_points = {row: lifter.constraint(row) for row in constraints}
    else:
        at_points = {row: [row] for row in constraints if not trees.find(RandomVariable, row)}
    # At the points, each atom's own cone holds its domain.
    domains = [row for part in parts for row in part.domains]
    beyond_points = whole_support.everywhere(random, constraints, domains, lifter)
    return Stage(parts, lifter, at_points, beyond_points)


def _constraints_of(parts: Sequence[Part]) -> list[cp.Constraint]:
    return list(dict.fromkeys(row for part in parts for row in part.staged_constraints))


def invert(inverse: Inverse, tolerance: float) -> Solution:
    """Return the duals of the solved program, and what it claims of each part.

    `tolerance` is the solver's noise, in the objective's units.
    """
    solutions, duals = {}, dual_values(inverse)
    for part, epigraph in inverse.epigraphs.items():
        multiplier = None if epigraph.multiplier is None else float(epigraph.multiplier.value)
        solutions[part] = PartSolution(multiplier, None, epigraph.probabilities(), tolerance)
    for stage in inverse.stages:
        parts = [part for part in stage.parts if part.recourse and part.ambiguity.has_points]
        constraints = _constraints_of(parts)
        for part in parts:
            shared = [row for row in constraints if row not in set(part.constraints)]
            costs = inverse.epigraphs[part].solved_costs()
            solutions[part] = solutions[part]._replace(costs=costs, shared_constraints=shared)
    return Solution(duals, solutions)


def dual_values(inverse: Inverse) -> Duals:
    """Return the dual values of those of the user's constraints that have true ones."""
    found = [
        (original, cvxpy_internals.read_duals(used))
        for original, used in inverse.constraints.items()
    ]
    uses = Counter(
        [*inverse.constraints, *(r for stage in inverse.stages for r in stage.at_points)]
    )
    for stage in inverse.stages:
        if not stage.parts[0].random.base_set.has_points:
            continue
        lifted = [row for rows in stage.at_points.values() for row in rows]
        # A multiplier that acts between the points belongs to none of them.
        between = _largest_multiplier(stage.beyond_points.of_constraints)
        if between > NO_MULTIPLIER * _largest_multiplier(lifted):
            continue
        for original, rows in stage.at_points.items():
            if type(original) in RELATIONS and uses[original] == 1:
                found.append((original, [stage.lifter.unstack(rows[0].dual_value, original.shape)]))
    return [(row, values) for row, values in found if uses[row] == 1]


def _largest_multiplier(rows: Sequence[cp.Constraint]) -> float:
    values = [value for row in rows for value in cvxpy_internals.read_duals(row)]
    return max((np.abs(value).max() for value in values if value is not None), default=0.0)


def _require_one_outcome_for_each_recourse(model: Model) -> None:
    reacts_to: dict[Recourse, RandomVariable] = {}
    for part in model.parts:
        for recourse in part.recourse:
            if reacts_to.setdefault(recourse, part.random) is not part.random:
                raise ModelError(
                    f"The recourse variable {recourse.name()} reacts to two random variables. "
                    "Give each its own Recourse, or join them in one vector variable."
                )
