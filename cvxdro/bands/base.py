"""What every band provides."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro.display import drawing
from cvxdro.errors import shorten, warn
from cvxdro.inputs import Array, Support, as_count, as_points, within
from cvxdro.inputs.columns import Columns


class Band(ABC):
    """Two functions l <= u that hold the unknown density between them on a box.

    Attributes
    ----------
    support : (low, high)
        Floats in one dimension, arrays in more.
    guarantee : {"finite-sample", "asymptotic", "none"}
        The sense in which the band holds with probability 1 - alpha, under its assumptions.
    """

    support: Support
    guarantee: str
    alpha: float | None = None
    samples: Array | None = None
    columns: Columns = None
    assumptions: str

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.support[0])

    @property
    def log_volume(self) -> float:
        """Of the columns that vary: a constant one has no density."""
        widths = np.atleast_1d(self.support[1] - self.support[0])
        return float(np.sum(np.log(widths[widths > 0])))

    def bounds(self, points: ArrayLike) -> tuple[Array, Array]:
        """The lower and upper density at each point. Both are 0 outside the support."""
        points = as_points(points, self.shape, "points", self.columns)
        lower, upper = np.zeros((2, len(points)))
        inside = within(points, self.support)
        if inside.any():
            lower[inside], upper[inside] = self._bounds(points[inside])
        return lower, upper

    @abstractmethod
    def _bounds(self, points: Array) -> tuple[Array, Array]:
        """The band at clean points inside the support."""

    def masses(self, points: Array, log_weight: float) -> tuple[Array, Array]:
        """The band times a quadrature weight. It may be rounded outwards for speed."""
        lower, upper = self._bounds(points)
        return np.exp(log_weight) * lower, np.exp(log_weight) * upper

    def cell_masses(self, edges: Array) -> tuple[Array, Array]:
        """Bounds on the masses of equal cells, in one dimension."""
        return self.masses((edges[:-1] + edges[1:]) / 2, np.log(edges[1] - edges[0]))

    def plot(self, ax: Any = None, *, density: Any = None, axis: int | None = None) -> Any:
        """Draw the band with its samples and, if given, the true `density` function.

        Beyond one dimension this is a slice along column `axis` (the first by default) through
        the most central sample. Two dimensions without an `axis` give a heat map.
        """
        low, high = (np.atleast_1d(end) for end in self.support)
        if len(low) == 2 and axis is None and np.all(low < high):
            mesh = np.stack(np.meshgrid(*np.linspace(low, high, 120).T), axis=-1)
            upper = self.masses(mesh.reshape(-1, 2), 0.0)[1].reshape(120, 120)
            truth = None if density is None else density(mesh.reshape(-1, 2)).reshape(120, 120)
            return drawing.band_map(ax, mesh, upper, self.samples, truth)
        axis = as_count(np.argmax(low < high) if axis is None else axis, "axis", 0, len(low) - 1)
        line = np.linspace(low[axis], high[axis], 1200)
        points, samples, label = line, self.samples, "outcome"
        if self.shape:
            points = np.tile(self._centre(), (len(line), 1))
            points[:, axis] = line
            samples = None if samples is None else samples[:, axis]
            label = f"column {axis}, the others held at a central point"
        truth = None if density is None else density(points)
        return drawing.band(ax, line, *self.masses(points, 0.0), samples, truth, label)

    def _centre(self) -> Array:
        low, high = self.support
        if self.samples is None:
            return (low + high) / 2
        offsets = (self.samples - np.median(self.samples, axis=0)) / np.maximum(high - low, 1e-300)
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


def warn_uninformative(delta: object, peak: object, remedy: str) -> None:
    warn(
        f"This band says nothing useful: delta={shorten(delta)} exceeds the estimate's highest "
        f"value, {shorten(peak)}, so the lower density is 0 everywhere. {remedy}"
    )
