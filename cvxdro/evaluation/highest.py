"""The most that a cost can be on a support, at the present decision. It is never too low."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.bands.cells import Cells, staggered
from cvxdro.costs import second_stage
from cvxdro.costs.domains import with_true_curvature
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import costs_at, stacked_values
from cvxdro.costs.pieces.slopes import SlopeReader
from cvxdro.costs.ranges import Ranges
from cvxdro.cvxpy_internals import assign
from cvxdro.errors import ModelError
from cvxdro.evaluation.shared_recourse import SharedRecourse
from cvxdro.expressions import trees
from cvxdro.expressions.decision_rules import AffineRule
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.expressions.splitting import PRODUCTS
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.parts.base import Part
from cvxdro.numerics.regions import Box, Region
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import OPTIMAL, SOLVER_NOISE, TINY

FAR_AROUND = 1e3  # times a maximiser's size: the box in which a true maximum stays put
MAX_CORNER_COLUMNS = 16
MAX_COEFFICIENT_COLUMNS = 8
MAX_SUMMANDS = 50
SLICES, SOME_CORNERS = 4096, 512
UNSEEN_POINTS = 5  # a draw misses the room of this many less than once in a hundred times


class FixedDecision:
    """Turns expressions into ones with numbers for their variables and parameters.

    Their outcome is a new one on `box`, since the old one's sign may have come from its samples.
    """

    def __init__(self, random: RandomVariable, box: Box) -> None:
        self.box, self._old = box, random
        self.random = RandomVariable(EmpiricalAmbiguity(np.clip([box.low, box.high], -1, 1)))

    def __call__(self, expression: Any) -> Any:
        leaves = trees.find((cp.Variable, cp.Parameter), expression)
        swaps = {leaf: cp.Constant(leaf.value) for leaf in leaves if not isinstance(leaf, Recourse)}
        alike = self.random.shape == self._old.shape
        outcome = self.random if alike else cp.reshape(self.random, self._old.shape, order="C")
        return with_true_curvature(
            trees.substitute(expression, swaps | {self._old: outcome}), self.box
        )


def highest(
    cost: cp.Expression,
    constraints: Sequence[cp.Constraint],
    random: RandomVariable,
    region: Region,
) -> float:
    """Return a proven upper bound on the cost, which is infinite if none can be shown."""
    box = region if isinstance(region, Box) else Box(*_signed_box(random))
    fixed = FixedDecision(random, box)
    if isinstance(region, Box):
        low, high = (end.reshape(fixed.random.shape) for end in (box.low, box.high))
        region = Box(low, high, box.units)
    if any(each.tree for each in trees.find(Recourse, cost, *constraints)):
        return np.inf  # off its tree, nothing says what is chosen
    if trees.find(Recourse, cost):
        rows = [fixed(row) for row in second_stage.with_domains(cost, constraints)]
        return _second_stage(fixed(cost), rows, fixed.random, region)
    if (exact := _by_pieces(fixed(cost), region)) is not None:
        # Only the cost as it was written shows which slopes are a solver's, and may be noise.
        if exact == np.inf and box.units is not None and random.shape == fixed.random.shape:
            written = _by_pieces(cost, region)
            return exact if written is None else written
        return exact
    around = region if isinstance(region, Box) else Box(*random.base_set.support)
    return _on_a_box(fixed(cost), fixed.random, around)


def in_cells(
    part: Part, cells: Cells, costs: Array, recourse: SharedRecourse
) -> tuple[Array, bool]:
    """Return the most that the cost is on each cell, and whether that is proved.

    `costs` are those at the cells' points.
    """
    low, high = cells.low, cells.high
    fixed = FixedDecision(part.random, Box(low[0], high[-1]))
    cost, rows = fixed(part.cost), recourse.constraints.get(part, [])
    rows = [fixed(row) for row in second_stage.with_domains(part.cost, rows)]
    seen = np.max([costs, *recourse.costs(part, np.r_[low, high]).reshape(2, -1)], axis=0)
    convex = whole_support.convex_second_stage(cost, rows, fixed.random)
    if convex and part not in recourse.objectives:
        return seen, True
    if not part.recourse:
        tops = np.where(low < high, Ranges(low, high)(cost)[1][:, 0], seen)
        if np.isfinite(tops).all():
            return np.maximum(tops, seen), True
    # Even points may all meet a periodic cost at its lowest.
    between = recourse.costs(part, np.r_[staggered(cells, 0.0), staggered(cells, 0.5)])
    return np.max([seen, *between.reshape(2, -1)], axis=0), False


def lowest(
    cost: cp.Expression, constraints: Sequence[cp.Constraint], random: RandomVariable, box: Box
) -> float:
    """Return a lower bound on a cost over the box and any recourse, or minus infinity."""
    fixed, outcome = FixedDecision(random, box), cp.Variable(box.shape, bounds=_ends(box))
    expressions = [cost, *second_stage.with_domains(cost, constraints)]
    swaps = {r: cp.Variable(r.shape) for r in trees.find(Recourse, *expressions)}
    free, *rows = (
        trees.substitute(fixed(each), swaps | {fixed.random: outcome}) for each in expressions
    )
    if not free.is_convex():
        return 0.0 if fixed(cost).is_nonneg() else -np.inf
    return -_least_with_margin(free, [row for row in rows if row.is_dcp()], -1)


def _ends(box: Box) -> list[Array]:
    return [np.reshape(end, box.shape) for end in (box.low, box.high)]


def _signed_box(random: RandomVariable) -> tuple[Array, Array]:
    low, high = 0.0 if random.is_nonneg() else -np.inf, 0.0 if random.is_nonpos() else np.inf
    return np.full(random.ambiguity.shape, low), np.full(random.ambiguity.shape, high)


def _by_pieces(cost: cp.Expression, region: Region) -> float | None:
    if (structure := whole_support.pieces_on(region, cost)) is None:
        return None
    pieces = structure.pieces(region.anchor[None], stacked_values)
    rises = region.rises(pieces)
    margin = 0.0 if isinstance(region, Box) else SOLVER_NOISE * np.abs(rises).max()
    return float(pieces.costs(pieces.values + rises).max() + margin)


def _on_a_box(cost: cp.Expression, random: RandomVariable, box: Box) -> float:
    turned = whole_support.in_the_outcome(cost, random)
    used = SlopeReader(np.ones(random.size, dtype=bool)).columns_in(cost)
    if turned.is_convex() and len(used) <= MAX_CORNER_COLUMNS:
        corners = box.corners(used)
        if np.isfinite(corners).all():
            with suppress(ModelError):  # it is not finite at some corner
                return float(costs_at(cost, corners).max())
            return np.inf
    low, high = (end.reshape(1, *box.shape) for end in (box.low, box.high))
    if len(used) == 1 and np.isfinite(box.corners(used)).all():
        edges = np.linspace(box.low[used[0]], box.high[used[0]], SLICES + 1)
        low, high = (np.tile(end.reshape(1, -1), (SLICES, 1)) for end in (low, high))
        low[:, used[0]], high[:, used[0]] = edges[:-1], edges[1:]
    bound = float(Ranges(*(e.reshape(-1, *box.shape) for e in (low, high)))(cost)[1].max())
    if turned.is_concave() and turned.variables():
        return min(bound, _concave(turned, box))
    if trees.kind(cost) == "addexpression" and len(cost.args) <= MAX_SUMMANDS:
        parts = (_by_pieces(part, box) or _on_a_box(part, random, box) for part in cost.args)
        return min(bound, sum(parts))
    return bound


def _concave(cost: cp.Expression, box: Box) -> float:
    outcome = trees.flat(cost.variables()[0])
    rows = [
        sign * outcome[np.flatnonzero(np.isfinite(end))] <= sign * end[np.isfinite(end)]
        for sign, end in ((-1, box.low), (1, box.high))
        if np.isfinite(end).any()
    ]
    # A solver takes a slow rise along an open end, as of a logarithm, for a maximum.
    top = _least_with_margin(-cp.sum(cost), rows, -1)
    if np.isfinite(top) and not box.bounded:
        here = np.array(outcome.value)
        reach = FAR_AROUND * max(np.abs(here).max(), TINY)
        if _rises_beyond(cost, here, box):
            return np.inf
        near = _least_with_margin(-cp.sum(cost), [*rows, cp.abs(outcome - here) <= reach], -1)
        inside = np.isfinite(near) and np.abs(outcome.value - here).max() < reach / 10
        return max(top, near) if inside else np.inf
    return top


def _rises_beyond(cost: cp.Expression, here: Array, box: Box) -> bool:
    """Return whether the cost is higher much further out, where a solver may no longer see it."""
    (variable,), values = cost.variables(), []
    for point in here, np.clip(FAR_AROUND * here, box.low, box.high):
        assign(variable, point.reshape(variable.shape))
        with np.errstate(all="ignore"):
            values.append(np.sum(cost.value))
    return bool(values[1] > values[0] + OPTIMAL * abs(values[0]))


def _least_with_margin(value: cp.Expression, rows: list[cp.Constraint], sign: int) -> float:
    """Return `sign` times the least value, rounded up, or infinity if the solver is unsure."""
    problem = cp.Problem(cp.Minimize(value), rows)
    with suppress(cp.SolverError):
        error = conic.solve(problem, ignore_dpp=True).error
        if problem.status == cp.OPTIMAL:
            return float(sign * problem.value + 10 * error + SOLVER_NOISE * abs(problem.value))
    return np.inf


def _second_stage(
    cost: cp.Expression, rows: list[cp.Constraint], random: RandomVariable, region: Region
) -> float:
    """Return a bound on the least cost over the recourse.

    Where that is convex in the outcome, it is highest at a corner. Any one rule also gives a bound.
    """
    cost = _at_worst_coefficients(cost, random, region)
    corners = whole_support.corners_for(region, random, [cost, *rows])
    if corners is not None and whole_support.convex_second_stage(cost, rows, random):
        costs = second_stage.least_costs(cost, rows, corners)
        return float(costs.max() + SOLVER_NOISE * np.abs(costs[costs > -np.inf]).max(initial=0.0))
    swaps = {}
    for each in trees.find(Recourse, cost, *rows):
        whole = {key: each.attributes[key] for key in ("integer", "boolean")}
        rule = AffineRule("rule", each.shape, None, random).expression
        swaps[each] = cp.Variable(each.shape, **whole) if any(whole.values()) else rule
    top = cp.Variable()
    ruled = [trees.substitute(row, swaps) for row in [cost <= top, *rows]]
    variables = list(dict.fromkeys(v for row in ruled for v in row.variables()))
    exact = [whole_support.by_pieces(region, row, Lifter(np.zeros(1), variables)) for row in ruled]
    if any(each is None for each in exact):
        return np.inf
    return _least_with_margin(top, [row for each in exact for row in each or ()], 1)


def _at_worst_coefficients(
    cost: cp.Expression, random: RandomVariable, region: Region
) -> cp.Expression:
    """Return a cost that is no lower, in which no outcome multiplies a recourse.

    For a fixed recourse the cost is convex in such coefficients, so it is highest at one of their
    corners.
    """
    products = {}  # each product, with the side that is its coefficient
    for node in trees.walk([cost]):
        for side, coefficient in enumerate(node.args if trees.kind(node) in PRODUCTS else ()):
            plain = trees.find(RandomVariable, coefficient) and not trees.find(
                Recourse, coefficient
            )
            if plain and trees.find(Recourse, node.args[1 - side]):
                products[node] = side
    coefficients = [node.args[side] for node, side in products.items()]
    corners = whole_support.corners_for(region, random, coefficients) if coefficients else None
    if corners is None or len(corners) > 2**MAX_COEFFICIENT_COLUMNS:
        return cost

    def at(outcome: cp.Expression) -> cp.Expression:
        """Return the cost with this outcome in its coefficients, and the random one elsewhere."""
        swaps = {}
        for node, side in products.items():
            args = list(node.args)
            args[side] = trees.substitute(args[side], {random: outcome})
            swaps[node] = node.copy(args)
        return trees.substitute(cost, swaps)

    held = {
        leaf: cp.Parameter(leaf.shape, **whole_support.sign_of(leaf)) for leaf in cost.variables()
    }
    in_coefficients = trees.substitute(
        at(cp.Variable(random.shape, **whole_support.sign_of(random))), held
    )
    highest_cost = cp.max(cp.hstack([at(cp.Constant(corner)) for corner in corners]))
    return highest_cost if in_coefficients.is_convex() and highest_cost.is_convex() else cost


def in_unseen_corners(part: Part, ambiguity: Any, costs: Array, top: float) -> float:
    """Return what outcomes that cost more than every point can add to a band's worst case.

    They fill about the room of a few points at most, or some point would have met them.
    """
    if not (np.isfinite(top) and hasattr(ambiguity, "upper_mass")):
        return 0.0
    free = 1 - ambiguity.lower_mass.sum()
    mass = min(UNSEEN_POINTS * np.max(ambiguity.upper_mass - ambiguity.lower_mass), free)
    return float(min(mass / (1 - (part.level or 0.0)), 1.0) * max(top - costs.max(), 0.0))


def some_corners(box: Any) -> Array:
    """Return a box's lowest and highest corner, and so many others that few columns have all."""
    sides = np.random.default_rng(0).integers(2, size=(SOME_CORNERS, box.low.size)).astype(bool)
    sides[0], sides[1] = False, True
    return np.where(np.unique(sides, axis=0), box.high, box.low)
