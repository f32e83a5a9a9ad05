"""Counts and rounded data: the values that an outcome can take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxdro.errors import DataError
from cvxdro.inputs import Array, Support, as_positive
from cvxdro.tolerances import NUDGE

FLOAT32_ERROR = 1.2e-7  # relative
FLOAT64_ERROR = 1e-15  # relative, after a few operations
FINEST = 1e-6  # of the samples' range; anything finer is continuous


@dataclass(frozen=True, eq=False)
class Lattice:
    """The values origin + k step. Those in `seen` keep the very floats that were recorded.

    A step that was only inferred must not narrow the stated support. So each end in `kept_ends`
    that lies between two values stands in for the value beyond it.
    """

    origin: float
    step: float
    seen: Array
    inferred: bool = False
    kept_ends: Support = (-np.inf, np.inf)

    def index(self, values: Any) -> Any:
        """Return each value's k, which is whole if the value is on the lattice."""
        exact = (np.asarray(values) - self.origin) / self.step
        with np.errstate(invalid="ignore"):
            near = np.abs(exact - np.round(exact)) <= _slack(self.seen, self.step)
        index = np.where(near, np.round(exact), exact)
        index = np.where(np.equal(values, self.kept_ends[0]), np.floor(index), index)
        return np.where(np.equal(values, self.kept_ends[1]), np.ceil(index), index)

    def holds(self, values: Array) -> Array:
        return self.index(values) % 1 == 0

    def ends(self, support: Support) -> tuple[float, float]:
        """Return the first and the last k inside the support."""
        return float(np.ceil(self.index(support[0]))), float(np.floor(self.index(support[1])))

    def values(self, indices: Array) -> Array:
        values = self.origin + self.step * indices
        for decimals in range(16):  # 3 * 0.1 is not 0.3, and a cost may compare them
            if all(round(number, decimals) == number for number in (self.origin, self.step)):
                values = np.round(values, decimals)
                break
        known = self.index(self.seen)
        at = np.minimum(np.searchsorted(known, indices), len(known) - 1)
        return np.clip(np.where(known[at] == indices, self.seen[at], values), *self.kept_ends) + 0.0

    @property
    def assumption(self) -> str:
        plain = replace(self, kept_ends=(-np.inf, np.inf))
        off = [end for end in self.kept_ends if np.isfinite(end) and not plain.holds(np.array(end))]
        ends = ", or lies at an end of the support" if off else ""
        shift = "" if plain.holds(np.zeros(1))[0] else f" from {self.origin:.10g}"
        source = ", as the samples suggest" * self.inferred
        return f"the outcome moves in steps of {self.step:.10g}{shift}{source}{ends}"


def tally(ordered: Array) -> tuple[Array, Array]:
    """Return the distinct values and their counts. Values a rounding error apart are one."""
    tied = np.diff(ordered) <= 4 * np.spacing(np.abs(ordered[1:]))
    starts = np.flatnonzero(np.r_[True, ~tied])[: len(ordered)]
    return ordered[starts], np.diff(np.r_[starts, len(ordered)])


def lattice_of(values: Array, tied: bool, resolution: Any, support: Support) -> Lattice | None:
    """Return the lattice of these distinct values, or None if they are continuous.

    With no `resolution`, only ties are a sign of a lattice.
    """
    if resolution is None:
        step = _inferred_step(values, support) if tied else None
    else:
        step = as_positive(resolution, "resolution")
    if step is None:
        return None
    seen = values if values.size else np.zeros(1)
    lattice = Lattice(0.0, step, seen, resolution is None)
    # An origin among the samples keeps k small, and allows for a shifted lattice.
    middle = float(seen[len(seen) // 2])
    if lattice.holds(np.array(middle)):
        middle = float(f"{step * lattice.index(middle):.15g}")
    lattice = Lattice(middle, step, seen, resolution is None)
    off = values[~lattice.holds(values)]
    if off.size and resolution is not None:
        raise DataError(
            f"resolution={step:g} does not fit the samples: {off[0]:.10g} and {middle:.10g} are no "
            "whole number of steps apart. Round the samples to it, or leave resolution out."
        )
    if off.size or step < FINEST * np.ptp(seen):
        return None
    return replace(lattice, kept_ends=support) if lattice.inferred else lattice


def _inferred_step(values: Array, support: Support) -> float | None:
    step = common_step(values)
    last_place = step is not None and np.isclose(np.log10(step), np.round(np.log10(step)))
    if len(values) > 3 or (len(values) == 3 and last_place and step is not None and step < 1):
        return step
    # So few values do not rule out those between them. Whole numbers are taken for counts.
    ends = np.array([end for end in support if np.isfinite(end)])
    counts = np.all(values % 1 == 0) and np.all(ends % 0.5 == 0)
    return 1.0 if counts and np.floor(support[1]) > np.ceil(support[0]) else None


def common_step(values: Array) -> float | None:
    """Return the longest step that leads from each of these sorted values to the next."""
    if len(values) < 2:
        return None
    span, gaps = np.ptp(values), np.diff(values)
    for decimals in -int(np.floor(np.log10(span))) + np.arange(8):
        scaled = values * 10.0**decimals
        if _whole(scaled, _slack(values, 10.0**-decimals)):
            steps = np.gcd.reduce(np.diff(np.round(scaled)).astype(np.int64))
            if steps:
                return float(f"{steps}e{-decimals}")
    # The smallest gap may span several steps when the samples are few.
    for steps in range(1, 11):
        step = span / np.round(gaps / gaps.min() * steps).sum()
        if step >= FINEST * span and _whole((values - values[0]) / step, _slack(values, step)):
            return float(step)
    return None


def _whole(numbers: Array, slack: float) -> bool:
    return slack < 0.1 and bool(np.all(np.abs(numbers - np.round(numbers)) <= slack))


def _slack(values: Array, step: float) -> float:
    """Return the rounding error of these values, in steps.

    They may once have been 32-bit floats.
    """
    with np.errstate(over="ignore"):
        short = np.all(values.astype(np.float32) == values) and np.any(values % 0.125)
    error = np.abs(values).max() * (FLOAT32_ERROR if short else FLOAT64_ERROR)
    return float(np.clip(error / step, NUDGE, 0.1))
