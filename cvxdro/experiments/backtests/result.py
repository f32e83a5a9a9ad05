"""The outcome of a backtest: its costs, its bounds, and what they cover."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from cvxdro.certificates.held_out.row_costs import ABOVE_BOUND
from cvxdro.decisions.policies.choice import stacked
from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, ModelError
from cvxdro.experiments.backtests.betting import upper_bound
from cvxdro.experiments.backtests.periods import Period
from cvxdro.inputs import Array
from cvxdro.numerics.filling import tail_weights
from cvxdro.tolerances import SOLVER_NOISE

NO_HIGHEST = "no highest cost on the support can be worked out. Close the support, or pass max_cost"


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The outcome of `backtest`. It prints as a table and a few plain sentences.

    Attributes
    ----------
    costs : dict
        Each policy's cost in each period. A profit is negated, and a failed period is NaN.
    decisions : dict
        For each policy, each variable's values by name.
    summary : table
        `policy`, `mean`, `bound`, `saving` and `least_saving`. An entry that does not apply is
        None. All bounds hold together with probability 1 - `alpha`.
    constraints : table
        For each worst-case constraint: the `excess` over its limit in the mean, CVaR or maximum of
        the periods, the share of periods `over` it, and whether it was `met`. It is no bound.
    failures : table
        `policy`, `period` and `reason`.
    periods : array
        The periods' dates, or else their rows.
    """

    costs: dict[Any, Array]
    decisions: dict[Any, dict[str, Array]]
    summary: Table
    constraints: Table
    failures: Table
    periods: Array
    alpha: float
    _sentences: Sequence[str] = ()

    def plot(self, ax: Any = None) -> Any:
        """Draw the savings against the first policy as they add up, or one policy's costs."""
        first, *others = self.costs
        lines = {label: self.costs[first] - self.costs[label] for label in others}
        measure = f"total saving against {first}" if others else "total cost"
        return drawing.running_totals(ax, self.periods, lines or self.costs, measure)

    def _tables(self) -> list[Table]:
        return [table for table in (self.summary, self.constraints) if table]

    def __repr__(self) -> str:
        return "\n\n".join([*map(repr, self._tables()), " ".join(self._sentences)])

    def _repr_html_(self) -> str:
        tables = "".join(table._repr_html_() for table in self._tables())
        return f"{tables}<p>{html.escape(' '.join(self._sentences))}</p>"


def summarised(
    periods: Mapping[Any, Sequence[Period | None]],
    when: Array,
    alpha: float,
    max_cost: float | None,
) -> Backtest:
    """Return the result. A period is None if it was not finished."""
    # The bound holds wherever a run stops, but not on periods picked from here and there.
    unbroken = {k: [p for p in takewhile(bool, own) if p] for k, own in periods.items()}
    for label, own in unbroken.items():
        _require_below_highest(label, own, next(iter(unbroken.values())), when, max_cost)
    summary, sentences = _summary(unbroken, alpha)
    failures = [
        {"policy": label, "period": time, "reason": period.failure}
        for label, own in periods.items()
        for time, period in zip(when, own)
        if period and period.failure
    ]
    if failures:
        sentences.append(
            f"{len(failures):,} period(s) failed; see `failures`. A policy's mean and bound leave "
            "its failed periods out, and a saving leaves out those of either policy."
        )
    return Backtest(
        {k: np.array([p.cost if p else np.nan for p in own]) for k, own in periods.items()},
        {k: stacked([p.values if p else None for p in own]) for k, own in periods.items()},
        summary,
        Table(row for label, own in unbroken.items() for row in _constraint_rows(label, own)),
        Table(failures),
        when,
        alpha,
        sentences,
    )


def _summary(periods: Mapping[Any, list[Period]], alpha: float) -> tuple[Table, list[str]]:
    base, rows = next(iter(periods.values())), Table()
    notes: dict[tuple[str, str], list[Any]] = {}  # what is missing and why, and for which policies
    wanted = []  # (row, column, sign, and the arguments of a bound)
    for label, own in periods.items():
        decided = [period for period in own if not period.failure]
        costs, highest = (np.array([getattr(p, k) for p in decided]) for k in ("cost", "highest"))
        row = dict.fromkeys(("policy", "mean", "bound", "saving", "least_saving"))
        row |= {"policy": label, "mean": float(costs.mean()) if decided else np.nan}
        rows.append(row)
        reason = next((period.unbounded for period in decided if period.unbounded), "")
        if not reason and decided and np.isfinite(highest).all():
            wanted.append((row, "bound", 1, costs, highest, decided[0].expected))
        else:
            why = reason or (NO_HIGHEST if decided else "no period was decided")
            notes.setdefault(("bound", why), []).append(label)

        pairs = [(p, b) for p, b in zip(own, base) if not p.failure and not b.failure]
        if own is base or not pairs:
            continue
        with np.errstate(invalid="ignore"):
            extra = np.array([period.cost - other.cost for period, other in pairs])
            row["saving"] = -float(extra.mean())
        most = np.array([period.highest_extra for period, _ in pairs])
        if np.isfinite(most).all() and np.isfinite(extra).all():
            wanted.append((row, "least_saving", -1, extra, most, 0.0))
        elif not reason:
            why = "the most that it can cost above the first policy cannot be worked out"
            notes.setdefault(("least saving", why), []).append(label)

    first = next((period for period in base if not period.failure), Period(expected=0.0))
    for row, column, sign, values, highest, guess in wanted:
        noise = SOLVER_NOISE * max(abs(first.expected), abs(guess))
        row[column] = sign * upper_bound(values, highest, guess, alpha / len(wanted), noise)
    sentences = [_covers(len(base), alpha, len(periods) > 1)] if wanted else []
    for (what, why), labels in notes.items():
        sentences.append(f"There is no {what} for {', '.join(map(repr, labels))}: {why}.")
    if first.maximised:
        sentences.append("A cost here is minus the profit.")
    return rows, sentences


def _covers(count: int, alpha: float, several: bool) -> str:
    savings = ", and its expected saving was at least `least_saving`" if several else ""
    return (
        f"With {100 * (1 - alpha):.12g}% confidence, for all rows at once: over the {count:,} "
        f"periods that were tested, a policy's mean expected cost was at most `bound`{savings}. "
        "That holds under any dependence, season or drift, if the support or max_cost is true and "
        "the policies were not chosen on these periods. It says that the result was not luck, and "
        "nothing about a future that differs."
    )


def _require_below_highest(
    label: Any, periods: list[Period], base: list[Period], when: Array, max_cost: float | None
) -> None:
    size = max((abs(p.cost) for p in periods if np.isfinite(p.cost)), default=0.0)
    for time, period, other in zip(when, periods, base):
        found = f"The policy {label!r} costs {period.cost:g} in period {time}"
        if max_cost is not None and period.cost > max_cost + ABOVE_BOUND * size:
            raise DataError(
                f"{found}, which is above max_cost={max_cost:g}. Pass the most that any period "
                "can cost."
            )
        highest = np.fmin(period.highest, other.cost + period.highest_extra)
        if period.cost > highest + ABOVE_BOUND * max(size, abs(highest)):
            raise ModelError(
                f"{found}, but its highest cost was worked out as {highest:g}. That is a fault in "
                "cvxdro: please report it."
            )


def _constraint_rows(label: Any, periods: list[Period]) -> list[dict[str, Any]]:
    rows = []
    for k in range(max((len(period.excesses) for period in periods), default=0)):
        own = [period.excesses[k] for period in periods if k < len(period.excesses)]
        values, level = np.array([each.values for each in own]), own[0].level
        excess = values.max()
        if level < 1 and np.isfinite(values).all():
            excess = tail_weights(values, np.full(len(own), 1 / len(own)), level) @ values
        noise = SOLVER_NOISE * np.abs(values[np.isfinite(values)]).max(initial=0.0)
        rows.append(
            {
                "policy": label,
                "constraint": own[0].constraint,
                "excess": float(excess),
                "over": float(np.mean(values > noise)),
                "met": bool(excess <= noise),
            }
        )
    return rows
