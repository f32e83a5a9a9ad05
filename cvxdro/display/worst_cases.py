"""Pictures of worst cases. Functions take plain arrays and return the axes they drew on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxdro.display.drawing import BAND, INK, WORST, axes_or_new, finish
from cvxdro.inputs import Array

INVISIBLE = 1e-6  # of the largest probability: a smaller one is not drawn
MOST_ARROWS, FEW_SAMPLES = 12, 60
MOST_STEMS, BINS = 200, 40
COST = "tab:green"

Masses = tuple[Array, Array]  # points, and their probabilities


def bars(ax: Any, values: Array, widths: Array, probabilities: Array, label: str) -> Any:
    ax = axes_or_new(ax)
    ax.bar(values, probabilities, 0.4 * widths, color=WORST, label="worst case")
    return finish(ax, label, "probability")


def density(ax: Any, points: Array, heights: Array, label: str) -> Any:
    ax, order = axes_or_new(ax), np.argsort(points)
    look = {"color": WORST, "lw": 2, "drawstyle": "steps-mid", "label": "worst case"}
    ax.plot(points[order], heights[order], **look)
    return finish(ax, label, "density")


def with_cost(ax: Any, points: Array, costs: Array, multiplier: float | None, kind: str) -> Any:
    """Add the cost on a second axis, and the multiplier λ that separates high costs from low."""
    right, order = ax.twinx(), np.argsort(points)
    right.plot(points[order], costs[order], color=COST, label=f"{kind} (right axis)")
    if multiplier is not None:
        right.axhline(multiplier, color=COST, ls="--", label=f"λ = {multiplier:.4g}")
        # A steep cost would flatten the place where it crosses λ.
        least = costs.min()
        if least < multiplier < least + (costs.max() - least) / 4:
            right.set_ylim(least - 0.18 * (multiplier - least), least + 4 * (multiplier - least))
    right.set_ylabel(kind, color=COST)
    right.tick_params(axis="y", colors=COST)
    ax.set_zorder(right.get_zorder() + 1)
    ax.patch.set_visible(False)
    entries = zip(ax.get_legend_handles_labels(), right.get_legend_handles_labels())
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "frameon": False}
    ax.legend(*(of_left + of_right for of_left, of_right in entries), fontsize="small", **above)
    return ax


def masses(ax: Any, worst: Masses, samples: Masses | None, labels: Sequence[str]) -> Any:
    """Draw a worst case's outcomes, beside the samples that its mass came from.

    The points have one column or two, with a label for each.
    """
    look: dict[str, Any]
    ax, (points, probabilities) = axes_or_new(ax), worst
    held = probabilities > INVISIBLE * probabilities.max()
    points, probabilities = points[held], probabilities[held]
    if len(labels) > 1:
        return finish(_in_a_plane(ax, (points, probabilities), samples), *labels)
    worst = _merged(points, probabilities)
    ax.vlines(worst[0], 0, worst[1], color=WORST, lw=2 if len(worst[0]) < 100 else 0.5)
    ax.plot(*worst, "o", color=WORST, ms=4, label="worst case")
    if samples is not None:
        before = _merged(*samples)
        few = {"marker": "o", "mfc": "none", "ms": 8}
        look = few if len(before[0]) <= FEW_SAMPLES else {"marker": "|", "alpha": 0.6}
        ax.plot(*before, ls="", color=BAND, label="samples", **look)
        if not np.isin(worst[0], before[0]).all():
            _arrows(ax, before, worst)
    ax.set_ylim(top=1.3 * ax.get_ylim()[1])  # room for the legend
    ax.axhline(0, color=INK, lw=0.6)
    return finish(ax, labels[0], "probability")


def marginal(ax: Any, worst: Masses, samples: Masses | None, label: str) -> Any:
    """Draw one column of several. Many values are put in bins, since their stems would overlap."""
    both = [each for each in (worst, samples) if each is not None]
    if max(len(np.unique(points)) for points, _ in both) <= MOST_STEMS:
        return masses(ax, worst, samples, [label])
    held = [points[weights > INVISIBLE * weights.max()] for points, weights in both]
    ax, edges = axes_or_new(ax), np.histogram_bin_edges(np.concatenate(held), BINS)
    heights = [np.histogram(points[:, 0], edges, weights=weights)[0] for points, weights in both]
    if samples is not None:
        ax.stairs(heights[1], edges, fill=True, color=BAND, alpha=0.3, label="samples")
    ax.stairs(heights[0], edges, color=WORST, lw=2, label="worst case")
    return finish(ax, label, "probability in each bin")


def _merged(points: Array, probabilities: Array) -> Masses:
    values, place = np.unique(points[:, 0], return_inverse=True)
    return values, np.bincount(place, probabilities)


def _arrows(ax: Any, before: Masses, after: Masses) -> None:
    """Show the largest moves. On a line, the cheapest transport pairs equal quantiles."""
    totals = [np.cumsum(each[1])[:-1] for each in (before, after)]
    levels = np.unique(np.concatenate([[0, 1], *totals]))
    middles, amounts = (levels[1:] + levels[:-1]) / 2, np.diff(levels)
    start, end = (
        each[0][np.searchsorted(cdf, middles)] for each, cdf in zip((before, after), totals)
    )
    work = amounts * np.abs(end - start)
    shown = [k for k in np.argsort(-work)[:MOST_ARROWS] if work[k] > work.max() / 100]
    look = {"arrowstyle": "->", "color": INK, "connectionstyle": "arc3,rad=-0.15"}
    for k in shown:
        ax.annotate("", (end[k], amounts[k] / 2), (start[k], amounts[k] / 2), arrowprops=look)
    ax.plot([], [], color=INK, marker=">", lw=1, label="where mass moved")


def _in_a_plane(ax: Any, worst: Masses, samples: Masses | None) -> Any:
    largest = max(each[1].max() for each in (worst, samples) if each is not None)
    size = 120 / largest / max(1, len(worst[1]) / 100) ** 0.5
    if samples is not None:
        look = {"edgecolors": BAND, "facecolors": "none", "label": "samples"}
        ax.scatter(*samples[0].T, size * samples[1], **look)
    label = "worst case (area is probability)"
    ax.scatter(*worst[0].T, size * worst[1], color=WORST, alpha=0.5, lw=0, label=label)
    return ax
