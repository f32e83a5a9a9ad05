"""Place probability on the points of highest cost first."""

import numpy as np

from cvxdro.inputs import Array

SORT_ALL_BELOW = 8000


def fill_from_highest_cost(costs: Array, room: Array, total: float) -> Array:
    """Place `total` on the points of highest cost, at most `room` on each.

    Only the points near the cost at which the mass runs out need sorting, and a thin sample of
    a large array shows roughly where that is.
    """
    if len(costs) <= SORT_ALL_BELOW:
        return _fill_by_sorting(costs, room, total)
    stride = int(np.sqrt(len(costs)) / 8) | 1
    order = np.argsort(costs[::stride])[::-1]
    levels = np.concatenate([[np.inf], costs[::stride][order], [-np.inf]])
    rank = int(np.searchsorted(stride * np.cumsum(room[::stride][order]), total))
    for margin in (8 + 4 * int(np.sqrt(rank)), len(levels) // 8):
        high, low = levels[np.clip([rank - margin, rank + margin], 0, len(levels) - 1)]
        placed = room * (costs > high)
        near, left = np.flatnonzero((costs >= low) & (costs <= high)), total - placed.sum()
        if 0 <= left <= room[near].sum():
            placed[near] = _fill_by_sorting(costs[near], room[near], left)
            return placed
    return _fill_by_sorting(costs, room, total)


def _fill_by_sorting(costs: Array, room: Array, total: float) -> Array:
    order = np.argsort(costs)[::-1]
    ordered = room[order]
    before = np.cumsum(ordered) - ordered
    placed = np.empty(len(costs))
    placed[order] = np.clip(total - before, 0.0, ordered)
    return placed


def tail_weights(costs: Array, probabilities: Array, level: float | Array) -> Array:
    """Return the weights whose product with the costs is their CVaR."""
    return fill_from_highest_cost(costs, probabilities / (1 - level), 1.0)
