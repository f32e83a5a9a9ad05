"""An approximate confidence interval for a mean, which allows for skewed values."""

import numpy as np
from scipy import special

from cvxdro.inputs import Array


def standard_error(values: Array) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def mean_interval(values: Array, alpha: float) -> tuple[float, float]:
    """Return a two-sided interval for the true mean of independent values.

    Student's interval is too short on the side of a long tail: a sample that lacks the rare large
    values has a low mean and a low deviation too. Hall's transformation of the t statistic removes
    that skew, but it shortens the other side on the word of a noisy estimate. So each end is the
    farther of the two.
    """
    count, mean, error = len(values), values.mean(), standard_error(values)
    if not error:
        return float(mean), float(mean)
    skew = np.mean(((values - mean) / values.std()) ** 3) / np.sqrt(count)  # that of the mean
    student = special.stdtrit(count - 1, alpha / 2) * np.array([1, -1])
    # Hall's t + skew t² / 3 + skew² t³ / 27 + skew / 6, solved for t in a form that allows no skew.
    shifted = student - skew / 6
    root = np.cbrt(1 + skew * shifted)
    hall = 3 * shifted / (root**2 + root + 1)
    ends = mean - error * np.r_[student, hall]
    return float(ends.min()), float(ends.max())
