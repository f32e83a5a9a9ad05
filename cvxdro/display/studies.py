"""Pictures of studies. Functions take plain arrays and return the axes they drew on."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cvxdro.display.drawing import INK, WIDE, WORST, axes_or_new, finish, floor_of, literal
from cvxdro.errors import shorten
from cvxdro.inputs import Array

QUARTILES = (25, 50, 75)
MARKERS = "os^Dv<>PX*"


def _median_in_a_band(ax: Any, x: Any, quartiles: Array, label: str, **style: Any) -> None:
    (line,) = ax.plot(x, quartiles[1], label=literal(label), **style)
    if len(x) == 1:
        ax.vlines(x, quartiles[0], quartiles[2], color=line.get_color(), alpha=0.4, lw=4)
    ax.fill_between(x, quartiles[0], quartiles[2], color=line.get_color(), alpha=0.18, lw=0)


def scaling(ax: Any, lines: Mapping[str, Sequence[tuple[Any, Array]]], x: str, y: str) -> Any:
    """Draw each line's values against a setting."""
    ax, points = axes_or_new(ax), [point for line in lines.values() for point in line]
    numeric = all(isinstance(place, Real) for place, _ in points)
    floor = _floor(ax, np.concatenate([_quartiles(results) for _, results in points]))
    for label, line in lines.items():
        line = sorted(line, key=lambda point: point[0]) if numeric else line
        each = [_quartiles(results) for _, results in line]
        places = [place if numeric else literal(place) for place, _ in line]
        _median_in_a_band(ax, places, np.maximum(np.array(each), floor).T, label, marker="o", ms=4)
    every = [place for place, _ in points]
    if numeric and 0 < WIDE * min(every) <= max(every):
        ax.set_xscale("log")
    return finish(ax, x, f"{y} (median and quartiles)")


def _quartiles(values: Array) -> Array:
    return np.percentile(values, QUARTILES) if values.size else np.full(3, np.nan)


def _floor(ax: Any, values: Array) -> float:
    """Make the vertical axis logarithmic if the values allow it, and return where it shows zero."""
    if np.any(values < 0) or not np.any(values > 0):
        return -np.inf
    ax.set_yscale("log")
    floor = floor_of(values)
    if np.any(values < floor):
        across, dotted = ax.get_yaxis_transform(), {"arrowstyle": "-", "ls": ":", "color": INK}
        look = {"size": "small", "va": "center", "arrowprops": dotted, "annotation_clip": True}
        ax.annotate("0", (1, floor), (0.01, floor), across, **look)
    return floor


def _effort_axis(ax: Any, name: str) -> None:
    """Make the horizontal axis logarithmic, with labels that do not run into each other."""
    from matplotlib import ticker

    if name != "seconds":  # a count may be zero
        ax.set_xscale("symlog")
        ax.set_xlim(left=0)
        return
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


class Runs(NamedTuple):
    """One method's runs on one setting."""

    setting: str
    x: Array
    y: Array
    failures: int  # further runs, which have no figures


def tradeoff(ax: Any, lines: Mapping[str, Sequence[Runs]], x: str, y: str) -> Any:
    """Draw a line for each method through its settings, each with its runs' x and y."""
    ax, points = axes_or_new(ax), [point for line in lines.values() for point in line]
    floor = _floor(ax, np.concatenate([_quartiles(runs.y) for runs in points]))
    markers = dict(zip(dict.fromkeys(runs.setting for runs in points), cycle(MARKERS)))
    for label, line in lines.items():
        across = np.array([_quartiles(runs.x) for runs in line]).T
        up = np.maximum([_quartiles(runs.y) for runs in line], floor).T
        color = ax.plot(across[1], up[1], label=literal(label))[0].get_color()
        ax.hlines(up[1], across[0], across[2], color=color, alpha=0.3)
        ax.vlines(across[1], up[0], up[2], color=color, alpha=0.3)
        for runs, *place in zip(line, across[1], up[1]):
            ax.scatter(*place, marker=markers[runs.setting], color=color, zorder=3)
            if runs.failures and len(runs.x):
                note = f" {runs.failures} of {runs.failures + len(runs.x)} failed"
                ax.annotate(note, place, color=color, fontsize="small", va="bottom")
    if 1 < len(markers) <= len(MARKERS):
        for setting, marker in markers.items():
            ax.scatter([], [], marker=marker, color="0.5", label=literal(setting))
    _effort_axis(ax, x)
    return finish(ax, f"{x} (median and quartiles)", f"{y} (median and quartiles)")


def quartile_curves(
    ax: Any,
    lines: Mapping[tuple[str, str], Sequence[tuple[Array, Array]]],
    methods: Sequence[str],
    x: str,
) -> Any:
    """Draw each line's excess as its runs go on. A run that has ended keeps its last value.

    A line is known by its method and its setting. It ends at the median of its runs' ends, with the
    quartiles of their last values. `methods` gives the order of the colours.
    """
    ax = axes_or_new(ax)
    floor = _floor(ax, np.concatenate([excess for runs in lines.values() for _, excess in runs]))
    settings = list(dict.fromkeys(setting for _, setting in lines))
    for (method, setting), runs in lines.items():
        start = np.median([moments[0] for moments, _ in runs])
        end = np.median([moments[-1] for moments, _ in runs])
        grid = np.unique(np.clip(np.concatenate([moments for moments, _ in runs]), start, end))
        latest = np.array(
            [curve[np.maximum(np.searchsorted(at, grid, "right") - 1, 0)] for at, curve in runs]
        )
        latest[:, -1] = [curve[-1] for _, curve in runs]
        quartiles = np.maximum(np.percentile(latest, QUARTILES, axis=0), floor)
        look = {"marker": MARKERS[settings.index(setting) % len(MARKERS)], "ms": 5}
        if len(methods) > 1:
            look["color"] = f"C{methods.index(method)}"
        label = f"{method}, {setting}" if setting else method
        _median_in_a_band(ax, grid, quartiles, label, markevery=[len(grid) - 1], **look)
    _effort_axis(ax, x)
    return finish(ax, x, "excess (median and quartiles)")


def profile(ax: Any, ratios: Mapping[str, Array], column: str, solved: str) -> Any:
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
    return finish(
        ax, f"{column}, as a multiple of the best method's", f"share of problems {solved}"
    )


class Point(NamedTuple):
    """A figure at one value of a setting, with a range around it that may be NaN."""

    place: Any
    value: float
    low: float
    high: float
    remark: str = ""


def _along_a_setting(
    ax: Any, lines: Mapping[str, Sequence[Point]]
) -> tuple[dict[str, tuple[list[Any], Array]], Callable[[Any], Any]]:
    """Set the horizontal axis up. Return each line's places and figures, and what makes a place."""
    places = [point.place for line in lines.values() for point in line]
    numeric = all(isinstance(place, Real) and np.isfinite(float(place)) for place in places)
    placed: Callable[[Any], Any] = float if numeric else lambda place: literal(shorten(place, 30))
    found = {}
    for label, line in lines.items():
        line = sorted(line, key=lambda point: point.place) if numeric else line
        figures = np.array([point[1:4] for point in line], dtype=float).T
        figures[~np.isfinite(figures)] = np.nan
        found[literal(label)] = [placed(point.place) for point in line], figures
    grid = np.unique(np.array(places if numeric else [], dtype=float))
    positive = grid[grid > 0]
    gaps = np.diff(positive)
    if len(gaps) > 1 and positive[-1] >= WIDE * positive[0] and gaps[-1] > 2 * gaps[0]:
        # A logarithmic grid often has a zero too.
        near_zero = {"value": "symlog", "linthresh": positive[0], "linscale": 0.5}
        ax.set_xscale(**{"value": "log"} if grid[0] > 0 else near_zero)
        if len(grid) <= len(MARKERS):
            _tick_at(ax, grid)
    return found, placed


def _tick_at(ax: Any, places: Array) -> None:
    ax.set_xticks(places, [f"{place:.3g}" if place < 1000 else f"{place:g}" for place in places])
    ax.set_xticks([], minor=True)


def tuning(
    ax: Any,
    name: str,
    lines: Mapping[str, Sequence[Point]],
    unreliable: Sequence[Point],
    best: tuple[Any, float],
) -> Any:
    ax = axes_or_new(ax)
    curves, placed = _along_a_setting(ax, lines)
    for label, (places, (scores, low, high)) in curves.items():
        (line,) = ax.plot(places, scores, "o-", ms=4, label=label)
        ax.vlines(places, low, high, color=line.get_color(), alpha=0.4)
    if unreliable:
        crosses = [placed(point.place) for point in unreliable], [p.value for p in unreliable]
        ax.plot(*crosses, "x", color=WORST, ms=10, label="breaks a constraint too often")
    ax.plot(placed(best[0]), best[1], "*", color=INK, ms=14, label="chosen")
    return finish(ax, name, "held-out score")


def trials(ax: Any, lines: Mapping[str, Sequence[Point]], x: str, y: str, is_a_share: bool) -> Any:
    """Draw each line's figures against a setting, in the bands of their ranges."""
    ax = axes_or_new(ax)
    curves, placed = _along_a_setting(ax, lines)
    for label, (places, (values, low, high)) in curves.items():
        (line,) = ax.plot(places, values, "o-", ms=4, label=label)
        ax.fill_between(places, low, high, color=line.get_color(), alpha=0.15, lw=0)
    for point in (point for line in lines.values() for point in line if point.remark):
        _remark_on(ax, placed(point.place), point)
    if x == "n":
        ax.set_xscale("log")
        _tick_at(ax, np.unique(np.concatenate([places for places, _ in curves.values()])))
    if is_a_share:
        ax.set_ylim(-0.03, 1.03)
        failed = any(point.remark for line in lines.values() for point in line)
        y = f"{y} (share of the trials{' with a decision' * failed})"
    y = "test cost (mean; 20th to 80th percentile)" if y == "test_cost" else y
    return finish(ax, "samples" if x == "n" else x, y)


def _remark_on(ax: Any, place: Any, point: Point) -> None:
    """Write the remark above its point. A point with no figure gets a cross at the foot."""
    where, frame = (place, point.value), ax.transData
    if not np.isfinite(point.value):
        where, frame = (place, 0.02), ax.get_xaxis_transform()
        ax.plot(*([each] for each in where), "x", color="gray", transform=frame)
    above = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
    ax.annotate(point.remark, where, xycoords=frame, fontsize="small", **above)
