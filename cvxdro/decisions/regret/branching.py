"""A true upper bound on the regret, by branching on the comparator.

Near a point c, convexity puts a floor under the comparator's costs that is concave in the
comparator. The worst case of the regret against that floor is convex in the comparator, so on a box
it is highest at a corner. The floor becomes exact as the box shrinks.

If a set is a union of cases, a case that stays below the target on a box is dismissed for all the
boxes inside it.
"""

import heapq
from collections.abc import Callable, Collection
from itertools import count, product
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.decisions.regret.envelope import Envelope, entry_of_each_cost
from cvxdro.decisions.regret.outcomes import BACKWARDS
from cvxdro.decisions.regret.separation import Cut, SeparationProblem
from cvxdro.inputs import Array
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING

MOST_ENTRIES = 3  # of one block: beyond these the boxes are too many
MOST_BOXES = 20_000
FEWEST_BOXES = (
    12  # are searched even after a stronger comparator is met, so that the bound is of use
)
TIGHT = 0.05  # of the allowed gap: a box whose floor is this exact gains nothing from a split
OUTSIDE = 1e-2  # of a box's side: a corner this far from the feasible set gives a reliable plane
PLANE_MARGIN = 1e-4  # of a box's side: such a plane is moved out by this much, for a solver's error
DOUBLINGS = 40


class Bound(NamedTuple):
    value: float
    best: Cut  # the strongest comparator that was met
    closed: bool  # whether the value is within the tolerance of that comparator's saving
    unresolved: list[Array] | None = None  # if cells are too wide: what each adds to the bound


class _Box(NamedTuple):
    low: Array
    high: Array
    bound: float
    floor_error: float  # how much of the bound a smaller box could remove
    cell_errors: list[Array]  # and how much only smaller cells could
    cases: Collection[int]  # of the last random variable's set: those not yet dismissed


class _Corner(NamedTuple):
    """The worst regret against the floor at a box's highest corner."""

    bound: float
    masses: list[Array]  # for each random variable
    cases: Collection[int]  # those above the target at any corner


class ComparatorSearch:
    """The search for one decision x. `best` is the strongest comparator so far."""

    def __init__(self, separation: SeparationProblem, x: Array, best: Cut, tol: float) -> None:
        self.separation, self.x, self.best, self._tol = separation, x, best, tol
        self.lower, self._at_x = separation.regret(best, x), separation.values(x)
        self._gap = separation.allowed_gap(tol, best, x)
        self._rows = separation.linear_rows or (np.zeros((0, len(x))), np.zeros(0))
        last_set = separation.outcomes[-1].ambiguity if separation.outcomes else None
        self._cases = abilities.all_cases(last_set)
        self._dismissed = -np.inf  # the highest target at which a case was dismissed

    def bound(
        self, reach: Array, check: Callable[[], None], stop: Callable[[], bool], enough: float
    ) -> Bound:
        """Return a bound on the regret. `reach` is a guess at how far off the comparators are.

        There is no bound until the comparators are enclosed, so only `check()` can end that, by
        raising. After that it returns a looser bound if `stop()`, or if a comparator saves more
        than `enough`.
        """
        ends, searched = self._enclosure(reach, check), count()
        if ends is None:
            return Bound(np.inf, self.best, False)

        def target() -> float:
            return self.lower + self._gap

        def give_up() -> bool:
            return stop() or (next(searched) >= FEWEST_BOXES and self.lower > enough)

        top = self._search_by_entry(*ends, target, give_up) or self._search(*ends, target, give_up)
        settled = max(self.lower, self._dismissed)
        if top is None:
            return Bound(settled, self.best, True)
        closed = top.bound <= target()
        stuck = not closed and top.floor_error <= TIGHT * self._gap
        return Bound(max(top.bound, settled), self.best, closed, top.cell_errors if stuck else None)

    def _search(
        self, low: Array, high: Array, target: Callable[[], float], stop: Callable[[], bool]
    ) -> _Box | None:
        """Return the highest box once it is below the target, or cannot be lowered."""
        heap: list[tuple[float, int, _Box]] = []
        widths, numbers = np.where(high > low, high - low, 1.0), count()
        new, cases = [(low, high)], self._cases
        for _ in range(MOST_BOXES):
            for box in filter(None, (self._box(*ends, cases, target()) for ends in new)):
                heapq.heappush(heap, (-box.bound, next(numbers), box))
            if not heap:
                return None
            top = heapq.heappop(heap)[2]
            sides = (top.high - top.low) / widths
            finished = top.bound <= target() or top.floor_error <= TIGHT * self._gap
            if finished or sides.max() < FLOAT_NOISE or stop():
                break
            middle = np.where(
                np.arange(len(low)) == sides.argmax(), (top.low + top.high) / 2, np.nan
            )
            new = [(top.low, np.fmin(top.high, middle)), (np.fmax(top.low, middle), top.high)]
            cases = top.cases
        return top

    def _search_by_entry(
        self, low: Array, high: Array, target: Callable[[], float], stop: Callable[[], bool]
    ) -> _Box | None:
        """Return what `_search` would, from an `Envelope`, or None if the model has none."""
        if (entries := entry_of_each_cost(self.separation)) is None:
            return None
        envelope, top = Envelope(self.separation, self.x, entries, low, high), None
        for _ in range(MOST_BOXES):
            peak = envelope.peak(target(), TIGHT * self._gap, stop)
            if peak is None:
                return None
            comparator = peak.comparator
            if not len(self._corners(comparator, comparator)[0]):  # outside by a solver's rounding
                comparator = self._nearest(comparator, high - low)
            there = self._box(comparator, comparator, self._cases, -np.inf)
            if there is None:
                return None
            error = there.floor_error + peak.bound - there.bound
            top = there._replace(bound=peak.bound, floor_error=error)
            finished = peak.bound <= target() or error <= TIGHT * self._gap
            if finished or stop() or not envelope.branch(peak):
                break
        return top

    def _box(self, low: Array, high: Array, cases: Collection[int], target: float) -> _Box | None:
        """Return the bound on the feasible part of a box, or None if nothing in it is left."""
        corners, centre = self._corners(low, high)
        if not len(corners):
            return None
        low, high = corners.min(axis=0), corners.max(axis=0)
        separation, at_centre = self.separation, self.separation.values(centre)
        several = len(self._cases) > 1
        bound, masses, left = self._highest_corner(
            corners, centre, cases, target if several else -np.inf
        )
        if bound == np.inf:
            return _Box(low, high, bound, np.inf, [], cases)

        # The same masses give the centre a regret that it attains.
        gains = [(at_x - at_y).sum(axis=0) for at_x, at_y in zip(self._at_x, at_centre)]
        weights = [o.weights(g, p) for o, g, p in zip(separation.outcomes, gains, masses)]
        cut = separation.cut(weights, centre)
        if (regret := separation.regret(cut, self.x)) > self.lower:
            self.best, self.lower = cut, regret
            self._gap = separation.allowed_gap(self._tol, cut, self.x)
        if len(left) < len(cases):
            self._dismissed = max(self._dismissed, target)
            if not left:
                return None
        cell_errors = [
            p * (o.most_gains(at_x, centre, centre[None])[0] - g.max(axis=0))
            for o, at_x, g, p in zip(separation.outcomes, self._at_x, gains, masses)
        ]
        floor_error = bound - regret - sum(errors.sum() for errors in cell_errors)
        return _Box(low, high, bound, floor_error, cell_errors, left)

    def _highest_corner(
        self, corners: Array, centre: Array, cases: Collection[int], target: float
    ) -> _Corner:
        separation, deterministic = self.separation, self.separation.deterministic(centre)
        behind = [
            separation.deterministic(centre - BACKWARDS * (corner - centre)) for corner in corners
        ]
        totals = (
            separation.deterministic(self.x)
            - deterministic
            - (deterministic - np.array(behind)) / BACKWARDS
        )
        totals, masses, left = totals - corners @ separation.penalty, [], set()
        for outcomes, at_x in zip(separation.outcomes, self._at_x):
            tops = outcomes.most_gains(at_x, centre, corners)
            if not (np.isfinite(tops).all() and np.all(totals < np.inf)):
                return _Corner(np.inf, [], cases)
            # Only once the others are added up is it known how much this one may gain.
            if outcomes is separation.outcomes[-1]:
                found = outcomes.worst_cases(tops, cases, target - totals)
                left = {case for each in found for case in each.cases_above}
            else:
                found = outcomes.worst_cases(tops)
            masses.append([each.probabilities for each in found])
            totals += np.sum(masses[-1] * tops, axis=1)
        highest = int(np.argmax(totals))
        bound = float(np.nan_to_num(totals[highest], nan=np.inf, posinf=np.inf))
        return _Corner(bound, [by_corner[highest] for by_corner in masses], left)

    def _corners(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the corners of a polytope around the box's feasible part, and a feasible point."""
        corners = vertices(low, high, *self._rows)
        if self.separation.linear_rows is not None or not len(corners):
            return corners, corners.mean(axis=0) if len(corners) else low
        # Curved constraints add the planes that part them from the corners.
        scale = np.where(high > low, high - low, (high - low).max() or 1.0)
        nearest = np.array([self._nearest(corner, scale) for corner in corners])
        moves = (corners - nearest) / scale
        apart = np.linalg.norm(moves, axis=1) > OUTSIDE
        normals = moves[apart] / np.linalg.norm(moves[apart], axis=1, keepdims=True) / scale
        limits = np.sum(normals * nearest[apart], axis=1) + PLANE_MARGIN
        return vertices(low, high, normals, limits), nearest.mean(axis=0)

    def _nearest(self, point: Array, scale: Array) -> Array:
        answer = self.separation.feasible_set.minimise(point, scale, squares=np.ones(len(point)))
        if not answer.feasible:
            raise cp.SolverError(f"Clarabel ended as {answer.status} on the rivals' constraints.")
        return answer.point

    def _enclosure(self, reach: Array, check: Callable[[], None]) -> tuple[Array, Array] | None:
        """Return a box outside of which no comparator does better, or None if none is found."""
        least, most = self.separation.bounds
        for _ in range(DOUBLINGS):
            check()
            low, high = np.maximum(self.x - reach, least), np.minimum(self.x + reach, most)
            faces = [
                (int(k), end[k])
                for end, limit in ((low, least), (high, most))
                for k in np.flatnonzero(end != limit)
            ]
            if all(self._closes(low, high, k, place, check) for k, place in faces):
                return low, high
            reach = 2 * reach
        return None

    def _closes(
        self, low: Array, high: Array, entry: int, place: float, check: Callable[[], None]
    ) -> bool:
        """Return whether every mean cost rises on the way out through one face of the box.

        By convexity it then keeps rising. On a line that is checked from halfway out, which also
        passes a cost that levels off.
        """
        face = [np.where(np.arange(len(low)) == entry, place, end) for end in (low, high)]
        inside = self.x + (face[0] - self.x) * 0.75 if len(low) == 1 else self.x
        search = ComparatorSearch(
            self.separation, inside, self.separation.cut(self.best.weights, inside), self._tol
        )
        level = search.lower + FLOAT_NOISE * self.separation.spread(self.best.weights, self.x)

        def refuted() -> bool:
            check()
            return search.lower > level

        top = search._search(face[0], face[1], lambda: level, refuted)
        return top is None or top.bound <= level


def vertices(low: Array, high: Array, matrix: Array, limits: Array) -> Array:
    """Return the corners of the part of a box where matrix @ y <= limits."""
    widths, n = high - low, len(low)
    rows, room = matrix * widths, limits - matrix @ low  # in the unit box
    sizes = np.abs(rows).sum(axis=1)
    slack = ROUNDING * sizes + FLOAT_NOISE * (np.abs(limits) + np.abs(matrix) @ np.abs(low))
    points = np.unique(np.array(list(product((0.0, 1.0), repeat=n))) * (widths > 0), axis=0)
    tight = np.hstack([points == 0, points == 1])  # which planes each corner lies on
    while len(points) and len(rows):
        # The plane that cuts deepest takes off some corners, and adds one on each edge it crosses.
        excess = points @ rows.T - room
        plane = ((excess - slack) / np.where(sizes > 0, sizes, 1.0)).max(axis=0).argmax()
        over, margin = excess[:, plane], slack[plane]
        if over.max() <= margin:
            break
        telling = 1.0 * tight[:, ~tight.all(axis=0)]
        dimension = np.linalg.matrix_rank(points - points[0], tol=ROUNDING)
        on_an_edge = telling @ telling.T >= dimension - 1
        inner, outer = np.nonzero(on_an_edge & (over < -margin)[:, None] & (over > margin))
        share = (over[inner] / (over[inner] - over[outer]))[:, None]
        crossings, kept = points[inner] + share * (points[outer] - points[inner]), over <= margin
        on_it = np.r_[over[kept] >= -margin, np.ones(len(inner), dtype=bool)]
        points = np.vstack([points[kept], crossings])
        tight = np.column_stack([np.vstack([tight[kept], tight[inner] & tight[outer]]), on_it])
    return low + widths * np.unique(np.round(np.clip(points, 0, 1), 12), axis=0)
