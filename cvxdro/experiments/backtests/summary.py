"""The tables of a backtest, with all the bounds that hold together, and the words for them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxdro.certificates.certificate import how_often
from cvxdro.display.tables import Table
from cvxdro.errors import warn
from cvxdro.evaluation.rows.shares import pooled_loss, with_known_costs_apart
from cvxdro.experiments.backtests import constraints, like_limits
from cvxdro.experiments.backtests.betting import upper_bound
from cvxdro.experiments.backtests.scoring import CENSORED, Entry
from cvxdro.experiments.matching import matched
from cvxdro.experiments.yardsticks import first_difference
from cvxdro.inputs import Array
from cvxdro.tolerances import SOLVER_NOISE

NO_HIGHEST = "no highest cost on the support can be worked out. Close the support, or pass max_cost"
COLUMNS = (
    "policy",
    "mean",
    "objective",
    "bound",
    "saving",
    "least_saving",
    "violation",
    "feasible",
)


class Bet(NamedTuple):
    """A bound that is wanted for `row[column]`. The arrays have an entry for each decided row."""

    row: dict[str, Any]
    column: str
    sign: int
    periods: Array
    values: Any
    highest: Any
    guesses: Any

    def settle(self, alpha: float, size: float) -> None:
        """Bet once for each period, on the sum of its rows, which may depend on each other."""
        period = np.unique(self.periods, return_inverse=True)[1]
        values, highest, guesses = (np.bincount(period, each) for each in self[-3:])
        noise = SOLVER_NOISE * max(size, abs(guesses[0]))
        bound = upper_bound(values, highest, guesses[0], alpha, noise)
        self.row[self.column] = self.sign * bound * len(values) / len(period) + 0.0


class Summary:
    """`entries` has each policy's rows up to where it stopped, and `periods` each row's period.

    `series` has each row's series, which is None if there is only one.
    """

    def __init__(
        self,
        entries: Mapping[Any, Sequence[Entry]],
        periods: Array,
        series: Sequence[Any],
        alpha: float,
    ):
        self.policies, self.constraints, self._series = Table(), Table(), series
        self._periods, self._base = periods, next(iter(entries.values()))
        self._bets: list[Bet] = []
        self._missing: dict[tuple[str, str], list[Any]] = {}  # what and why, and for whom
        self._remarks: list[str] = []
        self._events: list[tuple[dict[str, Any], str, int, int]] = []  # the last counts rows
        for label, history in entries.items():
            self._add_policy(label, history)
            self._add_constraints(label, history)
        first = next((entry for entry in self._base if not entry.failure), Entry())
        for bet in self._bets:
            bet.settle(alpha / len(self._bets), abs(np.nan_to_num(first.expected)))
        for row in self.constraints if any("share" in row for row in self.constraints) else ():
            row.update({name: row.get(name) for name in ("share", "bound")})
        self.sentences = self._sentences(entries, alpha) + _other_objectives(entries)
        if first.maximised:
            self.sentences.append("A cost or an objective here is minus the profit.")

    def _add_policy(self, label: Any, entries: Sequence[Entry]) -> None:
        places = [k for k, entry in enumerate(entries) if not entry.failure]
        decided = [entries[k] for k in places]
        row = dict.fromkeys(COLUMNS) | {"policy": label, "mean": np.nan, "objective": np.nan}
        self.policies.append(row)
        if not decided:
            self._missing.setdefault(("bound", "no period was decided"), []).append(label)
            return
        row.update(mean=float(np.mean([each.cost for each in decided])), objective=_loss(decided))
        reason = next((each.unbounded for each in decided if each.unbounded), "")
        stakes, highest, guesses = np.transpose([(e.stake, e.highest, e.expected) for e in decided])
        if not reason and np.isfinite(highest).all():
            guesses = np.nan_to_num(guesses, posinf=0.0)
            self._bets.append(Bet(row, "bound", 1, self._periods[places], stakes, highest, guesses))
        else:
            self._missing.setdefault(("bound", reason or NO_HIGHEST), []).append(label)
        if entries is not self._base:
            self._add_saving(row, entries, explained=bool(reason))

    def _add_saving(self, row: dict[str, Any], entries: Sequence[Entry], explained: bool) -> None:
        both = [
            k for k, pair in enumerate(zip(entries, self._base)) if not any(e.failure for e in pair)
        ]
        if not both:
            return
        mine, base = [entries[k] for k in both], [self._base[k] for k in both]
        with np.errstate(invalid="ignore"):
            row["saving"] = _loss(base) - _loss(mine)
            extra = np.array([entry.stake - other.stake for entry, other in zip(mine, base)])
        if any(entry.has_a_tail for entry in (*mine, *base)):
            self._remarks += filter(None, [_other_ranking(row, mine, base)])
        most = np.array([entry.highest_extra for entry in mine])
        if np.isfinite(most).all() and np.isfinite(extra).all():
            periods = self._periods[both]
            self._bets.append(Bet(row, "least_saving", -1, periods, extra, most, 0 * most))
        elif not explained:
            why = "the most that it can cost above the first policy cannot be worked out"
            if any(entry.has_a_tail for entry in base):
                why = (
                    "a saving in CVaR needs a lower bound on the first policy's, and there is none"
                )
            self._missing.setdefault(("least saving", why), []).append(row["policy"])

    def _add_constraints(self, label: Any, entries: Sequence[Entry]) -> None:
        policy = self.policies[-1]
        if any(not entry.failure for entry in entries):
            # A period may have failed because its decision broke a constraint.
            is_whole = not any(entry.failure for entry in entries)
            policy.update(violation=0.0, feasible=True if is_whole else None)
        for places in self._rows_of_constraints(label, entries):
            outcomes = [entries[k].constraints[place] for k, place in places]
            row = constraints.table_row(label, outcomes, [self._series[k] for k, _ in places])
            if not row["met"]:
                policy.update(violation=max(policy["violation"], row["excess"]), feasible=False)
            elif outcomes[0].is_implied:
                continue
            elif doubt := like_limits.doubt_about(label, outcomes):
                self._remarks.append(doubt)
            self.constraints.append(row)
            if events := [outcome.event for outcome in outcomes if outcome.event]:
                (text, sense, _), held = events[0], np.array([event[2] for event in events], float)
                row["share"] = float(held.mean())
                if any(entries[k].unbounded == CENSORED for k, _ in places):
                    continue
                periods, top = self._periods[[k for k, _ in places]], np.full(len(held), sense > 0)
                self._bets.append(Bet(row, "bound", sense, periods, sense * held, top, top - 1.0))
                self._events.append((row, text, sense, len(places)))

    def _rows_of_constraints(
        self, label: Any, entries: Sequence[Entry]
    ) -> Iterator[list[tuple[int, int]]]:
        """Yield each row of the table as some entries, with the constraint's place in each."""
        for places in matched([[each.signature for each in e.constraints] for e in entries]):
            outcomes = [entries[k].constraints[place] for k, place in places]
            if len(groups := like_limits.judged_together(outcomes)) > 1:
                self._remarks.append(like_limits.over_all_rows(label, outcomes, len(groups)))
            yield from ([places[k] for k in group] for group in groups)

    def _sentences(self, entries: Mapping[Any, Sequence[Entry]], alpha: float) -> list[str]:
        found, count = [], len(np.unique(self._periods[: len(self._base)]))
        tail = any(entry.has_a_tail for history in entries.values() for entry in history)
        claims = []
        if any(row["bound"] is not None for row in self.policies):
            what = "objective, such as each period's own CVaR," if tail else "expected cost"
            claims.append(f"a policy's mean {what} was at most `bound`")
        if any(row["least_saving"] is not None for row in self.policies):
            claims.append("its expected saving was at least `least_saving`")
        for row, text, sense, rows in self._events:
            decided = sum(not entry.failure for entry in entries[row["policy"]])
            days = " with a decision" * (decided < len(entries[row["policy"]]))
            days += f", among the {rows:,} rows of that line of the table" * (rows < decided)
            days += ", over all series together" * ("worst_series" in row)
            claims.append(f"under {row['policy']!r}, {how_often(text, sense, row['bound'])}{days}")
        if claims:
            found.append(
                f"With {100 * (1 - alpha):.12g}% confidence, for all rows at once: over the "
                f"{count:,} periods that were tested, {', and '.join(claims)}. That holds under "
                "any dependence, season or drift, if the support or max_cost is true and the "
                "policies were not chosen on these periods. It says nothing about a future that "
                "differs."
            )
        failed = [sum(bool(e.failure) for e in entries[row["policy"]]) for row in self.policies]
        found += filter(
            None, (_verdict(row, n + failed[0]) for row, n in zip(self.policies, failed))
        )
        found += self._remarks
        for (what, why), labels in self._missing.items():
            found.append(f"There is no {what} for {', '.join(map(repr, labels))}: {why}.")
        return found


def _other_objectives(entries: Mapping[Any, Sequence[Entry]]) -> list[str]:
    """Return a sentence, and warn, if the policies' objectives differ.

    Only the first row that all decided is read. After it, their states may rightly differ.
    """
    decided = {k: each for k, each in entries.items() if not all(e.failure for e in each)}
    row = next((row for row in zip(*decided.values()) if not any(e.failure for e in row)), ())
    if not (text := first_difference({k: each.yardstick for k, each in zip(decided, row)})):
        return []
    text += (
        " So a saving is not that of the decisions alone. Compare `mean`, or give each policy the "
        "same model, and let its `rule` return the other model's decision."
    )
    warn(text)
    return [text]


def _other_ranking(row: Mapping[str, Any], mine: Sequence[Entry], base: Sequence[Entry]) -> str:
    """Return a sentence if a saving in CVaR owes its sign to costs that were known beforehand."""
    before, after = (
        with_known_costs_apart([e.share for e in own if e.share]) for own in (base, mine)
    )
    if not (before - after) * row["saving"] < -((SOLVER_NOISE * before) ** 2):
        return ""
    return (
        "The CVaR here is of each period's whole cost, so it counts a known cost that varies as a "
        f"risk. With the costs outside the terms averaged apart, {row['policy']!r} saves "
        f"{before - after:.4g}, and not {row['saving']:.4g}."
    )


def _verdict(row: Mapping[str, Any], failures: int) -> str:
    """Return what a reader may conclude of a policy. One that breaks a constraint has not won."""
    label, least = repr(row["policy"]), row["least_saving"]
    if row["feasible"] is False:
        unfair = ", so its saving is no fair gain" * ((row["saving"] or 0) > 0)
        return f"{label} broke a constraint by {row['violation']:.3g}{unfair}."
    if least is None:
        return ""
    if failures:
        return f"The saving of {label} leaves out the periods that failed, so it proves nothing."
    if least > SOLVER_NOISE * abs(row["objective"]):
        return f"The saving of {label} was not luck."
    return f"These periods do not prove that {label} saves anything."


def _loss(entries: Sequence[Entry]) -> float:
    return pooled_loss([entry.share for entry in entries if entry.share])
