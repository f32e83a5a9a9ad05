"""Read one column, with all that the user says of it, into bounds on masses."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxdro import inputs
from cvxdro.bands.cells import Cells, spread_of
from cvxdro.bands.column import tails as light
from cvxdro.bands.column.lattice import FLOAT64_ERROR, lattice_of, tally
from cvxdro.bands.column.line import Line
from cvxdro.bands.column.mass_bounds import MassBounds
from cvxdro.bands.rank_intervals import Family
from cvxdro.errors import DataError, shorten, warn
from cvxdro.inputs import Array, Support
from cvxdro.inputs.observations import Observations, TailCutoff

COMMON = 1e-3  # of the samples: a tied value this common gets a probability of its own
COARSE_STEP = 1e-3  # of the samples' spread: a finer lattice is nearly continuous
TAIL_SHARE = 0.2  # of alpha
TAIL_STEPS = np.array([0.0, 1, 2, 4, 7, 11, 15, 20])  # mean excesses; e^-20 is left at the last
SIDES = ("lower", "upper")
CLIP = (
    "If the cost stops changing beyond some outcome, as a capped layer of insurance does, clip the "
    "samples there and make that the end. For a set with one peak, list it in point_masses too."
)


class ColumnSummary:
    """Samples of one outcome, and the support, steps, point masses, censoring and tails.

    Attributes
    ----------
    samples : array
        Sorted.
    stated_support, support : (low, high)
        As given, and up to where the cells end.
    known : MassBounds
    """

    def __init__(
        self,
        samples: Array,
        family: Callable[[int, float], Family],
        *,
        support: Any,
        alpha: float,
        resolution: Any = None,
        point_masses: Any = None,
        censored: Any = None,
        tails: Any = None,
        seed: int = 0,
    ) -> None:
        self.stated_support = low, high = inputs.as_support(support, samples, allow_infinite=True)
        self._sides = _light_sides(tails, self.stated_support)
        cut_off = _as_censored(censored, len(samples))
        exact, floors = np.sort(samples[~cut_off]), np.sort(samples[cut_off])
        self.samples, self.n_censored = np.sort(samples) if floors.size else exact, len(floors)
        self.samples.flags.writeable = False
        self._censored = cut_off[np.argsort(samples)] if floors.size else None
        self.values, self.counts = tally(exact)
        risk = TAIL_SHARE * alpha if self._sides else 0.0
        intervals = family(len(samples), alpha - risk)

        named = _as_point_masses(point_masses, self.stated_support)
        at_ranks = self.samples[np.clip(intervals.ranks, 1, len(samples)) - 1]
        self.line = line = self._line(named, resolution, at_ranks)
        exact = np.repeat(self.values, self.counts)
        if line.lattice:
            floors = line.lattice.values(np.ceil(line.lattice.index(floors)))
            first, last = line.lattice.ends(self.stated_support)
            if np.any(line.lattice.index(floors) > last):
                raise DataError(
                    f"A censored sample needs an outcome of at least {floors[-1]:g}, which is "
                    f"outside support={shorten(support)}. Widen support."
                )
            ends = [(first - 0.5) * line.step, (last + 0.5) * line.step]
        else:
            ends = [float(line.position(low)), float(line.stretch(np.array(high))[1])]
        # A stream of its own: the samples may well come from default_rng(seed) themselves.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        spread = [self._spread(values, rng) for values in (exact, floors)]

        self.cutoffs: list[TailCutoff] = []
        self._tail_cuts: list[float] = []
        hazards: list[light.Hazard | None] = [None, None]
        for side in self._sides:
            hazards[side] = self._light_tail(side, exact, floors, spread[0], ends, risk)
        self.support = (low, high)
        for cutoff in self.cutoffs:
            beyond = cutoff.outcome > self.samples[0]
            self.support = (
                (self.support[0], cutoff.outcome) if beyond else (cutoff.outcome, self.support[1])
            )
        earliest, latest = np.concatenate(spread), spread[0]
        if intervals.if_tied and (line.lattice or line.point_masses.size):
            intervals, latest = intervals.if_tied, self._expected_places()
            earliest = np.r_[latest, line.stretch(floors)[0]]
        self.known = self._mass_bounds(intervals, earliest, latest, ends, hazards)

    def _line(self, named: Array, resolution: Any, at_ranks: Array) -> Line:
        values, counts, support = self.values, self.counts, self.stated_support
        tied = bool(np.any(counts > 1))
        lattice = lattice_of(values, tied, resolution, support)
        if lattice and not lattice.holds(named).all():
            if resolution is not None:
                raise DataError(
                    f"point_masses={shorten(named.tolist())} are not all on the steps of "
                    f"resolution={lattice.step:g}. Change one of the two."
                )
            lattice = None
        length = support[1] - support[0]
        scale = spread_of(self.samples) or (length if np.isfinite(length) else 1.0)
        if lattice:
            masses = lattice.values(np.unique(lattice.index(named)))
            return Line(lattice.origin, max(scale, lattice.step), masses, lattice)
        # Taking a value for a point mass only widens the set, so ties are evidence enough.
        shared = (counts > 1) & ((counts >= COMMON * counts.sum()) | np.isin(values, at_ranks))
        # A density never hits an end of the support, so one sample there is evidence too.
        shared |= np.isin(values, support)
        if values.size and named.size:
            nearest = values[np.abs(values - named[:, None]).argmin(axis=1)]
            named = np.where(np.isclose(nearest, named, rtol=FLOAT64_ERROR, atol=0), nearest, named)
        return Line(float(np.median(self.samples)), scale, np.union1d(named, values[shared]))

    def _spread(self, ordered: Array, rng: np.random.Generator) -> Array:
        start, end = self.line.stretch(ordered)
        return np.sort(start + (end - start) * rng.random(len(ordered)))

    def _expected_places(self) -> Array:
        """Return where the sorted samples lie on average, if ties are spread over their stretch."""
        start, end = self.line.stretch(np.repeat(self.values, self.counts))
        before = np.repeat(np.cumsum(self.counts) - self.counts, self.counts)
        share = (np.arange(len(start)) - before + 1) / np.repeat(self.counts + 1, self.counts)
        return start + (end - start) * share

    def cells(self, edges: Array) -> Cells:
        """Return the cells between these edges, with their ends exactly on the support's."""
        cells = self.line.cells(edges)
        if not cells.lattice:
            cells.low[0], cells.high[-1] = self.support
        points, low, high = (np.clip(values, *self.support) for values in cells[:3])
        return cells._replace(points=points, low=low, high=high)

    def _light_tail(
        self, side: int, exact: Array, floors: Array, spread: Array, ends: list[float], risk: float
    ) -> light.Hazard | None:
        """Return the bounds on the hazard. `ends` is drawn in to where the mass has run out."""
        line, sign = self.line, 2 * side - 1
        least = np.sort(line.position(np.r_[exact, floors]))
        most = np.r_[line.position(exact), np.full(len(floors), np.inf)]
        least, most = (least, most) if side else (-most[::-1], -least[::-1])
        masses = sign * line.position(line.point_masses)
        above = masses.max(initial=-np.inf)
        hazard = light.hazard_bounds(least, most, line.step, above, risk / len(self._sides))
        if not hazard.rates.size:
            if np.isfinite(ends[side]):
                return None
            raise DataError(
                f'tails="light" learns nothing of the {SIDES[side]} tail: too many of the samples '
                "there are censored, tied or point masses. Give support a finite end on that side."
            )
        if not floors.size:
            beyond = np.sort(sign * spread)
            threshold = max(least[len(least) // 2], above)
            threshold = line.stretch(line.outcome(np.array(sign * threshold)))[side] * sign
            excesses = beyond[beyond > threshold] - threshold
            if light.looks_heavy(excesses, light.DOUBTFUL):
                hazard = hazard._replace(rates=hazard.rates / light.SLOWER)
            if light.looks_heavy(excesses):
                warn(
                    f'The {SIDES[side]} tail of the samples is heavier than tails="light" allows, '
                    "so the guarantee does not hold. Give support a finite end, without tails. "
                    + CLIP
                )
        cuts = max(least[-1], hazard.starts[-1]) + line.step + TAIL_STEPS / hazard.rates[-1]
        cuts = line.snapped(cuts, np.ceil)
        self._tail_cuts += [*sign * cuts, *sign * hazard.starts]
        if cuts[-1] < sign * ends[side]:
            ends[side] = sign * cuts[-1]
            left = np.exp(-TAIL_STEPS[-1]) * min(1.0, (10 + self.n_censored) / len(least))
            last = float(line.outcome(ends[side] - sign * line.step / 2))
            self.cutoffs.append(TailCutoff(last, float(left)))
        return hazard

    def _mass_bounds(
        self, family: Family, earliest: Array, latest: Array, ends: Any, hazards: Any
    ) -> MassBounds:
        """Return the bounds on the masses of intervals.

        Each sample lies between its `earliest` and its `latest` place, and a censored one has no
        latest. So each rank is in a range. An upper bound goes on the shortest interval that this
        allows, and a lower bound on the longest.
        """
        line, (ranks, bounds, budget, _) = self.line, family
        least = np.r_[ends[0], np.sort(earliest), ends[1]][ranks]
        most = np.r_[ends[0], latest, np.full(self.n_censored + 1, ends[1])][ranks]
        exact = (least == most).all(axis=1)
        longest, shortest = np.c_[least[:, 0], most[:, 1]], np.c_[most[:, 0], least[:, 1]]
        usable = ~exact & (shortest[:, 0] < shortest[:, 1])
        intervals = np.r_[longest, shortest[usable]]
        bounds = np.r_[
            np.c_[bounds[:, 0], np.where(exact, bounds[:, 1], 1.0)], bounds[usable] * [0, 1]
        ]
        if budget is not None:
            sides = np.r_[np.c_[np.ones(len(exact)), exact], np.tile([0, 1], (usable.sum(), 1))]
            budget = budget.of(np.r_[np.arange(len(exact)), np.flatnonzero(usable)], sides)

        flat = np.column_stack(line.stretch(line.point_masses))
        if line.lattice:
            shared = self.values[self.counts >= max(3, len(self.samples) / 200)]
            inner = intervals[(intervals > ends[0]) & (intervals < ends[1])]
            flat_values = np.r_[shared, line.outcome(inner) if line.step > COARSE_STEP else []]
            flat = np.unique(np.r_[flat, np.column_stack(line.stretch(flat_values))], axis=0)
        limits, cuts = (float(ends[0]), float(ends[1])), tuple(self._tail_cuts)
        return MassBounds(line, limits, intervals, bounds, flat, tuple(hazards), cuts, budget)

    def describe(self, data: Observations) -> Observations:
        """Return the data, with what was learned of them here."""
        return data.but(
            samples=self.samples,
            stated_support=self.stated_support,
            n_censored=self.n_censored,
            censored=self._censored,
            cutoffs=self.cutoffs,
        )

    @property
    def assumptions(self) -> list[str]:
        found = [self.line.lattice.assumption] if self.line.lattice else []
        sides = [SIDES[side] for side in (0, 1) if self.known.hazards[side]]
        return found + [f"in the {side} tail the hazard rate never falls" for side in sides]


def _light_sides(tails: Any, support: Support) -> list[int]:
    """Return the open ends, or both ends if neither is open."""
    unknown = [side for side in (0, 1) if np.isinf(support[side])]
    if tails is not None:
        inputs.as_choice(tails, "tails", ["light"])
        return unknown or [0, 1]
    if unknown:
        raise DataError(
            f"support has no {SIDES[unknown[0]]} end, and the samples alone say nothing of how far "
            'that tail goes. Give the end, or pass tails="light" if the tail is at most '
            f"exponential. {CLIP}"
        )
    return []


def _as_censored(censored: Any, n: int) -> Array:
    if censored is None:
        return np.zeros(n, dtype=bool)
    flags = inputs.as_floats(censored, "censored")
    if flags.shape not in ((n,), (n, 1)) or not np.isin(flags, (0, 1)).all():
        raise DataError(
            f"censored must be {n} booleans, one for each sample and True where the outcome was at "
            f"least the recorded value; got {shorten(censored, 60)} of shape {flags.shape}."
        )
    return flags.ravel() > 0


def _as_point_masses(point_masses: Any, support: Support) -> Array:
    listed = list(point_masses) if isinstance(point_masses, set | frozenset) else point_masses
    values = np.unique(inputs.as_floats([] if listed is None else listed, "point_masses"))
    outside = values[~inputs.within(values, support)]
    if outside.size:
        raise DataError(
            f"point_masses has {outside[0]:g}, which is outside support={support}. Drop it, or "
            "widen support."
        )
    return values
