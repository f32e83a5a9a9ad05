"""The outcome of a backtest: its costs, its bounds, and what they cover."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from cvxdro.certificates.held_out.row_costs import ABOVE_BOUND
from cvxdro.decisions.policies.choice import stacked
from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.display.text import as_html
from cvxdro.errors import DataError, ModelError
from cvxdro.experiments.backtests.scoring import Entry
from cvxdro.experiments.backtests.summary import Summary
from cvxdro.inputs import Array
from cvxdro.inputs.timeline import Timeline


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The outcome of `backtest`. It prints as a table and a few plain sentences.

    Each array has an entry for every row from `start` on, by time and then by series.

    Attributes
    ----------
    costs : dict
        Each policy's cost in each row. A profit is negated, and a row that failed is NaN.
    decisions : dict
        For each policy, each variable's values by name.
    states : dict
        For each policy, the state in which each row was decided. It is empty without a state.
    periods : array
        Each row's time on the local clock, or else its position.
    series : array
        Each row's series, or None without `by`.
    summary : table
        For each `policy`: the `mean` cost of a row, the model's own `objective` over the rows, a
        `bound` on it, the `saving` in it against the first policy, and the `least_saving`.
        `violation` is the largest `excess` of a constraint that was not met, and `feasible` says
        that there is none. An entry that does not apply is None.
    constraints : table
        For each worst-case constraint, and each of `subject_to`: the `excess` over its limit in the
        mean, CVaR or maximum of the rows, the share of rows `over` it, and whether it was `met`. A
        probability also has the `share` of rows in which its event held, and a `bound`. An atom's
        domain or a second stage is listed only if it failed. With several series, the `excess` is
        that of the `worst_series`, and `series_broken` counts those that did not meet it.
    failures : table
        `policy`, `period` and `reason`, and `series` if there are several.
    alpha : float
        All the bounds hold together with probability 1 − `alpha`.

    See Also
    --------
    backtest : Makes it.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable()
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> result = dro.backtest(dro.Policy(median, window=1), [1, 3, 2], start=1)
    >>> round(result.summary[0]["mean"], 4)
    1.5
    """

    costs: dict[Any, Array]
    decisions: dict[Any, dict[str, Array]]
    summary: Table
    constraints: Table
    failures: Table
    periods: Array
    alpha: float
    _sentences: Sequence[str] = ()
    states: dict[Any, Array] = field(default_factory=dict)
    series: Any = None

    def plot(self, ax: Any = None) -> Any:
        """Draw on `ax` the savings against the first policy as they add up, and return it."""
        first, *others = self.costs
        lines = {label: self.costs[first] - self.costs[label] for label in others}
        measure = f"total cost saved against {first}" if others else "total cost"
        broken = {row["policy"] for row in self.summary if row["feasible"] is False}
        marked = {
            f"{label} (breaks a constraint)" if label in broken else label: values
            for label, values in (lines or self.costs).items()
        }
        return drawing.running_totals(ax, self.periods, marked, measure)

    def _tables(self) -> list[Table]:
        return [table for table in (self.summary, self.constraints) if table]

    def __repr__(self) -> str:
        return "\n\n".join([*map(repr, self._tables()), " ".join(self._sentences)])

    def _repr_html_(self) -> str:
        tables = "".join(table._repr_html_() for table in self._tables())
        return f"{tables}<p>{as_html(' '.join(self._sentences))}</p>"


def summarised(
    entries: Mapping[Any, Sequence[Entry | None]],
    timeline: Timeline,
    rows: Array,
    alpha: float,
    max_cost: float | None,
) -> Backtest:
    """Return the result for these rows of the timeline. An entry is None if it was not finished."""
    periods = timeline.period[rows]
    when, series = timeline.times.labels[periods], _array(timeline.names)[timeline.series[rows]]
    unbroken = {label: _whole_periods(history, periods) for label, history in entries.items()}
    for label, history in unbroken.items():
        _require_below_highest(
            label, history, next(iter(unbroken.values())), timeline, rows, max_cost
        )
    summary = Summary(unbroken, periods, series.tolist(), alpha)
    failures = Table(
        {"policy": label, "period": time}
        | ({} if name is None else {"series": name})
        | {"reason": entry.failure or entry.failed_transition}
        for label, history in entries.items()
        for time, name, entry in zip(when, series, history)
        if entry and (entry.failure or entry.failed_transition)
    )
    if failures:
        summary.sentences.append(
            f"{len(failures):,} period(s) failed; see `failures`. A policy's mean and bound leave "
            "out the rows with no decision, and a saving leaves out those of either policy."
        )
    states = {k: [entry and entry.state for entry in history] for k, history in entries.items()}
    return Backtest(
        {k: np.array([e.cost if e else np.nan for e in history]) for k, history in entries.items()},
        {k: stacked([e.values if e else None for e in history]) for k, history in entries.items()},
        summary.policies,
        summary.constraints,
        failures,
        when,
        alpha,
        summary.sentences,
        {k: _array(path) for k, path in states.items() if any(each is not None for each in path)},
        series,
    )


def _array(values: Sequence[Any]) -> Array:
    """Return numbers, or arrays of one shape, as one array, and anything else as objects."""
    known = [each for each in values if each is not None]
    numeric = Real | np.ndarray
    shapes = {getattr(each, "shape", ()) if isinstance(each, numeric) else None for each in known}
    if len(shapes) != 1 or None in shapes:
        return np.fromiter(values, dtype=object, count=len(values))
    gap = np.full(np.shape(known[0]), np.nan)
    return np.array([gap if each is None else each for each in values])


def _whole_periods(entries: Sequence[Entry | None], periods: Array) -> list[Entry]:
    """A bound holds wherever a run stops, but not on periods that are picked here and there."""
    stop = next((period for period, entry in zip(periods, entries) if entry is None), np.inf)
    return [entry for period, entry in zip(periods, entries) if entry and period < stop]


def _require_below_highest(
    label: Any,
    entries: list[Entry],
    base: list[Entry],
    timeline: Timeline,
    rows: Array,
    max_cost: float | None,
) -> None:
    size = max((abs(entry.cost) for entry in entries if np.isfinite(entry.cost)), default=0.0)
    for row, entry, other in zip(rows, entries, base):
        highest = np.fmin(entry.highest, other.stake + entry.highest_extra)
        if entry.cost == np.inf:  # the decision was infeasible on this row, and gets no bound
            continue
        above = max_cost is not None and entry.cost > max_cost + ABOVE_BOUND * size
        if not above and not entry.stake > highest + ABOVE_BOUND * max(size, abs(highest)):
            continue
        when = timeline.when(timeline.period[row])
        found = f"The policy {label!r} costs {entry.cost:g} in period {when}"
        if above:
            raise DataError(
                f"{found}, which is above max_cost={max_cost:g}. Pass the most that any row can "
                "cost."
            )
        raise ModelError(
            f"{found}, but its highest cost was worked out as {highest:g}. That is a fault in "
            "cvxdro: please report it."
        )
