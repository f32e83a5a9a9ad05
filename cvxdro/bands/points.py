"""Quadrature points for a band, with the least and the most probability that each can carry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxdro.bands import peaks
from cvxdro.bands.base import Band
from cvxdro.bands.cells import sobol_points, staggered
from cvxdro.bands.kernel.kde import KDEBand
from cvxdro.errors import DataError
from cvxdro.inputs import Array, within
from cvxdro.tolerances import ROUNDING

KERNEL_SHARE = 0.8

Masses = Callable[[Array, float], tuple[Array, Array]]  # such as `Band.masses`


class Quadrature(NamedTuple):
    points: Array
    lower: Array
    upper: Array
    estimate_mass: float | None = None  # what the points make of a kernel estimate's mass
    edges: Array | None = None  # of their cells, on a line


def _from_unit_cube(band: Band, unit: Array, masses: Masses | None = None) -> Quadrature:
    """Return equally weighted points from draws in the unit cube.

    `unit` has the shape (..., S, m), and each group of S is one quadrature. `masses` reads the
    band, by default exactly.
    """
    if band.discrete:
        return Quadrature(*band.uniform_outcomes(unit.reshape(-1, unit.shape[-2])))
    low, high = band.support
    points = (low + unit * (high - low)).reshape(-1, *band.shape)
    log_weight = band.log_volume - np.log(unit.shape[-2])
    if not isinstance(band, KDEBand):
        return Quadrature(points, *(masses or band.exact_masses)(points, log_weight))
    log_estimate = band.log_estimate(points)
    seen = np.exp(np.minimum(log_estimate + log_weight, 100.0)).sum()
    return Quadrature(points, *band.masses_around(log_estimate, log_weight), seen)


def dimension(band: Band) -> int:
    return band.shape[0] if band.shape else 1


def on_cells(band: Band, edges: Array, tight: bool = False) -> Quadrature:
    """Return the cells' centres and masses. `tight` masses are slower, and nearer the band's."""
    cells = band.cells(edges)
    if not isinstance(band, KDEBand):
        masses = band.tight_cell_masses if tight and not band.discrete else band.cell_masses
        return Quadrature(cells.points, *masses(edges), edges=edges)
    log_estimate, log_widths = band.log_estimate(cells.points), np.log(cells.widths)
    seen = np.exp(np.minimum(log_estimate + log_widths, 100.0)).sum()
    return Quadrature(cells.points, *band.masses_around(log_estimate, log_widths), seen, edges)


def staggered_grid(band: Band, size: int, shift: float, tight: bool) -> Quadrature:
    """Return the cells of a grid on a line, with points that cannot line up with a period.

    The masses of `grid` may be rounded far outwards. `tight` ones give the integral itself, which
    is what uniform points estimate.
    """
    tight = tight and not (band.discrete or isinstance(band, KDEBand))
    edges = band.tight_grid(size) if tight else band.grid(size)
    return on_cells(band, edges, tight)._replace(points=staggered(band.cells(edges), shift))


def grid(band: Band, rng: np.random.Generator, size: int) -> Quadrature:
    m = dimension(band)
    if m == 1:
        return on_cells(band, band.grid(size))
    side = int(size ** (1 / m) + ROUNDING)
    if side < 2:
        raise DataError(
            f'points="grid" needs n_points >= {2**m:,} in {m} dimensions, got {size:,}. '
            'Use points="importance" with a KDEBand, or points="sobol".'
        )
    axes = np.meshgrid(*[(np.arange(side) + 0.5) / side] * m, indexing="ij")
    return _from_unit_cube(band, np.stack(axes, axis=-1).reshape(-1, m))


def sobol(band: Band, rng: np.random.Generator, size: int) -> Quadrature:
    return _from_unit_cube(band, sobol_points(dimension(band), rng, size))


def uniform(
    band: Band,
    rng: np.random.Generator,
    size: int,
    batches: int = 1,
    stratify: bool = False,
    masses: Masses | None = None,
) -> Quadrature:
    """Return uniform points in the support, with their masses.

    With `stratify`, each batch has one draw in each of `size` slabs of the first axis.
    """
    unit = rng.random((batches, size, dimension(band)))
    if stratify:
        unit[..., 0] = (unit[..., 0] + np.arange(size)) / size
    return _from_unit_cube(band, unit, masses)


def importance(
    band: Band, rng: np.random.Generator, size: int, batches: int = 1, stratify: bool = False
) -> Quadrature:
    """Return draws from a mixture of the estimate and the uniform density, with weights 1 / (S q).

    The weights of each batch are scaled to integrate the estimate exactly. A band with no estimate
    has its narrow peaks in that place, if it has any.
    """
    if band.narrow_peaks:
        return _around_peaks(band, rng, size, batches)
    if not isinstance(band, KDEBand):
        raise DataError(
            f'points="importance" draws from the kernels of a KDEBand, and this is a '
            f'{type(band).__name__}. Use points="auto".'
        )
    n, (low, high) = len(band.samples), band.support
    from_kernels = max(1, int(KERNEL_SHARE * size))
    if from_kernels >= n:
        from_kernels -= from_kernels % n
    elif size > n:
        from_kernels = n
    drawn = band.draw(rng, batches * from_kernels)
    # A draw that leaves the support is drawn again, so q is the estimate cut off and rescaled.
    while (outside := ~within(drawn, band.support)).any():
        drawn[outside] = band.draw(rng, int(outside.sum()))
    even = rng.uniform(low, high, (batches, size - from_kernels, *band.shape))
    points = np.concatenate([drawn.reshape(batches, from_kernels, *band.shape), even], axis=1)
    points = points.reshape(-1, *band.shape)

    log_estimate = band.log_estimate(points).reshape(batches, size)
    with np.errstate(divide="ignore"):
        log_weight = -np.logaddexp(
            np.log(from_kernels / band.mass_inside) + log_estimate,
            np.log(size - from_kernels) - band.log_volume,
        )
    seen = np.exp(log_weight + log_estimate).sum(axis=1, keepdims=True)
    log_weight += np.log(band.mass_inside / seen)
    lower, upper = band.masses_around(log_estimate.ravel(), log_weight.ravel())
    return Quadrature(points, lower, upper, band.mass_inside)


def _around_peaks(band: Band, rng: np.random.Generator, size: int, batches: int) -> Quadrature:
    width, (low, high) = 1 + dimension(band), band.support
    unit = sobol_points(width, rng, size) if batches == 1 else rng.random((batches * size, width))
    places, log_density = peaks.draw(band.narrow_peaks, unit)
    points, weights = np.minimum(low + places * (high - low), high), np.exp(-log_density) / size
    lower, upper = band.masses(points, band.log_volume)
    return Quadrature(points, lower * weights, upper * weights)


SCHEMES = {"grid": grid, "uniform": uniform, "sobol": sobol, "importance": importance}
