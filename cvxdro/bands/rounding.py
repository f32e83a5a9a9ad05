"""Rounded data: find the step, and spread each sample over its rounding cell."""

import numpy as np

from cvxdro.inputs import Array, Support


def infer_resolution(ordered: Array) -> float | None:
    """The step of the lattice that tied samples lie on, or None if no two are tied."""
    gaps = np.diff(ordered)
    tied = gaps <= 4 * np.spacing(np.abs(ordered).max())
    if not tied.any() or tied.all():
        return None
    gaps = gaps[~tied]
    # The smallest gap may span several steps when the samples are few.
    for steps in range(1, 11):
        multiples = gaps / gaps.min() * steps
        if np.all(np.abs(multiples - np.round(multiples)) < 0.01):
            return float(gaps.sum() / np.round(multiples).sum())
    return float(gaps.min())


def spread(ordered: Array, resolution: float, support: Support, seed: int) -> Array:
    low = np.maximum(ordered - resolution / 2, support[0])
    high = np.minimum(ordered + resolution / 2, support[1])
    # A stream of its own: the samples may well come from default_rng(seed) themselves.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
    return np.sort(rng.uniform(low, high))


def widen_to_cells(
    modes: tuple[float, float], sample: float, resolution: float, support: Support
) -> tuple[float, float]:
    """The range of modes, grown to the whole rounding cells at its ends."""
    low, high = (sample + resolution * np.round((end - sample) / resolution) for end in modes)
    return max(low - resolution / 2, support[0]), min(high + resolution / 2, support[1])
