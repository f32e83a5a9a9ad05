"""Tell when a value is decided far from the samples: at an end of the support, or in a tail."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from cvxdro.ambiguity.abilities import drawn_rows
from cvxdro.ambiguity.base import PointAmbiguity
from cvxdro.ambiguity.on_points.cdf_band import CDFBandAmbiguity
from cvxdro.bands.kernel.kde import KDEBand
from cvxdro.costs.domains import fixed_on
from cvxdro.costs.ranges import Ranges
from cvxdro.errors import CvxdroWarning, DataError, DependenceWarning, ModelError, shorten, warn
from cvxdro.inputs import Array, within
from cvxdro.modeling.parts.base import mean_deviation
from cvxdro.numerics.regions import Box

NO_EFFECT = 1e-6  # of the largest cost: a smaller rise decides nothing
FAR = 3.0  # ranges of the samples
NEGLIGIBLE = 1e-5
FEW_CELLS = 100
MUCH, DRAWS = 0.1, 200  # a share of the mass, and the draws that measure it
USE_A_LIGHT_TAIL = (
    'Give a nearer end if you know one, or leave that end as None and pass tails="light" to '
    "UnimodalAmbiguity, ShapeRestrictedBand or CDFBandAmbiguity."
)
NO_LIGHT_TAIL = (
    "The samples cannot rule out such outcomes, and no assumption of a light tail would help here. "
    "Only a nearer end that you know of, or a cap on the cost, lowers the value."
)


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


def is_on_a_joint_kernel_band(ambiguity: PointAmbiguity) -> bool:
    return bool(ambiguity.shape) and isinstance(getattr(ambiguity, "band", None), KDEBand)


def warn_if_mass_strays(part: Any, costs: Array) -> None:
    """Warn if a joint kernel band has room for much mass far from the samples, and that is used.

    The worst case alone would hide that: an order that hedges against the far mass leaves only its
    own share of stock-outs there.
    """
    ambiguity = part.ambiguity
    upper, free = ambiguity.upper_mass, 1 - ambiguity.lower_mass.sum()
    room = min(upper.sum() * _far_share(ambiguity, upper / upper.sum()), free)
    if room <= MUCH or not np.isfinite(costs).all():
        return
    if (used := _far_share(ambiguity, part.worst(costs, ambiguity)[0])) > 0:
        warn(
            f"This joint kernel band lets the worst case move {max(room, used):.0%} of the mass "
            f"far from the samples, and at this decision it moves {used:.0%}. So the decision may "
            "cost several times the best. Fit EmpiricalAmbiguity or DivergenceAmbiguity and "
            "certify on held-out rows, as fit_and_certify does. If the cost has only the columns' "
            "sum, build a set on that. Or give each column its own UnimodalAmbiguity, with "
            'dependence="any". To keep this band, choose a smaller delta by tune.'
        )


def _far_share(ambiguity: Any, masses: Array) -> float:
    """Return about how much of some probabilities lies in the outskirts of the set's band."""
    typical = drawn_rows(masses, np.random.default_rng(0), 1, DRAWS, stratify=True)
    heights = ambiguity.band.log_estimate(ambiguity.points[typical])
    return float(np.mean(heights < ambiguity.band.log_height_of_the_outskirts))


def judge(part: Any, costs: Array) -> None:
    """Refuse a cost that outgrows a light tail, and warn if a far end decides its value.

    `part` is on points, and `costs` are its costs there.
    """
    ambiguity, text = part.ambiguity, shorten(part.cost, 80)
    points, samples = ambiguity.points, ambiguity.data.samples
    if samples is None or not np.isfinite(costs).all():
        return
    if _outgrows_a_tail(part, ambiguity, costs):
        raise ModelError(
            f'{text} grows so fast that a tail which tails="light" allows may make its mean '
            "infinite. Give support a finite end, or cap the cost."
        )
    seen = _interpolated(samples, points, costs)
    for side in _far_sides(ambiguity):
        beyond = points > samples.max() if side else points < samples.min()
        if not beyond.any():
            continue
        rise = costs[points.argmax() if side else points.argmin()] - costs[beyond].min()
        chance = ambiguity.worst_case(1.0 * beyond) @ beyond
        if chance * rise > max(seen.std(), NO_EFFECT * np.abs(costs).max()):
            warn(
                f"The end of the support at {ambiguity.support[side]:g} decides this value more "
                f"than the samples do, which stop at {(samples.min(), samples.max())[side]:g}. "
                + (USE_A_LIGHT_TAIL if _takes_a_light_tail(part, side) else NO_LIGHT_TAIL)
            )


def _interpolated(outcomes: Array, points: Array, costs: Array) -> Array:
    order = np.argsort(points, kind="stable")
    return np.interp(outcomes[:: 1 + len(outcomes) // 2000], points[order], costs[order])


def _outgrows_a_tail(part: Any, ambiguity: Any, costs: Array) -> bool:
    points, samples = ambiguity.points, ambiguity.data.samples
    for cutoff in ambiguity.data.cutoffs:
        seen = _interpolated(samples, points, costs)
        last = costs[np.abs(points - cutoff.outcome).argmin()] - seen.mean()
        near = costs[within(points, (samples.min(), samples.max()))]
        size = max(np.abs(seen).mean(), np.ptp(near) if near.size else 0.0)
        (halfway,) = _interpolated(np.r_[cutoff.outcome + np.median(samples)] / 2, points, costs)
        size = max(size, np.sqrt(cutoff.probability) * abs(halfway))
        if cutoff.probability * last > NEGLIGIBLE * size:
            # A hinge beyond the samples is zero on them, so only its worst case shows its size.
            size = max(size, mean_deviation(costs, ambiguity.worst_case(costs)))
        if cutoff.probability * last > NEGLIGIBLE * size > 0 and not _is_capped(part, ambiguity):
            return True
    return False


def _is_capped(part: Any, ambiguity: Any) -> bool:
    """Return whether the cost has an upper bound on the whole stated support."""
    if part.recourse:
        return False
    box = Box(*np.array(ambiguity.data.stated_support))
    return bool(Ranges(box.low, box.high)(fixed_on(part.cost, box))[1].max() < np.inf)


def _takes_a_light_tail(part: Any, side: int) -> bool:
    """Try that remedy before giving it. It may be refused, with the advice to give an end."""
    data = part.ambiguity.data
    ends: Any = [None if k == side else end for k, end in enumerate(data.stated_support)]
    with warnings.catch_warnings(), suppress(CvxdroWarning, DataError, ModelError):
        warnings.simplefilter("error", CvxdroWarning)
        warnings.simplefilter("ignore", DependenceWarning)  # a band has sorted its samples
        light = CDFBandAmbiguity(
            data.samples, support=ends, censored=data.censored, tails="light", n_points=FEW_CELLS
        )
        return not _outgrows_a_tail(part, light, part.costs(light.points))
    return False
