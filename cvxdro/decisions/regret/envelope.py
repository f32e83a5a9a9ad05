"""A bound on the regret when each cost has one entry of the decision, and only rows tie them.

The regret is then a sum with one function for each entry. On a stretch of that entry, its function
lies below the line through the two corners that `branching` would use. A box is bounded by a linear
program that mixes the stretches' ends. All boxes share the stretches, so the worst cases add up
over the entries, and do not multiply.
"""

import heapq
from collections.abc import Callable
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from cvxdro.decisions.regret.separation import SeparationProblem
from cvxdro.inputs import Array
from cvxdro.numerics import simplex
from cvxdro.reformulation.blocks import Places
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING

MOST_ENDS = 10_000  # of one entry
# An entry's table has two rows for each stretch, in order: its lower end, then its upper end.
PLACE, HEIGHT, ERROR = range(3)  # ERROR is how far the line there may lie above the regret


class Peak(NamedTuple):
    """The highest mix of ends in a box."""

    bound: float
    comparator: Array
    ends: list[Array]  # for each entry, the rows of its table that are mixed
    low: Array
    high: Array


def entry_of_each_cost(separation: SeparationProblem) -> list[int] | None:
    """Return the one entry in each random variable's cost, or None if the model is not so."""
    if (
        separation.size < 2
        or separation.linear_rows is None
        or not separation.block.deterministic.is_affine()
    ):
        return None
    places = Places(separation.block.variables)
    used = [set(places.used_by(outcomes.cost)) for outcomes in separation.outcomes]
    return (
        [min(entries, default=0) for entries in used]
        if all(len(entries) <= 1 for entries in used)
        else None
    )


class Envelope:
    """Lines above the regret of x, against the comparators between `low` and `high`."""

    def __init__(
        self, separation: SeparationProblem, x: Array, entries: list[int], low: Array, high: Array
    ) -> None:
        self._separation, self._x, self._entries = separation, x, entries
        self._at_x, self._deterministic_slope = (
            separation.values(x),
            separation.deterministic_slope(x),
        )
        self._tables = [self._stretch(k, low[k], high[k]) for k in range(separation.size)]
        self._low, self._widths, self._numbers = low, high - low, count()
        self._boxes = [(-np.inf, next(self._numbers), low, high)]

    def peak(self, target: float, allowed: float, stop: Callable[[], bool]) -> Peak | None:
        """Return the highest box's peak, once it is below the target or its ends are exact.

        Exact means that their errors add up to no more than `allowed`. It returns None if a line is
        infinite, as it may be where a cost's domain ends.
        """
        while self._boxes and all(np.isfinite(table).all() for table in self._tables):
            if (peak := self._highest_mix(*heapq.heappop(self._boxes)[2:])) is None:
                continue
            # The other boxes' bounds are from earlier lines, which were true bounds too.
            if self._boxes and peak.bound < -self._boxes[0][0]:
                self._keep(peak.bound, peak.low, peak.high)
                continue
            if peak.bound <= target or stop() or not self._split_inexact(peak, allowed):
                return peak
            self._keep(peak.bound, peak.low, peak.high)
        return None

    def branch(self, peak: Peak) -> bool:
        """Cut the peak's box between two ends that it mixes. Return False if it mixes none."""
        spans = [np.ptp(table[ends, PLACE]) for table, ends in zip(self._tables, peak.ends)]
        shares = spans / np.where(self._widths > 0, self._widths, np.inf)
        if shares.max() < ROUNDING:
            return False
        entry = int(shares.argmax())
        table, ends = self._tables[entry], peak.ends[entry]
        first, last = (ends.min() + 1) // 2, (ends.max() - 1) // 2  # the stretches between them
        holding = np.searchsorted(table[1::2, PLACE], peak.comparator[entry])
        middle = self._split(entry, int(np.clip(holding, first, last)))
        cut = np.arange(len(spans)) == entry
        self._keep(peak.bound, peak.low, np.where(cut, middle, peak.high))
        self._keep(peak.bound, np.where(cut, middle, peak.low), peak.high)
        return True

    def _keep(self, bound: float, low: Array, high: Array) -> None:
        heapq.heappush(self._boxes, (-bound, next(self._numbers), low, high))

    def _split_inexact(self, peak: Peak, allowed: float) -> bool:
        """Split the stretches whose ends lift the peak too far. Return whether there were any."""
        found = False
        for entry, (table, ends) in enumerate(zip(self._tables, peak.ends)):
            if len(table) >= MOST_ENDS:
                continue
            wide = np.diff(table[:, PLACE])[ends // 2 * 2] > ROUNDING * self._widths[entry]
            inexact = ends[wide & (table[ends, ERROR] > allowed / len(self._tables))]
            for stretch in np.unique(inexact // 2)[::-1]:
                self._split(entry, stretch)
                found = True
        return found

    def _split(self, entry: int, stretch: int) -> float:
        """Halve a stretch, and return its middle."""
        before, ends, after = np.split(self._tables[entry], [2 * stretch, 2 * stretch + 2])
        places = np.linspace(ends[0, PLACE], ends[1, PLACE], 3)
        halves = [self._stretch(entry, *pair) for pair in pairwise(places)]
        self._tables[entry] = np.vstack([before, *halves, after])
        return places[1]

    def _stretch(self, entry: int, low: float, high: float) -> Array:
        """Return the two rows of a stretch."""
        separation, places, points = (
            self._separation,
            np.array([low, high]),
            np.tile(self._x, (3, 1)),
        )
        points[:, entry] = low, high, (low + high) / 2
        corners, centre, errors = points[:2], points[2], np.zeros(2)
        heights = (
            self._deterministic_slope[entry] * (self._x[entry] - places)
            - separation.penalty[entry] * places
        )
        for outcomes, at_x, used in zip(separation.outcomes, self._at_x, self._entries):
            if used != entry:
                continue
            gains = outcomes.most_gains(at_x, centre, corners)
            if not np.isfinite(gains).all():
                return np.full((2, 3), np.inf)
            masses = np.array([found.probabilities for found in outcomes.worst_cases(gains)])
            exact = np.vstack([outcomes.most_gains(at_x, end, end[None]) for end in corners])
            heights += np.sum(masses * gains, axis=1)
            errors += np.sum(masses * (gains - exact), axis=1)
        return np.column_stack([places, heights, errors])

    def _highest_mix(self, low: Array, high: Array) -> Peak | None:
        """Return the best mix of each entry's ends that meets the rows, or None if none does."""
        inside = []
        for table, least, most in zip(self._tables, low, high):
            whole = (table[::2, PLACE] >= least) & (table[1::2, PLACE] <= most)
            inside.append(np.flatnonzero(np.repeat(whole, 2)))
        ends = np.vstack([table[rows] for table, rows in zip(self._tables, inside)])
        entry_of = np.repeat(np.arange(len(low)), list(map(len, inside)))
        belongs = entry_of == np.arange(len(low))[:, None]
        offsets = belongs * (ends[:, PLACE] - self._low[entry_of])

        assert self._separation.linear_rows is not None
        matrix, limits = self._separation.linear_rows
        scales = np.abs(matrix) @ self._widths
        scales[scales == 0] = np.inf  # such a row holds at x, and so in the whole box
        room = (limits - matrix @ self._low + FLOAT_NOISE * np.abs(limits)) / scales
        unit, ones = np.abs(ends[:, HEIGHT]).max() or 1.0, np.ones(len(low))
        highs = simplex.model(
            -ends[:, HEIGHT] / unit,
            (np.zeros(len(ends)), np.ones(len(ends))),
            np.vstack([belongs, matrix @ offsets / scales[:, None]]),
            (np.r_[ones, np.full(len(room), -np.inf)], np.r_[ones, room]),
        )
        if not simplex.solved(highs):
            return None
        weights = np.array(highs.getSolution().col_value)
        mixed = [rows[weights[of_entry] > ROUNDING] for rows, of_entry in zip(inside, belongs)]
        comparator = np.clip(self._low + offsets @ weights, low, high)
        return Peak(float(weights @ ends[:, HEIGHT]), comparator, mixed, low, high)
