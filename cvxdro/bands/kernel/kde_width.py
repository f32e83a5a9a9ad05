"""The bandwidth and the half-width delta of a kernel band."""

import numpy as np

from cvxdro.bands.kernel.kernels import Kernel, KernelSum, log_ball_volume
from cvxdro.errors import DataError
from cvxdro.inputs import Array

RESAMPLES = 500


def rule_of_thumb(samples: Array, kernel: Kernel) -> Array:
    """Return Silverman's bandwidth for each column, converted to this kernel's spread."""
    n, m = samples.shape
    deviation = samples.std(axis=0, ddof=1)
    robust = np.ptp(np.percentile(samples, [25, 75], axis=0), axis=0) / 1.349
    spread = np.where(robust > 0, np.minimum(deviation, robust), deviation)
    return spread * (4 / ((m + 2) * n)) ** (1 / (m + 4)) / kernel.deviation(m)


def theory_bandwidth(n: int, m: int, alpha: float, exponent: float) -> float:
    return float((np.log(n / alpha) / n) ** (1 / (2 * exponent + m)))


def theory_log_constants(
    kernel: Kernel, m: int, holder: tuple[float, float], max_density: float
) -> tuple[float, float]:
    """Return the logarithms of C1 and C2 in Jiang's (2017) bound.

    C1 is the larger of the published constant and the direct bound on the bias.
    """
    constant, exponent = holder
    peak, ball = kernel.log_peak(m), log_ball_volume(m)
    published = kernel.log_moment(m + exponent)
    direct = np.log(m) + kernel.log_moment(m + exponent - 1)
    bias = ball + np.log(constant) + peak + max(published, direct)
    tail = np.logaddexp(peak + kernel.log_moment(m / 2), 0.0)
    noise = np.log(8 * m) + (ball + np.log(max_density)) / 2 + tail
    return bias, np.logaddexp(noise, np.log(64 * m**2) + peak)


def theory_log_delta(
    constants: tuple[float, float], n: int, m: int, bandwidth: float, alpha: float, exponent: float
) -> float:
    log_ratio = np.log(np.log(n / alpha) / n) - m * np.log(bandwidth)
    if log_ratio >= 0:
        least = (np.log(n / alpha) / n) ** (1 / m)
        raise DataError(
            f'delta="theory" holds only for a bandwidth above {least:.3g} with {n} samples, '
            f'got {bandwidth:.3g}. Raise bandwidth, or use delta="bootstrap".'
        )
    return np.logaddexp(constants[0] + exponent * np.log(bandwidth), constants[1] + log_ratio / 2)


def bootstrap_deviation(
    total: KernelSum, probes: Array, alpha: float, rng: np.random.Generator
) -> float:
    """Return the 1 - alpha quantile of the largest change in the kernel sum under resampling."""
    n = len(total.centres)
    if alpha * RESAMPLES < 1:
        raise DataError(
            f"alpha={alpha:g} is beyond what {RESAMPLES} bootstrap resamples can resolve. "
            f"Use alpha >= {1 / RESAMPLES:g}, or give delta yourself."
        )
    changes = np.empty((n, RESAMPLES), dtype=np.float32)
    for column in range(RESAMPLES):
        changes[:, column] = np.bincount(rng.integers(n, size=n), minlength=n) - 1
    largest = np.zeros(RESAMPLES)
    for chunk in total.chunks(probes):
        unit = max(chunk.max(), 1.0)  # the images in many columns can add up to more than a float32
        change = np.abs((chunk / unit).astype(np.float32) @ changes).max(axis=0)
        largest = np.maximum(largest, unit * change.astype(float))
    return float(np.quantile(largest, 1 - alpha, method="higher"))
