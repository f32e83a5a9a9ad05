"""A part's cost at a few of its outcomes, which is enough to see its slopes and how it varies."""

from functools import cached_property
from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.typical import outcomes_around
from cvxdro.bands.cells import GOLDEN
from cvxdro.costs.lifting import RELATIONS
from cvxdro.costs.numeric import NumericVector
from cvxdro.evaluation.layout import Layout
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import Part
from cvxdro.tolerances import LAST_BITS, NUDGE

FEW_POINTS, FEW_PAIRS = 48, 500
FEW_SLOPES = 20_000  # that a part keeps
HARDLY_ANY = 1e-6  # a probability


class Probe:
    """For a probability, the cost is the event's excess."""

    def __init__(self, part: Part, layout: Layout) -> None:
        self._part, self._variables = part, layout.variables
        event = getattr(part, "event", None)
        self.is_staged = bool(part.recourse)
        self._fixed_slopes: Array | None = None  # of the meetings, if no x changes them
        self._expression = part.cost if event is None else event.excess

    @classmethod
    def of(cls, part: Part, layout: Layout) -> "Probe":
        """Return the part's probe from the last solve, if nothing that it has read has changed."""
        return part.memo.get("probe", [part.points, *layout.variables], lambda: cls(part, layout))

    @cached_property
    def _points(self) -> Array:
        points, samples = self._part.points, self._part.random.ambiguity.data.outcomes
        if len(points) == 1:
            points = (
                outcomes_around(points[0], self._part.random.base_set)
                if samples is None
                else samples
            )
        elif (most := getattr(self._part.ambiguity, "upper_mass", None)) is not None:
            points = points[_in_the_bulk(most)]
        table = points.reshape(len(points), -1)
        # A cost may vary in a tail alone, so the extremes are among them.
        extremes = np.r_[table.argmin(axis=0), table.argmax(axis=0)][:FEW_POINTS]
        # Only more outcomes than columns can show that some columns all but repeat others.
        count = max(FEW_POINTS, min(3 * table.shape[1], FEW_PAIRS))
        evenly = np.arange(0, len(points), 1 + len(points) // count)
        return points[np.union1d(evenly, extremes)]

    @cached_property
    def deviation(self) -> float:
        """How much the outcome itself varies, in its widest column."""
        return float(self._points.std(axis=0).max())

    @cached_property
    def remoteness(self) -> float:
        """How many deviations from zero the outcome is, in its remotest column that varies."""
        sizes, deviations = np.abs(self._points).max(axis=0), self._points.std(axis=0)
        varies = deviations > LAST_BITS * sizes
        return float(np.max(sizes / np.where(varies, deviations, np.inf)))

    @cached_property
    def _cost(self) -> NumericVector:
        return NumericVector(self._expression, self._variables, self._points)

    @cached_property
    def _meetings(self) -> NumericVector | None:
        """The expressions in which the decision meets the outcome, with any recourse at zero."""
        roots = [
            self._expression,
            *(r.expr for r in self._part.constraints if type(r) in RELATIONS),
        ]
        zeros = {each: cp.Constant(np.zeros(each.shape)) for each in self._part.recourse}
        found = [
            trees.flat(node) for r in roots for node in _meetings_in(trees.substitute(r, zeros))
        ]
        joined = cp.hstack(found) if len(found) > 1 else next(iter(found), None)
        self._meets_affinely = all(each.is_affine() for each in found)
        return None if joined is None else NumericVector(joined, self._variables, self._points)

    def lengths(self, x: Array) -> Array:
        """Return the step in each entry that matters as much as the outcome does, or infinity.

        It is read where the two meet, as in x − ξ, since the cost itself may be flat at x.
        """
        if self._meetings is None:
            return np.full(len(x), np.inf)
        slopes, entries = _slopes(self._meetings, len(self._points), x)
        values = np.nan_to_num(self._meetings.values(x), posinf=0.0, neginf=0.0)
        distances = np.abs(values - np.median(values, axis=0))
        # The median is safe from an outlier, and the mean from a column that is mostly zero.
        medians = np.median(distances, axis=0)
        spreads = np.where(medians > 0, medians, distances.mean(axis=0))
        with np.errstate(all="ignore"):
            rates = finite_sizes(slopes / spreads[entries, None])
            # Each counts by its own size, so that outcomes with no slope do not dilute the rest.
            rates = finite_sizes(np.sum(rates**2, axis=0) / rates.sum(axis=0))
        return np.divide(1, rates, out=np.full(len(x), np.inf), where=rates > 0)

    def meeting_slopes(self, x: Array) -> Array:
        """Return the slopes of those expressions, with a row for some outcomes of each."""
        if self._meetings is None:
            return np.zeros((0, len(x)))
        if self._fixed_slopes is not None:
            return self._fixed_slopes
        slopes = _slopes(self._meetings, len(self._points), x)[0]
        if self._meets_affinely and np.isfinite(slopes).all() and slopes.size <= FEW_SLOPES:
            self._fixed_slopes = slopes
        return slopes

    def typical_slopes(self, x: Array) -> Array:
        """Return the median size of the cost's slope in each entry."""
        return np.median(finite_sizes(_slopes(self._cost, len(self._points), x)[0]), axis=0)

    def change(self, x: Array, step: Array, pick: Any = max) -> float:
        """Return the cost's mean change over a step. `pick` chooses between its two directions."""
        here, step = self._cost.values(x), uneven(step)
        with np.errstate(invalid="ignore"):
            changes = [finite_sizes(self._cost.values(x + way * step) - here) for way in (1, -1)]
        return float(pick(map(np.mean, changes)))

    def size_of_curved_atoms(self, x: Array) -> float:
        """Return how much the cost moves as its exponentials, powers and logs' arguments double.

        It is read from a slight change. A constant or a linear term adds nothing to it.
        """

        def nudged(node: Any) -> Any:
            if trees.kind(node) in ("log", "log1p") and node.variables():
                return node + NUDGE
            is_curved = trees.kind(node) in ("exp", "logistic", "power") and node.variables()
            return node * (1 + NUDGE) if is_curved else node

        cost = trees.transformed(self._expression, nudged)
        if cost is self._expression:
            return 0.0
        with np.errstate(invalid="ignore"):
            change = NumericVector(cost, self._variables, self._points).values(x)
            return float(np.median(finite_sizes(change - self._cost.values(x)))) / NUDGE

    def cost_of_a_recourse(self, x: Array) -> float:
        """Return the cost's change as each recourse moves by the outcome's deviation."""
        ends = []
        for size in (self.deviation, 2 * self.deviation):
            fixed = {each: cp.Constant(np.full(each.shape, size)) for each in self._part.recourse}
            cost = trees.substitute(self._expression, fixed)
            ends.append(NumericVector(cost, self._variables, self._points).values(x))
        with np.errstate(invalid="ignore"):
            return float(np.median(finite_sizes(ends[1] - ends[0])))

    @cached_property
    def _between(self) -> NumericVector | None:
        """The cost halfway from each outcome to others, a different one for each column."""
        if any(trees.kind(node) == "applied" for node in trees.walk([self._expression])):
            return None  # a user's function may be defined on the outcomes alone
        table = self._points.reshape(len(self._points), -1)
        others = (np.arange(len(table))[:, None] + 1 + np.arange(table.shape[1])) % len(table)
        halfway = (table + np.take_along_axis(table, others, axis=0)) / 2
        return NumericVector(self._expression, self._variables, halfway.reshape(self._points.shape))

    def spread_between_outcomes(self, x: Array) -> float:
        """Return how much the cost varies between the outcomes. It may be equal on them all."""
        if self._between is None:
            return 0.0
        with np.errstate(invalid="ignore"):
            return float(np.median(finite_sizes(self._between.values(x) - self._cost.values(x))))


def _in_the_bulk(most_masses: Array) -> Array:
    """Return which points are left without those that together can hardly carry any mass."""
    order = np.argsort(most_masses)
    return np.sort(order[np.cumsum(most_masses[order]) > HARDLY_ANY])


def _meetings_in(node: Any) -> list[cp.Expression]:
    if not (node.variables() and trees.find(RandomVariable, node)):
        return []
    if node.is_affine():
        return [node]
    if inner := [meeting for arg in node.args for meeting in _meetings_in(arg)]:
        return inner
    if trees.kind(node) in ("maximum", "minimum"):  # min(x, ξ) is flat in one or the other
        return [first - second for first, second in combinations(node.args, 2)]
    return [node]


def _slopes(vector: NumericVector, count: int, x: Array) -> tuple[Array, Array]:
    """Return the slopes for some pairs of an outcome and an entry, and those entries."""
    pairs = np.arange(count * vector.size)
    if len(pairs) > FEW_PAIRS:
        pairs = np.random.default_rng(0).choice(pairs, FEW_PAIRS, replace=False)
    points, entries = np.divmod(pairs, vector.size)
    return vector.slopes(x, points, vector.picking(entries))[0], entries


def uneven(step: Array) -> Array:
    """Return a step with each entry shortened by its own share, so that no two cancel."""
    return step * (1 - np.arange(len(step)) * GOLDEN % 1 / 2)


def finite_sizes(values: Array) -> Array:
    """Return the sizes of the values, with zero for any that is not finite."""
    return np.where(np.isfinite(values), np.abs(values), 0.0)
