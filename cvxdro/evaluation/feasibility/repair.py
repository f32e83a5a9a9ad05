"""Move a decision onto its constraints, by the shortest steps onto their cuts."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from cvxdro.evaluation.feasibility.residuals import Cuts, Residuals
from cvxdro.evaluation.layout import Layout
from cvxdro.inputs import Array
from cvxdro.numerics.solving import attempts, strategies
from cvxdro.numerics.solving.cones import ConeProgram
from cvxdro.tolerances import FLOAT_NOISE, NUDGE

MOST_STEPS = 40
# A cut lies outside a curved constraint, so steps that end on cuts would never get in. They aim
# beyond by this share of the residual, which grows from step to step.
FIRST_MARGIN, MARGIN_GROWTH = 0.01, 3.0
FADED = 1e-3  # of an entry's first size: one that shrinks so far is on its way to zero
STEPS_TO_FADE = 5
REACH = 30.0  # steps: a constraint that holds is kept in view if it is this near
OUT_OF_REACH = 1e6  # steps: a cut or a bound this far off is left out of the program


class Check(Protocol):
    def cuts(self, x: Array, reach: float = 0.0) -> Cuts | None:
        """Return its cuts at x: those that may be broken, and those within `reach` of that."""


class Checks(NamedTuple):
    """All that a decision must meet, apart from what `Layout.projected` sees to."""

    domains: Sequence[Residuals]
    plain: Sequence[Residuals]
    worst_case: Sequence[Check]  # slow to evaluate, and meaningless outside the domains

    def broken_at(self, x: Array) -> list[Cuts]:
        """Return the cuts of the broken constraints, from the first group that has any."""
        for group in self:
            found = (check.cuts(x) for check in group)
            if broken := [cuts for cuts in found if cuts and cuts.broken.any()]:
                return broken
        return []


def repaired(x: Array, checks: Checks, layout: Layout, metric: Array | None = None) -> Array | None:
    """Return a point near x that meets every constraint, or None if none was found.

    Integers are rounded, and then stay. Steps are measured in units of `metric`.
    """
    x, polyhedron = layout.projected(x), None
    first = np.abs(x)
    for number in range(MOST_STEPS):
        if not (broken := checks.broken_at(x)):
            return x
        if number == 0 and (nearest := _onto_one_plane(x, broken, layout)) is not None:
            x = nearest
            continue
        fading = np.abs(x) < FADED * first
        if number % STEPS_TO_FADE == 0 and x[fading].any():
            # Steps only close in on the tip of a cone, where every residual is as large as x.
            x, polyhedron = layout.projected(np.where(fading | (first == 0), 0.0, x)), None
            continue
        polyhedron = polyhedron or Polyhedron(layout, x, metric)
        if not all(map(_is_finite, broken)):
            # On the edge of a domain a function or its slope may be infinite, so move off it.
            nudge = FLOAT_NOISE * (np.abs(x).max(initial=0.0) or 1.0)
            for edge in _cuts_within(checks.domains, x, nudge):
                polyhedron.add(
                    edge, nudge * _lengths(sp.csr_array(edge.slopes)) * (not edge.equality)
                )
        share = min(FIRST_MARGIN * MARGIN_GROWTH**number, 1.0)
        for cuts in broken:
            excess = np.where(cuts.broken, cuts.residuals, 0.0)
            polyhedron.add(cuts, share * excess * (not cuts.exact) + cuts.beyond)

        def nearby(reach: float, x: Array = x) -> list[Cuts]:
            return _cuts_within([*checks.domains, *checks.plain], x, reach)

        if (nearest := polyhedron.step(nearby)) is None or np.array_equal(nearest, x):
            return None
        x = nearest
    return None


def _onto_one_plane(x: Array, broken: list[Cuts], layout: Layout) -> Array | None:
    """Return the projection on the broken constraint, if that is a single plane.

    This is the usual case, as for weights that add up to 1 + 1e-10, and it needs no program.
    """
    cuts, (low, high) = broken[0], layout.bounds
    if len(broken) > 1 or len(cuts.residuals) > 1 or not cuts.exact or not _is_finite(cuts):
        return None
    (residual,), (slope,) = cuts.residuals, cuts.slopes
    # An entry that is all but on its bound stays there.
    with np.errstate(invalid="ignore"):
        has_room = np.abs(slope) * np.where(slope > 0, x - low, high - x) >= residual
    way = np.where(has_room & ~layout.whole, slope, 0.0)
    return layout.projected(x - residual * way / (way @ way)) if way.any() else None


def _cuts_within(checks: Sequence[Residuals], x: Array, reach: float) -> list[Cuts]:
    return [cuts for check in checks if (cuts := check.cuts(x, reach))]


def _is_finite(cuts: Cuts) -> bool:
    return bool(np.isfinite(cuts.residuals).all() and np.isfinite(cuts.slopes.sum()))


def _lengths(slopes: sp.csr_array) -> Array:
    rows = np.repeat(np.arange(slopes.shape[0]), np.diff(slopes.indptr))
    return np.sqrt(np.bincount(rows, slopes.data**2, slopes.shape[0]))


class Polyhedron:
    """The bounds and all the cuts so far, which contain the feasible set, seen from a point x."""

    def __init__(self, layout: Layout, x: Array, metric: Array | None) -> None:
        self._layout, self._x = layout, x
        self._low, self._high = np.where(layout.whole, x, layout.bounds)
        self._metric = (self._low < self._high) * (1.0 if metric is None else metric)
        self._slopes = sp.csr_array((0, len(x)))
        self._residuals, self._margins, self._allowed = np.zeros((3, 0))
        self._equalities = np.zeros(0, dtype=bool)
        self._seen_within = 0.0

    def add(self, cuts: Cuts, margins: Array) -> None:
        """Add cuts that were taken at x. A step aims to leave each residual at minus its margin."""
        slopes, symmetrizer = sp.csr_array(cuts.slopes, copy=True), self._layout.symmetrizer
        slopes.data[~np.isfinite(slopes.data)] = 0.0
        slopes = slopes if symmetrizer is None else slopes @ symmetrizer
        slopes.eliminate_zeros()
        kept = np.isfinite(cuts.residuals + margins)
        if cuts.exact:  # an affine constraint on one entry is a bound, and needs no program
            single = kept & (np.diff(slopes.indptr) == 1) & (margins == 0)
            first = slopes.indptr[:-1][single]
            entries, factors = slopes.indices[first], slopes.data[first]
            ends = self._x[entries] - cuts.residuals[single] / factors
            ends = np.clip(ends, self._low[entries], self._high[entries])
            below, above = (factors < 0) | cuts.equality, (factors > 0) | cuts.equality
            np.maximum.at(self._low, entries[below], ends[below])
            np.minimum.at(self._high, entries[above], ends[above])
            kept &= ~single
        if kept.any():
            residuals = cuts.residuals[kept]
            self._slopes = sp.vstack([self._slopes, slopes[np.flatnonzero(kept)]], "csr")
            self._residuals = np.r_[self._residuals, residuals]
            self._margins = np.r_[self._margins, margins[kept]]
            # Following a residual from step to step rounds it a little more.
            allowed = (cuts.allowed + cuts.beyond)[kept] + FLOAT_NOISE * np.abs(residuals)
            self._allowed = np.r_[self._allowed, allowed]
            self._equalities = np.r_[self._equalities, np.full(kept.sum(), cuts.equality)]

    def step(self, nearby: Callable[[float], list[Cuts]]) -> Array | None:
        """Move x to the polyhedron's nearest point, and return it, or None if there is none.

        `nearby` gives the cuts of the constraints within a distance of x. Without those, a chain
        of constraints would come into view only one link at each step.
        """
        clipped = np.clip(self._x, self._low, self._high)
        if not np.array_equal(clipped, self._x):
            return self._move_to(clipped)
        reach = REACH * self._distance() * self._metric.max(initial=0.0)
        if reach > REACH * self._seen_within:
            self._seen_within = reach
            for cuts in nearby(reach):
                self.add(cuts, np.zeros(len(cuts.residuals)))
        step = self._shortest_step(self._residuals + self._margins, self._equalities)
        if step is None:  # the set has no inside, or its equalities differ by rounding
            self._margins = 0 * self._margins
            step = self._shortest_step(self._residuals - self._allowed / 2, None)
        if step is None:
            return None
        # A row such as x + y ≤ 0 with x, y ≥ 0 holds only at exact zeros, which no solver returns.
        x, noise = self._x + step, NUDGE * np.abs(step).max()
        for exact in (0.0, self._low, self._high):
            x = np.where((np.abs(x - exact) <= noise) & (step != 0), exact, x)
        return self._move_to(self._layout.projected(np.clip(x, self._low, self._high)))

    def _move_to(self, x: Array) -> Array:
        self._residuals, self._x = self._residuals + self._slopes @ (x - self._x), x
        return x

    def _distance(self) -> float:
        """Return how far x is from the furthest cut that a step can reach."""
        lengths = _lengths(sp.csr_array(self._slopes * self._metric))
        excess = self._residuals + self._margins
        excess = np.where(self._equalities, np.abs(excess), excess)
        return float(np.max(excess[lengths > 0] / lengths[lengths > 0], initial=0.0))

    def _shortest_step(self, residuals: Array, equalities: Array | None) -> Array | None:
        """Return the shortest d with residuals + slopes @ d at most zero, or zero for `equalities`.

        If those are None, each equality is taken as two inequalities with its allowance as slack.
        """
        slopes, unit = sp.csr_array(self._slopes * self._metric), self._distance()
        if equalities is None:
            other_side = np.flatnonzero(self._equalities)
            slopes = sp.vstack([slopes, -slopes[other_side]], "csr")
            residuals = np.r_[residuals, -(self._residuals + self._allowed / 2)[other_side]]
            equalities = np.zeros(len(residuals), dtype=bool)
        if unit == 0:
            return None

        # In these units every row has length 1, and the furthest cut is 1 away.
        lengths = _lengths(slopes)
        rows = np.flatnonzero((lengths > 0) & (residuals > -OUT_OF_REACH * unit * lengths))
        rows = rows[np.argsort(~equalities[rows], kind="stable")]
        cuts = sp.csr_array(slopes[rows] / lengths[rows, None])
        cuts.eliminate_zeros()
        moved = np.unique(cuts.indices)
        units, identity = unit * self._metric[moved], sp.eye_array(len(moved), format="csr")
        room = np.r_[(self._high - self._x)[moved] / units, (self._x - self._low)[moved] / units]
        near = np.flatnonzero(room < OUT_OF_REACH)
        bounds = sp.vstack([identity, -identity], "csr")[near]
        limits = np.r_[-residuals[rows] / (unit * lengths[rows]), room[near]]
        zero = int(equalities[rows].sum())
        dims = SimpleNamespace(zero=zero, nonneg=len(limits) - zero, exp=0)
        vars(dims).update(soc=[], psd=[], p3d=[], pnd=[])
        data = {"A": sp.vstack([cuts[:, moved], bounds]), "b": limits, "dims": dims}
        program = ConeProgram.from_data(data | {"c": np.zeros(len(moved)), "P": identity})
        found = strategies.best_attempt(program, {})
        if found.status not in attempts.SOLVED:
            return None
        step = np.zeros(len(self._x))
        step[moved] = units * found.x
        return step
