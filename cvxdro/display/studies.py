"""Pictures of solver studies. Functions take plain arrays and return the axes they drew on."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from cvxdro.display.drawing import WIDE, axes_or_new, finish, floor_of, literal
from cvxdro.inputs import Array

QUARTILES = (25, 50, 75)


def _median_in_a_band(ax: Any, x: Any, quartiles: Array, label: str, **style: Any) -> None:
    (line,) = ax.plot(x, quartiles[1], label=literal(label), **style)
    if len(x) == 1:
        ax.vlines(x, quartiles[0], quartiles[2], color=line.get_color(), alpha=0.4, lw=4)
    ax.fill_between(x, quartiles[0], quartiles[2], color=line.get_color(), alpha=0.18, lw=0)


def scaling(ax: Any, lines: Mapping[str, Sequence[tuple[Any, Array]]], x: str, y: str) -> Any:
    """Draw each line's values against a setting."""
    ax, points = axes_or_new(ax), [point for line in lines.values() for point in line]
    numeric = all(isinstance(place, Real) for place, _ in points)
    values = np.concatenate([results for _, results in points])
    logarithmic = not np.any(values < 0)
    floor = floor_of(values) if logarithmic else -np.inf
    for label, line in lines.items():
        line = sorted(line, key=lambda point: point[0]) if numeric else line
        each = [
            np.percentile(results, QUARTILES) if results.size else [np.nan] * 3
            for _, results in line
        ]
        places = [place if numeric else literal(place) for place, _ in line]
        _median_in_a_band(ax, places, np.maximum(np.array(each), floor).T, label, marker="o", ms=4)
    every = [place for place, _ in points]
    if numeric and 0 < WIDE * min(every) <= max(every):
        ax.set_xscale("log")
    ax.set_yscale("log" if logarithmic else "linear")
    return finish(ax, x, f"{y} (median and quartiles)")


def quartile_curves(ax: Any, lines: Mapping[str, Sequence[tuple[Array, Array]]], x: str) -> Any:
    """Draw each line's excess as its runs go on. A run that has ended keeps its last value."""
    ax = axes_or_new(ax)
    floor = floor_of(np.concatenate([excess for runs in lines.values() for _, excess in runs]))
    for label, runs in lines.items():
        start = np.median([moments[0] for moments, _ in runs])
        end = np.median([moments[-1] for moments, _ in runs])
        grid = np.unique(np.clip(np.concatenate([moments for moments, _ in runs]), start, end))
        latest = [
            curve[np.maximum(np.searchsorted(at, grid, "right") - 1, 0)] for at, curve in runs
        ]
        quartiles = np.maximum(np.percentile(latest, QUARTILES, axis=0), floor)
        _median_in_a_band(ax, grid, quartiles, label, marker="o", ms=5, markevery=[len(grid) - 1])
    ax.set_yscale("log")
    ax.set_xscale("log" if x == "seconds" else "symlog")
    if x != "seconds":
        ax.set_xlim(left=0)
    return finish(ax, x, "excess (median and quartiles)")


def profile(ax: Any, ratios: Mapping[str, Array], column: str) -> Any:
    """Draw the share of the problems that each method solved within a factor of the best."""
    ax, every = axes_or_new(ax), np.concatenate(list(ratios.values()))
    factors = np.unique(np.r_[1.0, every[np.isfinite(every)]])
    factors = np.r_[factors, 1.3 * factors[-1]]
    for label, method_ratios in ratios.items():
        shares = (method_ratios <= factors[:, None]).mean(axis=1)
        ax.plot(factors, shares, drawstyle="steps-post", label=literal(label))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_ylim(-0.03, 1.03)
    return finish(ax, f"{column}, as a multiple of the best method's", "share of problems solved")
