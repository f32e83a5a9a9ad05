"""Every picture. Functions take plain arrays and return the matplotlib axes they drew on."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvxdro.inputs import Array
from cvxdro.inputs.columns import is_integer
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING

WIDE = 8.0  # the ratio of an axis's ends from which it is logarithmic
DEEPEST = 1e-10  # of the largest gap: the floor of a logarithmic axis
BAND, WORST, INK = "tab:blue", "tab:red", "0.15"


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which the extra cvxdro[plot] installs: pip install ".[plot]" '
            "in the checkout."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """Return the user's text, safe from being read as mathematics or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def column_label(name: object) -> str:
    """Return a column's name as the label of an axis."""
    if isinstance(name, tuple):
        return ", ".join(map(str, name))
    return f"column {name}" if is_integer(name) else str(name)


def finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.legend(fontsize="small")
    return ax


def band(
    ax: Any,
    line: Array,
    lower: Array,
    upper: Array,
    samples: Array | None,
    truth: Array | None,
    label: str,
) -> Any:
    ax = axes_or_new(ax)
    # The upper density may be infinite at the mode, so its top is cut off by the axes.
    finite = upper[np.isfinite(upper)]
    top = finite.max() if finite.size else 0.0
    if 0 < finite.size < upper.size:
        top = min(top, max(2.5 * lower.max(), 1.5 * np.percentile(finite, 75)))
    top = 1.1 * max(top, lower.max(), 0.0 if truth is None else np.max(truth)) or 3 / np.ptp(line)
    shown = np.minimum(upper, 50 * top)
    ax.fill_between(line, lower, shown, color=BAND, alpha=0.25, lw=0, label="confidence band")
    ax.plot(line, lower, line, shown, color=BAND, lw=0.8)
    if truth is not None:
        ax.plot(line, truth, color=INK, ls="--", label="true density")
    if samples is not None:
        rug = samples[:: max(1, len(samples) // 1000)]
        ax.plot(rug, np.full(len(rug), -0.02 * top), "|", color=INK, alpha=0.4, label="samples")
    ax.set_ylim(-0.045 * top, top)
    return finish(ax, label, "density")


def lattice_band(
    ax: Any,
    values: Array,
    widths: Array,
    lower: Array,
    upper: Array,
    seen: tuple[Array, Array],
    truth: Array | None,
) -> Any:
    ax = axes_or_new(ax)
    look = {"color": BAND, "alpha": 0.35, "label": "confidence band"}
    ax.bar(values, upper - lower, 0.9 * widths, lower, **look)
    ax.plot(*seen, ".", color=INK, label="share of the samples")
    if truth is not None:
        ax.plot(values, truth, "_", color=INK, ms=12, label="true probability")
    return finish(ax, "outcome", "probability")


def point_masses(ax: Any, values: Array, lower: Array, upper: Array, color: str = BAND) -> Any:
    """Draw the largest few point masses, as lines across a plot of densities."""
    for k in np.argsort(-upper)[:3]:
        size = f"{upper[k]:.2f}" if lower[k] == upper[k] else f"{lower[k]:.2f} to {upper[k]:.2f}"
        ax.axvline(values[k], color=color, ls=":", lw=2, label=f"mass at {values[k]:g}: {size}")
    ax.legend(fontsize="small")
    return ax


def band_map(
    ax: Any, mesh: Array, upper: Array, samples: Array | None, truth: Array | None, names: Any
) -> Any:
    ax = axes_or_new(ax)
    image = ax.pcolormesh(mesh[..., 0], mesh[..., 1], upper, cmap="Blues", shading="nearest")
    ax.figure.colorbar(image, ax=ax, label="upper density")
    ax.fill([], [], color=BAND, label="upper density")
    if samples is not None:
        few = samples[:: max(1, len(samples) // 1000)]
        ax.plot(few[:, 0], few[:, 1], ".", color="tab:orange", ms=3, label="samples")
    if truth is not None:
        ax.contour(
            mesh[..., 0], mesh[..., 1], truth, 5, colors=INK, linestyles="--", linewidths=0.8
        )
        ax.plot([], [], color=INK, ls="--", label="true density")
    return finish(ax, *map(column_label, names))


def figures(ax: Any, named: Mapping[str, float]) -> Any:
    """Draw a few values of the objective as bars. The last is the one that is guaranteed."""
    ax, colors = axes_or_new(ax), [BAND] * (len(named) - 1) + [WORST]
    drawn = ax.barh(list(named), list(named.values()), 0.5, color=colors)
    drawn[0].set_label("estimate")
    drawn[-1].set_label("guarantee")
    ax.bar_label(drawn, fmt="%.4g", padding=3)
    ax.margins(x=0.25, y=0.4)
    ax.invert_yaxis()
    return finish(ax, "objective", "figure")


def certificate(ax: Any, values: Array, estimate: float, bound: float, label: str) -> Any:
    ax = axes_or_new(ax)
    spread = np.ptp(values) > ROUNDING * np.abs(values).max()
    ax.hist(values, 40 if spread else 1, color=BAND, alpha=0.4, label="held-out rows")
    ax.axvline(estimate, color=INK, ls="--", label=f"estimate: {estimate:.4g}")
    ax.axvline(bound, color=WORST, label=f"{label}: {bound:.4g}")
    return finish(ax, "objective", "rows")


def two_criteria(
    ax: Any, name: str, decisions: Array, regrets: Array, worst_cases: Array, maximised: bool
) -> Any:
    """Draw the regret and the worst case against the decision, and mark the best of each."""
    ax, kind = axes_or_new(ax), "profit" if maximised else "cost"
    curves = [
        ("regret", regrets, BAND, regrets.argmin()),
        (
            f"worst-case {kind}",
            worst_cases,
            WORST,
            (-worst_cases if maximised else worst_cases).argmin(),
        ),
    ]
    for label, values, color, best in curves:
        ax.plot(decisions, values, color=color, label=f"{label}: best at {decisions[best]:.4g}")
        ax.plot(decisions[best], values[best], "o", color=color)
    return finish(ax, "decision" if re.fullmatch(r"var\d+", name) else name, kind)


def running_totals(ax: Any, periods: Array, lines: Mapping[Any, Array], measure: str) -> Any:
    """Draw each line's sum so far against the periods. A gap adds nothing."""
    ax = axes_or_new(ax)
    for label, values in lines.items():
        ax.plot(periods, np.nancumsum(values), label=literal(label))
    ax.axhline(0, color=INK, lw=0.6, ls=":")
    if periods.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return finish(ax, "period", measure)


def floor_of(gaps: Array) -> float:
    """Return where a logarithmic axis shows a gap of zero."""
    positive = gaps[(gaps > 0) & np.isfinite(gaps)]
    return max(positive.min() / 3, positive.max() * DEEPEST) if positive.size else FLOAT_NOISE


def convergence(ax: Any, runs: Mapping[str, tuple[Array, Array]]) -> Any:
    """Draw each method's gap against its seconds, with a dot at its end. Zero is the floor."""
    ax = axes_or_new(ax)
    floor = floor_of(np.concatenate([gap for _, gap in runs.values()]))
    for name, (seconds, gap) in runs.items():
        seconds, gap = seconds[~np.isnan(gap)], gap[~np.isnan(gap)]
        look = {"marker": "o", "ms": 5, "markevery": [len(gap) - 1]}
        ax.plot(seconds, np.maximum(gap, floor), label=literal(name), **look)
    ax.axhline(floor, color=INK, lw=0.6, ls=":", label="0: as good as the best run")
    ax.set_yscale("log")
    ax.set_xlim(left=0)
    return finish(ax, "seconds", "worst case, behind the best run")


def run_times(
    ax: Any, labels: Sequence[Any], build: Array, solve: Array, notes: Sequence[str]
) -> Any:
    ax, places = axes_or_new(ax), np.arange(len(labels))
    ax.barh(places, build, 0.4, color="0.7", label="build and check")
    ax.barh(places, solve, 0.4, build, color=BAND, label="solve")
    for place, note in zip(places, notes):
        ax.text(0.01, place - 0.25, literal(note), transform=ax.get_yaxis_transform(), size="small")
    ax.set_yticks(places, [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.3, -0.7)
    return finish(ax, "seconds", "run")
