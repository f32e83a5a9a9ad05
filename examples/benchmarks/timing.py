"""Time two ways to the same answer."""

import time

import numpy as np

from cvxdro.bands import rank_intervals
from cvxdro.bands.column.budget import budget_family


def race(ours, theirs, *, agree_to, repeats=5):
    """The best time of each. They take turns, so that a slow spell hits both.

    `agree_to` is None for two different models.
    """
    seconds, answers = [np.inf, np.inf], [None, None]
    for _ in range(repeats):
        for side, function in enumerate((ours, theirs)):
            rank_intervals.classic_family.cache_clear()
            rank_intervals.multiscale_family.cache_clear()
            budget_family.cache_clear()
            start = time.perf_counter()
            answers[side] = function()
            seconds[side] = min(seconds[side], time.perf_counter() - start)
    if agree_to is not None:
        np.testing.assert_allclose(*answers, rtol=0, atol=agree_to * np.abs(answers[1]).max())
    return seconds
