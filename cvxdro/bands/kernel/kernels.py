"""Radial kernels in any dimension, and their sums over a set of samples."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cvxdro.inputs import Array

PAIRS_PER_CHUNK = 2_000_000


def log_ball_volume(m: int) -> float:
    return m / 2 * np.log(np.pi) - special.gammaln(m / 2 + 1)


@dataclass(frozen=True)
class Kernel:
    """The profile (1 - t^power)^order on [0, 1], or exp(-t^power / power) if order is None."""

    power: int
    order: int | None = None

    @property
    def compact(self) -> bool:
        return self.order is not None

    def profile(self, radii: Array) -> Array:
        if self.order is None:
            return np.exp(radii**self.power / -self.power)
        return np.where(radii <= 1, (1 - np.minimum(radii, 1) ** self.power) ** self.order, 0.0)

    def log_moment(self, degree: float) -> float:
        """Return the logarithm of the integral of profile(t) t^degree over t > 0."""
        shape = (degree + 1) / self.power
        if self.order is None:
            return special.gammaln(shape) + (shape - 1) * np.log(self.power)
        return special.betaln(shape, self.order + 1) - np.log(self.power)

    def log_peak(self, m: int) -> float:
        """Return the logarithm of the factor that makes the profile a density in m dimensions."""
        return -(np.log(m) + log_ball_volume(m) + self.log_moment(m - 1))

    def deviation(self, m: int) -> float:
        """Return the standard deviation of one coordinate."""
        return float(np.sqrt(np.exp(self.log_moment(m + 1) - self.log_moment(m - 1)) / m))

    def reach(self, m: int) -> float:
        """Return a distance along one axis past which the kernel has a mass of at most 1e-4."""
        if self.compact:
            return 1.0
        return (4.0 if self.power == 2 else 6.5) * self.deviation(m)

    def draw(self, rng: np.random.Generator, size: int, m: int) -> Array:
        if self.order is None:
            powers = self.power * rng.gamma(m / self.power, size=size)
        else:
            powers = rng.beta(m / self.power, self.order + 1, size)
        directions = rng.standard_normal((size, m))
        lengths = powers ** (1 / self.power) / np.linalg.norm(directions, axis=1)
        return directions * lengths[:, None]


KERNELS = {
    "boxcar": Kernel(1, 0),
    "gaussian": Kernel(2),
    "exponential": Kernel(1),
    "tricube": Kernel(3, 3),
    "triangular": Kernel(1, 1),
    "epanechnikov": Kernel(2, 1),
}


class KernelSum:
    """One kernel's profile on each centre. Centres and points are in units of the bandwidth."""

    def __init__(self, kernel: Kernel, centres: Array) -> None:
        self.kernel, self.centres = kernel, centres
        self._tree = KDTree(centres) if kernel.compact else None

    def chunks(self, points: Array) -> Iterator[Array | sp.csr_array]:
        """Return the points-by-centres matrix of profile values, a bounded number of rows at a
        time.
        """
        rows = max(1, PAIRS_PER_CHUNK // len(self.centres))
        for start in range(0, len(points), rows):
            chunk = points[start : start + rows]
            if self._tree is None:
                yield self.kernel.profile(cdist(chunk, self.centres))
            else:
                pairs = KDTree(chunk).sparse_distance_matrix(self._tree, 1.0, output_type="ndarray")
                entries = self.kernel.profile(pairs["v"]), (pairs["i"], pairs["j"])
                yield sp.csr_array(entries, shape=(len(chunk), len(self.centres)))

    def __call__(self, points: Array) -> Array:
        if self._tree is not None and self.kernel.order == 0:
            return self._tree.query_ball_point(points, 1.0, return_length=True).astype(float)
        return np.concatenate([chunk.sum(axis=1) for chunk in self.chunks(points)])
