"""The band for a density with one mode."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.bands import rounding
from cvxdro.bands.base import Band
from cvxdro.bands.envelope import envelope
from cvxdro.bands.rank_intervals import classic_family, multiscale_family
from cvxdro.bands.step_densities import StepDensities, subdivided
from cvxdro.errors import DataError, EmptyAmbiguityError, shorten
from cvxdro.inputs import Array, Support
from cvxdro.inputs.columns import names_of

MAX_EXACT_POINTS = 100_000
TABLE_CELLS = 256


class ShapeRestrictedBand(Band):
    """A finite-sample band for a one-dimensional density that rises to a mode and then falls.

    The samples must be independent draws from one density, and the support must hold every
    possible outcome. `UnimodalAmbiguity` gets a lower certificate from this band than
    `ConfidenceBandAmbiguity` does, with the same guarantee.

    Parameters
    ----------
    samples : array of shape (N,)
    support : (low, high)
    mode : float, (low, high) or None
        Where the density peaks; None if unknown. An end of the support makes it monotone.
    alpha : float
        The band holds with probability at least 1 - alpha.
    max_density : float, optional
        A known cap on the density.
    group_size : int, optional
        K for the published equal groups. By default, intervals at many scales.
    resolution : float, optional
        The data's rounding step, inferred if samples are tied. Each sample is spread over its
        rounding cell, and the guarantee is for that spread variable.
    seed : int
        For the calibration and the spreading.

    Attributes
    ----------
    intervals, mass_bounds : arrays of shape (M, 2)
        The intervals in use, and the bounds on their probabilities.
    mode_range : (low, high)
        The modes that both `mode` and the data allow.

    References
    ----------
    N. Hengartner and P. Stark, "Finite-sample confidence envelopes for shape-restricted
    densities", Annals of Statistics, 1995.

    Examples
    --------
    >>> samples = 250 * np.random.default_rng(0).beta(5, 2, 200)
    >>> low, high = ShapeRestrictedBand(samples, support=(0, 250)).mode_range
    >>> low < 200 < high
    True
    """

    guarantee = "finite-sample"
    samples: Array
    alpha: float

    def __init__(
        self,
        samples: ArrayLike,
        *,
        support: Support,
        mode: float | tuple[float, float] | None = None,
        alpha: float = 0.1,
        max_density: float | None = None,
        group_size: int | None = None,
        resolution: float | None = None,
        seed: int = 0,
    ) -> None:
        self.columns = names_of(samples)
        self.samples = ordered = inputs.as_scalar_samples(samples, "ShapeRestrictedBand")
        self.support = low, high = inputs.as_support(support, ordered)
        self.alpha = inputs.as_alpha(alpha)
        n, seed = len(ordered), inputs.as_seed(seed)
        modes = _checked_modes(mode, self.support)
        self._mode_text = "unknown" if mode is None else _show_range(*modes)
        cap = np.inf if max_density is None else inputs.as_positive(max_density, "max_density")
        self.assumptions = "the density has one mode"
        self.assumptions += "" if mode is None else f", at {self._mode_text}"
        self.assumptions += "" if max_density is None else f", and is at most {cap:g}"

        if resolution is None:
            self.resolution = rounding.infer_resolution(ordered)
        else:
            self.resolution = inputs.as_positive(resolution, "resolution")
        if self.resolution is not None:
            modes = rounding.widen_to_cells(modes, ordered[n // 2], self.resolution, self.support)
            modes = self.support if mode is None else modes
            ordered = rounding.spread(ordered, self.resolution, self.support, seed)
            self.assumptions += (
                f" (each outcome being spread evenly over its rounding cell of {self.resolution:g})"
            )

        if group_size is None:
            family = multiscale_family(n, self.alpha, seed)
        else:
            size = inputs.as_count(group_size, "group_size", 1, n - 1)
            family = classic_family(n, size, self.alpha, seed)
        self.intervals = np.r_[low, ordered, high][family.ranks]
        self.mass_bounds = family.bounds.copy()
        self.densities = StepDensities(
            self._to_unit(self.intervals),
            family.bounds,
            (self._to_unit(modes[0]), self._to_unit(modes[1])),
            cap * (high - low),
        )
        if not self.densities.splits:
            raise EmptyAmbiguityError(self._diagnosis())

    @property
    def mode_range(self) -> tuple[float, float]:
        low, high = self.densities.mode_range
        return float(self.from_unit(low)), float(self.from_unit(high))

    @property
    def _length(self) -> float:
        return self.support[1] - self.support[0]

    def _to_unit(self, points: Any) -> Any:
        return (points - self.support[0]) / self._length

    def from_unit(self, positions: Any) -> Any:
        return self.support[0] + positions * self._length

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        if len(points) > MAX_EXACT_POINTS:
            raise DataError(
                f"bounds solves linear programs at each point, and {len(points):,} points are past "
                f"the limit of {MAX_EXACT_POINTS:,}. ConfidenceBandAmbiguity tabulates the band."
            )
        positions, back = np.unique(self._to_unit(points), return_inverse=True)
        lower, upper = envelope(self.densities, positions, exact=True)
        return lower[back] / self._length, upper[back] / self._length

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """Nodes on [0, 1], and the band between them, rounded outwards."""
        densities = self.densities
        counts = np.ceil(TABLE_CELLS * densities.widths - 1e-6).astype(int)
        nodes = np.union1d(subdivided(densities.edges, np.maximum(counts, 2)), densities.mode_range)
        lower, upper = envelope(densities, nodes, exact=False)
        return nodes, np.minimum(lower[:-1], lower[1:]), np.maximum(upper[:-1], upper[1:])

    def masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        nodes, lower, upper = self._table
        cells = np.searchsorted(nodes[1:-1], self._to_unit(points))
        weight = np.exp(log_weight) / self._length
        return weight * lower[cells], weight * upper[cells]

    def cell_masses(self, edges: Array) -> tuple[Array, Array]:
        nodes, lower, upper = self._table
        cuts = np.linspace(0.0, 1.0, len(edges))
        joint = np.union1d(nodes, cuts)
        cell, row = (np.searchsorted(at[1:-1], joint[:-1], side="right") for at in (cuts, nodes))
        widths = np.diff(joint)
        return np.bincount(cell, widths * lower[row]), np.bincount(cell, widths * upper[row])

    def _diagnosis(self) -> str:
        """Which assumption the data reject, and what would fit."""
        stated, verdict = self.densities, f"At level alpha={self.alpha:g} the data reject"
        uncapped = replace(stated, cap=np.inf)
        if uncapped.splits:
            return (
                f"{verdict} max_density={stated.cap / self._length:g}. The least cap that fits is "
                f"{1.001 * stated.least_cap() / self._length:.4g}: raise max_density or "
                "leave it out."
            )
        for anywhere in (replace(stated, modes=(0.0, 1.0)), replace(uncapped, modes=(0.0, 1.0))):
            if anywhere.splits:
                fitting = _show_range(*self.from_unit(np.array(anywhere.mode_range)))
                cap_too = "" if anywhere.cap == stated.cap else ", and leave out max_density"
                return (
                    f"{verdict} mode={self._mode_text}. The modes that fit lie in {fitting}: "
                    f"pass that range or mode=None{cap_too}."
                )
        message = (
            f"{verdict} unimodality: no density with one mode fits them. Use KDEBand, which "
            "assumes no shape, or model each regime in the data apart."
        )
        if self.resolution is not None:
            message += (
                f" Samples were spread over cells of resolution={self.resolution:g}; if they are "
                "rounded more coarsely, say so. For counts that reach an end of the support, move "
                "that end out by half a step."
            )
        return message

    def _details(self) -> list[str]:
        return [f"mode={self._mode_text}", f"{len(self.intervals)} intervals"]


def _show_range(low: float, high: float) -> str:
    if low == high:
        return f"{low:.10g}"
    digits = 4 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    return f"({low:.{digits}g}, {high:.{digits}g})"


def _checked_modes(mode: Any, support: Support) -> tuple[float, float]:
    if mode is None:
        return support
    ends = inputs.as_floats(mode, "mode").ravel()
    if ends.size not in (1, 2) or ends[0] > ends[-1]:
        raise DataError(f"mode must be a number, a pair (low, high) or None; got {shorten(mode)}.")
    if ends[0] < support[0] or ends[-1] > support[1]:
        raise DataError(
            f"mode={shorten(mode)} lies outside support={support}. "
            "Move it inside, or pass mode=None."
        )
    return float(ends[0]), float(ends[-1])
