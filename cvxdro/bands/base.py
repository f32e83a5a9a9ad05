"""What every band provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro.bands import cells as grids
from cvxdro.bands import peaks
from cvxdro.bands.cells import Cells
from cvxdro.bands.survey import Survey, survey
from cvxdro.display import drawing
from cvxdro.errors import DataError, shorten, warn
from cvxdro.inputs import Array, Support, as_count, as_points, within
from cvxdro.inputs.columns import Columns
from cvxdro.inputs.observations import Observations, TailCutoff
from cvxdro.tolerances import TINY


class Band(ABC):
    """Two functions l <= u that hold the unknown density between them on a box.

    Attributes
    ----------
    support : (low, high)
        Floats in one dimension, arrays in more. An open end is replaced by a finite one.
    guarantee : {"finite-sample", "asymptotic", "none"}
        The sense in which the band holds with probability 1 - alpha, under its assumptions.
    """

    support: Support
    guarantee: str
    alpha: float | None = None
    samples: Array | None = None
    columns: Columns = None
    assumptions: str
    dependence = ""  # the serial correlation that its samples show
    contradiction = ""  # how the samples refute its assumptions; a set on it warns of that
    void = ""  # why its guarantee is gone, such as tuning
    discrete = False  # whether some outcomes have a probability, so that it needs its own cells
    n_censored = 0
    cutoffs: Sequence[TailCutoff] = ()
    matrix: tuple[int, ...] | None = None  # the shape of one outcome, if it is a matrix

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse new samples or options, from which the limits were already worked out."""
        recipe = vars(self).get("_recipe") if type(self).__module__.startswith("cvxdro.") else None
        if recipe and name in ("samples", *recipe.accepted):
            raise AttributeError(
                f"The {name} of a band cannot be assigned. Build a new band, or for new rows call "
                "update(samples) on its set."
            )
        super().__setattr__(name, value)

    @property
    def data(self) -> Observations:
        """What a set on this band knows of the samples."""
        return Observations(
            samples=self.samples,
            columns=self.columns,
            matrix=self.matrix,
            stated_support=self.stated_support,
            n_censored=self.n_censored,
            dependence=self.dependence,
            cutoffs=self.cutoffs,
        )

    @property
    def stated_support(self) -> Support | None:
        """The support as the user gave it, with any open end infinite."""
        return self.support

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.support[0])

    @property
    def log_volume(self) -> float:
        """Of the columns that vary: a constant one has no density."""
        widths = np.atleast_1d(self.support[1] - self.support[0])
        return float(np.sum(np.log(widths[widths > 0])))

    def bounds(self, points: ArrayLike) -> tuple[Array, Array]:
        """Return the lower and upper density at each point. Both are 0 outside the support."""
        points = as_points(points, self.matrix or self.shape, "points", self.columns)
        lower, upper = np.zeros((2, len(points)))
        inside = within(points, self.support)
        if inside.any():
            lower[inside], upper[inside] = self._bounds(points[inside])
        return lower, upper

    @abstractmethod
    def _bounds(self, points: Array) -> tuple[Array, Array]:
        """Return the band at clean points inside the support."""

    def masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        """Return the band times a quadrature weight. It may be rounded outwards for speed."""
        lower, upper = self._bounds(points)
        return np.exp(log_weight) * lower, np.exp(log_weight) * upper

    def exact_masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        """Return `masses` with no rounding outwards, as the paper's equation (31) has them."""
        return self.masses(points, log_weight)

    def tight_masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        """Return `exact_masses`, or if those are slow, close ones that are never inside them."""
        return self.exact_masses(points, log_weight)

    def tight_grid(self, size: int) -> Array:
        """Return `grid`, with a thin cell wherever a worst case can put an atom."""
        return self.grid(size)

    def tight_cell_masses(self, edges: Array) -> tuple[Array, Array]:
        """Return `cell_masses` with no more rounding outwards than `tight_masses` have."""
        return self.cell_masses(edges)

    def describe_masses(self, count: int) -> str:
        """Return how `exact_masses` differ from the band at so many points, if they do."""
        return ""

    @cached_property
    def _survey(self) -> Survey | None:
        """The survey of a band that has no samples, if its mass is too uneven for equal cells."""
        if self.samples is not None or self.shape:
            return None
        try:
            found = survey(bounds := lambda points: self.masses(points, 0.0), self.support)
            return None if found.suits_equal_cells(bounds) else found
        except DataError:  # it may be given at a set's points alone, where it is checked
            return None

    @cached_property
    def narrow_peaks(self) -> list[peaks.Gaussian]:
        """Those of a band in several columns that has no samples. Even points would miss them."""
        if self.samples is not None or not self.shape:
            return []
        low, high = self.support

        def heights(places: Array) -> Array:
            points = np.minimum(low + places * (high - low), high)
            lower, upper = self.masses(points, self.log_volume)
            return lower + np.where(upper < np.inf, upper, 0.0)

        try:
            return peaks.find(heights, self.shape[0])
        except DataError:  # as for the survey
            return []

    @cached_property
    def is_uneven(self) -> bool:
        """Whether even points on a line would miss where the probability is."""
        if self.shape:
            return False
        return self.discrete or grids.fills_little(self.samples, self.support) or bool(self._survey)

    def uniform_outcomes(self, unit: Array) -> tuple[Array, Array, Array]:
        """Return outcomes for uniform numbers, with their masses. A `discrete` band needs this."""
        raise DataError(f'{type(self).__name__} has no uniform points. Use points="grid".')

    def grid(self, size: int) -> Array:
        """Return the edges of about `size` cells on the band's line, in one dimension."""
        if self._survey:
            return self._survey.grid(size)
        return grids.graded(self.samples, self.support, size)

    def split(self, edges: Array, counts: Array) -> Array:
        return grids.subdivided(edges, counts)

    def cells(self, edges: Array) -> Cells:
        return grids.between(edges)

    def edges_at(self, outcomes: Array) -> Array:
        """Return the edges that `cells` takes, for cells that end at these outcomes."""
        return outcomes

    def cell_masses(self, edges: Array) -> tuple[Array, Array]:
        """Return bounds on the cells' masses, from a survey or the band at their centres."""
        if self._survey:
            return self._survey.masses(edges)
        cells = self.cells(edges)
        typical = np.median(cells.widths)
        lower, upper = self.masses(cells.points, np.log(typical))
        return lower * cells.widths / typical, upper * cells.widths / typical

    def plot(self, ax: Any = None, *, density: Any = None, axis: int | None = None) -> Any:
        """Draw the band with its samples and, if given, the true `density` function.

        Beyond one dimension this is a slice along column `axis` (the first by default) through
        the most central sample. Two dimensions without an `axis` give a heat map.
        """
        low, high = (np.atleast_1d(end) for end in self.support)
        names = self.columns or range(len(low))
        if len(low) == 2 and axis is None and np.all(low < high):
            mesh = np.stack(np.meshgrid(*np.linspace(low, high, 120).T), axis=-1)
            upper = self.masses(mesh.reshape(-1, 2), 0.0)[1].reshape(120, 120)
            truth = None if density is None else density(mesh.reshape(-1, 2)).reshape(120, 120)
            return drawing.band_map(ax, mesh, upper, self.samples, truth, names)
        axis = as_count(np.argmax(low < high) if axis is None else axis, "axis", 0, len(low) - 1)
        start, end = (low[axis], high[axis]) if self.shape else self.window
        spikes = [place for place in self._spikes if start <= place <= end]
        line = np.union1d(np.linspace(start, end, 1200), spikes)
        points, samples, label = line, self.samples, "outcome"
        if self.shape:
            points = np.tile(self._centre(), (len(line), 1))
            points[:, axis] = line
            samples = None if samples is None else samples[:, axis]
            label = f"{drawing.column_label(names[axis])}, the others held at a central point"
        truth = None if density is None else density(points)
        return drawing.band(ax, line, *self.masses(points, 0.0), samples, truth, label)

    @property
    def _spikes(self) -> tuple[float, ...]:
        """Places on a line where the upper density may be infinite, for a picture to include."""
        return ()

    @property
    def window(self) -> tuple[float, float]:
        """The part of a one-dimensional support that is worth drawing."""
        if self.samples is None:
            return self.support
        margin = 2 * np.ptp(self.samples) / (4 if self.cutoffs else 1)
        low, high = self.samples.min() - margin, self.samples.max() + margin
        return max(low, self.support[0]), min(high, self.support[1])

    def _centre(self) -> Array:
        low, high = self.support
        if self.samples is None:
            return (low + high) / 2
        offsets = (self.samples - np.median(self.samples, axis=0)) / np.maximum(high - low, TINY)
        return self.samples[np.argmin(np.sum(offsets**2, axis=1))]

    def _details(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        low, high = self.support
        fields = [] if self.samples is None else [f"{len(self.samples)} samples"]
        fields.append(
            f"{self.shape[0]} dimensions" if self.shape else f"support=({low:g}, {high:g})"
        )
        fields += self._details()
        if self.guarantee != "none":
            fields.append(f"alpha={self.alpha:g}")
        return f"{type(self).__name__}({', '.join(fields)}, guarantee={self.guarantee!r})"


def warn_of_ties(samples: Array, band: str) -> None:
    """Warn if one value is so common that the samples have no density."""
    for column in samples.reshape(len(samples), -1).T:
        values, counts = np.unique(column, return_counts=True)
        if len(values) > 1 and counts.max() >= max(8, 0.1 * len(column)):
            warn(
                f"{counts.max() / len(column):.0%} of the samples are {values[counts.argmax()]:g}, "
                f"so they have no density, and what {band} covers is not their distribution. For "
                "counts and zeros use ShapeRestrictedBand or CDFBandAmbiguity; for several such "
                "columns, certify on held-out rows."
            )
            return


def warn_uninformative(delta: object, peak: object, remedy: str) -> None:
    warn(
        f"This band says nothing useful: delta={shorten(delta)} exceeds the estimate's highest "
        f"value, {shorten(peak)}, so the lower density is 0 everywhere. {remedy}"
    )
