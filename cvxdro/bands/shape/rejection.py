"""When no density fits: which assumption the data reject, and what would fit."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxdro.bands.column.lattice import common_step
from cvxdro.bands.column.summary import CLIP, ColumnSummary
from cvxdro.bands.step_densities import StepDensities
from cvxdro.errors import CvxdroWarning, DataError

HEAVY_TAIL = (
    'tails="light": a tail is heavier than an exponential one. Give support finite ends, and '
    f"leave tails out. {CLIP}"
)


def diagnosis(
    stated: StepDensities, column: ColumnSummary, mode_text: str, fits_with: Callable[..., bool]
) -> str:
    """Return which assumption the data reject, and what would fit, as a sentence.

    `fits_with` tells whether something fits once some arguments are changed.
    """
    uncapped, line = replace(stated, cap=np.inf), column.line
    if uncapped.splits:
        return (
            f"max_density={stated.cap / line.scale:g}. The least cap that fits is "
            f"{1.001 * stated.least_cap() / line.scale:.4g}: raise max_density or leave it out."
        )
    if replace(uncapped, known=replace(stated.known, hazards=(None, None))).splits:
        return HEAVY_TAIL
    for anywhere in (replace(each, modes=stated.known.ends) for each in (stated, uncapped)):
        if anywhere.splits:
            ends = np.clip(line.outcome(np.array(anywhere.mode_range)), *column.support)
            cap_too = "" if anywhere.cap == stated.cap else ", and leave out max_density"
            return (
                f"mode={mode_text}. The modes that fit lie in {show_range(*ends)}: pass that "
                f"range or mode=None{cap_too}.{_remedy(column, fits_with)}"
            )
    return (
        f"unimodality: no single mode fits them.{_remedy(column, fits_with)} CDFBandAmbiguity "
        "assumes no shape; nor does KDEBand, whose guarantee is asymptotic."
    )


def _remedy(column: ColumnSummary, fits_with: Callable[..., bool]) -> str:
    """Return advice: a coarser step, or which values to take as point masses."""
    lattice = column.line.lattice
    if lattice is None:
        return ""
    index, counts = lattice.index(column.values), column.counts
    touching = np.diff(index) == 1
    beside = np.maximum(np.r_[0, counts[:-1] * touching], np.r_[counts[1:] * touching, 0])
    standing = column.values[np.argsort((beside - counts) / np.sqrt(counts + beside))]
    named = column.line.point_masses
    spikes = standing[~np.isin(standing, named)][:3]
    options: list[tuple[str, object]] = []
    if (step := common_step(column.values) or 0.0) > 1.5 * lattice.step:
        options.append(("resolution", step))
    for count in range(1, len(spikes) + 1):
        values = np.union1d(named, spikes[:count]).tolist()
        options.append(("point_masses", [int(v) if v.is_integer() else v for v in values]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CvxdroWarning)
        for name, value in options:
            try:
                if fits_with(**{name: value}):
                    return f" They fit with {name}={value}, if that is true of the outcome."
            except DataError:
                continue
    return ""


def show_range(low: float, high: float) -> str:
    if low == high:
        return f"{low:.10g}"
    digits = 4 + int(np.log10(max(1.0, np.nan_to_num(max(abs(low), abs(high)) / (high - low)))))
    return f"({low:.{digits}g}, {high:.{digits}g})"
