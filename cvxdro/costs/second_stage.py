"""The best recourse at each outcome, once the first stage is fixed."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import NumericVector
from cvxdro.display.progress import progress_bar
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse, SecondStage, has_integers
from cvxdro.expressions.splitting import summands
from cvxdro.inputs import Array
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import FEASIBLE, LAST_BITS, OPTIMAL, ROUNDING, SOLVER_NOISE

# How far a constraint may be missed, in the order of trial. Under a fixed charge, a shortage in
# the last bits would cost in full.
SLACKS = (LAST_BITS, SOLVER_NOISE)
# The same for polishing, each with how far a term's costs may rise, as a share of their largest
RISES = [(LAST_BITS, rise) for rise in (1e-8, 1e-6, 1e-4)] + [(SOLVER_NOISE, 1e-6)]
FEW_POINTS = 32
POINTS_PER_SOLVE = 5000
POINTS_PER_INTEGER_SOLVE = 8  # branching on many outcomes at once multiplies their searches


def declared_constraints(cost: cp.Expression) -> tuple[cp.Constraint, ...]:
    """Return the `subject_to` of the terms that use this cost's recourse, if they agree."""
    stages = _closest(cost, [stage for stage in _stages(cost) if stage.constraints])
    if not _stages(cost) or any(
        not trees.alike([*s.constraints], [*stages[0].constraints]) for s in stages
    ):
        raise _unclear(cost)
    return stages[0].constraints if stages else ()


def declared_sense(cost: cp.Expression) -> int:
    """Return 1 if the terms that use this recourse treat it as a cost, and -1 if as a profit."""
    senses = {stage.sense for stage in _closest(cost, _stages(cost))}
    if len(senses) != 1:
        raise _unclear(cost)
    return senses.pop()


def chosen_by(cost: cp.Expression) -> cp.Expression | None:
    """Return the loss that its recourse is chosen to minimise, or None for the cost itself.

    The fuel that a plan burns is that of its cheapest dispatch, and not the least that it could.
    """
    distinct: list[SecondStage] = []
    for stage in _stages(cost):
        distinct += [] if any(trees.alike(stage.cost, s.cost) for s in distinct) else [stage]
    if len(distinct) > 1:
        warn(
            f"Terms with different costs use the recourse in {shorten(cost, 60)}, and here it is "
            "chosen for this cost alone. If they share one problem, evaluate that problem. To have "
            "just this, pass its constraints as subject_to."
        )
    if len(distinct) != 1 or trees.alike(distinct[0].cost, cost):
        return None
    staged = (each for each in summands(distinct[0].cost) if trees.find(Recourse, each))
    return distinct[0].sense * sum(staged, cp.Constant(0.0))


def _stages(cost: cp.Expression) -> list[SecondStage]:
    return [stage for recourse in trees.find(Recourse, cost) for stage in recourse.second_stages]


def _closest(cost: cp.Expression, stages: list[SecondStage]) -> list[SecondStage]:
    return [stage for stage in stages if trees.alike(stage.cost, cost)] or stages


def _unclear(cost: cp.Expression) -> ModelError:
    return ModelError(
        f"It is unclear which second stage {shorten(cost, 60)} belongs to. Pass the term with its "
        "constraints, as in max_expectation(cost, subject_to=[...])."
    )


def with_domains(cost: cp.Expression, constraints: Sequence[cp.Constraint]) -> list[cp.Constraint]:
    """Return the constraints that hold a recourse, and the signs and bounds of each recourse."""
    rows = [row for row in constraints if trees.find(Recourse, row)]
    return rows + [row for each in trees.find(Recourse, cost, *rows) for row in each.domain]


def least_costs(
    cost: cp.Expression,
    constraints: Sequence[cp.Constraint],
    points: Array,
    objective: cp.Expression | None = None,
) -> Array:
    """Return the optimal cost at each point: inf where no recourse is feasible, -inf if unbounded.

    With an `objective`, it is the cost under the recourse that minimises that instead.
    """
    roots = [cost] if objective is None else [cost, objective]
    distinct, back = np.unique(points, axis=0, return_inverse=True)
    whole = has_integers(trees.find(Recourse, cost, *constraints))
    size = POINTS_PER_INTEGER_SOLVE if whole else POINTS_PER_SOLVE
    costs = np.empty(len(distinct))
    with progress_bar(len(distinct), "second stages", None) as bar:
        for rows in np.array_split(np.arange(len(distinct)), -(-len(distinct) // size)):
            costs[rows] = _least_costs(roots, constraints, distinct[rows])
            bar.update(len(rows))
    return costs[back.ravel()]


def _least_costs(
    roots: list[cp.Expression], constraints: Sequence[cp.Constraint], points: Array
) -> Array:
    for slack in SLACKS:
        lifter = Lifter(points, [], lambda: np.zeros(0), solved=True)
        costs = lifter.expressions(roots)
        status, unit = _minimise(cp.sum(costs[-1]), _lifted(lifter, constraints, slack))
        if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            found = np.asarray(costs[0].value, dtype=float)
            # Costs that are all zero come back as noise, which no other cost would show up.
            return found * (np.abs(found).max() > SOLVER_NOISE * unit or len(roots) > 1)
    if len(points) > 1:
        # One bad outcome sinks the joint problem; halving finds it.
        halves = np.array_split(points, 2)
        return np.concatenate([_least_costs(roots, constraints, half) for half in halves])
    return np.array([-np.inf if status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE) else np.inf])


def polish(
    points: Array,
    costs: Sequence[cp.Expression],
    constraints: Sequence[cp.Constraint],
    claimed: Sequence[Array],
) -> tuple[list[Array], dict[Recourse, Array | None]]:
    """Return the costs and the choices of a recourse that is at least as good as the `claimed` one.

    A solver leaves the recourse arbitrary at points that the worst case gives no weight. If its
    claim cannot be met, the costs are higher, and if no recourse is feasible they are infinite.
    """
    sizes = [float(np.abs(values).max()) or 1.0 for values in claimed]
    trades_off = len(costs) > 1 or any(r.tree for r in trees.find(Recourse, *costs, *constraints))
    for slack, rise in RISES * trades_off + [(slack, np.inf) for slack in SLACKS]:
        lifter = Lifter(points, [], lambda: np.zeros(0))
        lifted = lifter.expressions(costs)
        rows = _lifted(lifter, constraints, slack)
        if rise < np.inf:
            rows += [new <= old + rise * size for new, old, size in zip(lifted, claimed, sizes)]
        status, _ = _minimise(sum(cp.sum(new) / size for new, size in zip(lifted, sizes)), rows)
        if status in conic.OPTIMAL:
            return [np.asarray(new.value, dtype=float) for new in lifted], lifter.recourse_values()
    return [np.full(len(points), np.inf) for _ in costs], {}


def _lifted(
    lifter: Lifter, constraints: Sequence[cp.Constraint], slack: float
) -> list[cp.Constraint]:
    """Return the constraints on the recourse, at all points.

    By `slack`, inequalities forgive the error in a first stage that lies on their edge.
    """
    rows = []
    for constraint in constraints:
        if trees.find(Recourse, constraint):
            if isinstance(constraint, Inequality):
                constraint = constraint.expr <= slack * _sizes_in(constraint, lifter.points)
            rows += lifter.constraint(constraint)
    return rows + lifter.recourse_bounds()


def _sizes_in(constraint: cp.Constraint, points: Array) -> Array | float:
    """Return the size of the first stage in each entry of a constraint, in that entry's units."""
    first = [variable for variable in constraint.variables() if not isinstance(variable, Recourse)]
    x = trees.pack(first)
    if not (largest := np.abs(x).max(initial=0.0)):
        return 0.0
    zeros = {each: cp.Constant(np.zeros(each.shape)) for each in trees.find(Recourse, constraint)}
    side = NumericVector(trees.substitute(constraint.expr, zeros), first, points[:FEW_POINTS])
    # Unequal steps, so that two entries which cancel each other still show.
    step = x * (1 + np.sin(np.arange(len(x))) / 2) / 2
    with np.errstate(invalid="ignore"):
        sizes = 2 * np.abs(side.values(x + step) - side.values(x)).max(axis=0)
    # An entry that is only a solver's noise shows no units.
    shows_units = np.isfinite(sizes) & (sizes > ROUNDING * largest)
    return np.where(shows_units, sizes, largest).reshape(constraint.shape)


def _minimise(objective: cp.Expression, constraints: list[cp.Constraint]) -> tuple[str, float]:
    """Return the status, and the objective's natural size."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    exact: dict[str, Any] = {"mip_rel_gap": 0.0} if problem.is_mixed_integer() else {}
    report = conic.solve(problem, **exact)
    if (
        problem.status in conic.OPTIMAL
        and report.gap > OPTIMAL * abs(problem.value) + report.unit * FEASIBLE
    ):
        warn(
            "The integers of a second stage could not be settled, so its cost may be off. Where "
            "one switches a quantity on, as in y <= M * z, use the smallest M that is true."
        )
    return problem.status, 0.0 if exact else report.unit
