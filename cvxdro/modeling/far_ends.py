"""Tell when a value is decided far from the samples: at an end of the support, or in a tail."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import PointAmbiguity
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.inputs import Array, within
from cvxdro.modeling.parts.base import mean_deviation

NO_EFFECT = 1e-6  # of the largest cost: a smaller rise decides nothing
FAR = 3.0  # ranges of the samples
NEGLIGIBLE = 1e-5


def at_risk(ambiguity: PointAmbiguity) -> bool:
    return bool(ambiguity.data.cutoffs or _far_sides(ambiguity))


def _far_sides(ambiguity: PointAmbiguity) -> list[int]:
    samples, cells = ambiguity.data.samples, ambiguity.cells
    if samples is None or ambiguity.shape or ambiguity.data.stated_support is None:
        return []
    span = max(np.ptp(samples), cells.widths.min() if cells and cells.lattice else 0.0)
    gaps = samples.min() - ambiguity.support[0], ambiguity.support[1] - samples.max()
    closed = np.equal(ambiguity.support, ambiguity.data.stated_support)
    return [side for side in (0, 1) if closed[side] and gaps[side] > FAR * span > 0]


def judge(
    ambiguity: PointAmbiguity, costs: Array, cost: cp.Expression, is_capped: Callable[[], bool]
) -> None:
    """Refuse a cost that outgrows a light tail, and warn if a far end decides its value."""
    points, samples = ambiguity.points, ambiguity.data.samples
    if samples is None or not np.isfinite(costs).all():
        return
    order = np.argsort(points, kind="stable")
    seen = np.interp(samples[:: 1 + len(samples) // 2000], points[order], costs[order])
    for cutoff in ambiguity.data.cutoffs:
        last = costs[np.abs(points - cutoff.outcome).argmin()] - seen.mean()
        near = costs[within(points, (samples.min(), samples.max()))]
        size = max(np.abs(seen).mean(), np.ptp(near) if near.size else 0.0)
        halfway = np.interp((cutoff.outcome + np.median(samples)) / 2, points[order], costs[order])
        size = max(size, np.sqrt(cutoff.probability) * abs(halfway))
        if cutoff.probability * last > NEGLIGIBLE * size:
            # A hinge beyond the samples is zero on them, so only its worst case shows its size.
            size = max(size, mean_deviation(costs, ambiguity.worst_case(costs)))
        if cutoff.probability * last > NEGLIGIBLE * size > 0 and not is_capped():
            raise ModelError(
                f'{shorten(cost, 80)} grows so fast that a tail which tails="light" allows may '
                "make its mean infinite. Give support a finite end, or cap the cost."
            )
    for side in _far_sides(ambiguity):
        beyond = points > samples.max() if side else points < samples.min()
        if not beyond.any():
            continue
        rise = costs[order[-side]] - costs[beyond].min()
        chance = ambiguity.worst_case(1.0 * beyond) @ beyond
        if chance * rise > max(seen.std(), NO_EFFECT * np.abs(costs).max()):
            warn(
                f"The end of the support at {ambiguity.support[side]:g} decides this value more "
                f"than the samples do, which stop at {(samples.min(), samples.max())[side]:g}. "
                'Give a nearer end if you know one, or pass tails="light" to ShapeRestrictedBand '
                "or CDFBandAmbiguity."
            )
