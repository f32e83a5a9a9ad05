"""Radial kernels in any dimension, and their sums over a set of samples."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cvxdro.bands.kernel import gaussian_sums, mirrors
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking

PAIRS_PER_CHUNK = 2_000_000
NEGLIGIBLE_MASS = 1e-5  # of a kernel: the most that its far mirror images, left out, may hold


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

    @property
    def separable(self) -> bool:
        """Whether it is the product of one kernel for each column, as only the Gaussian is."""
        return self.order is None and self.power == 2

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

    def radius(self, m: int) -> float:
        """Return the radius of a ball that holds all but NEGLIGIBLE_MASS of the kernel."""
        if self.compact:
            return 1.0
        tail = special.gammainccinv(m / self.power, NEGLIGIBLE_MASS)
        return float((self.power * tail) ** (1 / self.power))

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
    """One kernel's profile on each centre, reflected at `ends`. All are in units of the bandwidth.

    `ends` is as in `mirrors.with_images`, and `mirrored` is false in columns with too many images.
    A separable kernel has a factor for each column that is near an end. So its images add up over
    the columns, where those of any other kernel multiply.
    """

    def __init__(self, kernel: Kernel, centres: Array, ends: Array) -> None:
        self.centres, columns = centres, np.arange(centres.shape[1])
        near_an_end = mirrors.distances(centres, ends).min(axis=0) < kernel.radius(1)
        apart = near_an_end & kernel.separable
        groups = [group for group in (columns[~apart], *columns[apart, None]) if group.size]
        self._factors = [_Factor(kernel, centres, ends, group) for group in groups]
        self.mirrored = np.ones(len(columns), dtype=bool)
        for factor in self._factors:
            self.mirrored[factor.columns] = factor.mirrored

    def chunks(self, points: Array) -> Iterator[Array | sp.csr_array]:
        """Yield the points-by-centres matrix of profile values, a few rows at a time."""
        first, *others = self._factors
        rows = max(1, PAIRS_PER_CHUNK // max(len(each.copies.owners) for each in self._factors))
        for start in range(0, len(points), rows):
            chunk = points[start : start + rows]
            values = first.values(chunk)
            for factor in others:
                values *= factor.values(chunk)
            yield values

    def __call__(self, points: Array) -> Array:
        first = self._factors[0]
        if first.tree is not None and first.kernel.order == 0:  # a boxcar only counts
            return first.tree.query_ball_point(points, 1.0, return_length=True).astype(float)
        if first.kernel.separable and points.shape[1] <= 2 and len(points):
            columns = {
                column: gaussian_sums.Column(centres, factor.copies.owners)
                for factor in self._factors
                for column, centres in zip(factor.columns, factor.copies.centres.T)
            }
            ordered = [columns[k] for k in sorted(columns)]
            if (sums := gaussian_sums.summed(ordered, len(self.centres), points)) is not None:
                return sums
        return np.concatenate([chunk.sum(axis=1) for chunk in self.chunks(points)])


class _Factor:
    """A radial kernel in some of the columns, on the centres and on their mirror images."""

    def __init__(self, kernel: Kernel, centres: Array, ends: Array, columns: Array) -> None:
        self.kernel, self.columns, self._count = kernel, columns, len(centres)
        radius = kernel.radius(1 if kernel.separable else len(columns))
        centres = centres.take(columns, axis=1)
        found = mirrors.with_images(centres, ends[:, columns], radius)
        self.copies, self.mirrored = found or mirrors.alone(centres), found is not None
        self.tree = KDTree(self.copies.centres) if kernel.compact else None
        self._by_owner = picking(self.copies.owners, self._count).T

    def values(self, points: Array) -> Array | sp.csr_array:
        """Return the points-by-centres matrix, with each centre's images added to it."""
        points, (centres, owners, _) = points.take(self.columns, axis=1), self.copies
        if self.tree is not None:
            pairs = KDTree(points).sparse_distance_matrix(self.tree, 1.0, output_type="ndarray")
            entries = self.kernel.profile(pairs["v"]), (pairs["i"], owners[pairs["j"]])
            return sp.csr_array(entries, shape=(len(points), self._count))
        if len(centres) == self._count:
            return self.kernel.profile(cdist(points, centres))
        return (self._by_owner @ self.kernel.profile(cdist(centres, points))).T
