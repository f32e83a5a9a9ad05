"""Take policies through the periods. A policy gets only what the timeline says was known."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxdro.decisions.policies.policy import NoPastError, Policy
from cvxdro.errors import DataError, DependenceWarning, describe, shorten
from cvxdro.experiments.backtests.scoring import Entry, Scorer, compare_with_first
from cvxdro.inputs import Array, frames
from cvxdro.inputs.features import row_of
from cvxdro.inputs.timeline import Timeline
from cvxdro.modeling.plug_ins import Numbers

Entries = dict[tuple[int, int], Entry]  # by policy and row


@dataclass
class States:
    """The state of each policy in each series. It is lost if a decision or a transition fails."""

    first: Any
    transition: Callable[..., Any] | None
    present: dict[tuple[int, int], Any] = field(default_factory=dict)
    lost: dict[tuple[int, int], str] = field(default_factory=dict)

    def of(self, key: tuple[int, int]) -> Any:
        return copy.deepcopy(self.present.get(key, self.first))


@dataclass(frozen=True)
class Simulation:
    policies: list[Policy]
    timeline: Timeline
    gap: int
    scorer: Scorer
    states: States

    def run(
        self, spans: Sequence[range], policies: Sequence[int], series: Array, done: Entries
    ) -> Entries:
        """Add the entries of some policies and series to `done`, which outlives a Ctrl-C.

        A span is the periods from one fit to the next.
        """
        for span in spans:
            rows = self.timeline.rows_in(span.start, span.stop)
            rows = rows[np.isin(self.timeline.series[rows], series)]
            for index in policies if len(rows) else ():
                self._run_span(index, span.start, rows, done)
            if len(policies) == len(self.policies):
                compare_with_first(
                    [[done[k, row] for k in policies] for row in rows], self.scorer.outcome
                )
        return done

    def _fitted(self, index: int, period: int, series: int | None = None) -> Policy:
        """Return a copy of a policy that knows what was known before a period."""
        policy = Policy(**self.policies[index].get_params(deep=False))
        known = self.timeline.before(period - self.gap, policy._checked_window(), series)
        return policy._learn(known, self.states.first)

    def _run_span(self, index: int, start: int, rows: Array, done: Entries) -> None:
        policy, failure = self.policies[index], ""
        with _recorded() as from_the_fit:
            try:
                policy = policy if policy.rule else self._fitted(index, start)
            except ImportError:
                raise
            except Exception as error:
                failure = describe(error)
        # One decision serves a series until the next fit, unless something new comes in each day.
        daily = policy.reads_features or policy.rule or self.states.transition
        series = self.timeline.series[rows]
        for batch in rows[:, None] if daily else (rows[series == k] for k in np.unique(series)):
            key = index, int(self.timeline.series[batch[0]])
            with _recorded() as caught:
                if reason := self.states.lost.get(key, failure):
                    entries = [Entry(failure=reason) for _ in batch]
                else:
                    entries = self._decided(policy, key, batch)
                if self.states.transition and key not in self.states.lost:
                    self._advance(key, batch[0], entries[0])
            entries[0].warnings, from_the_fit = tuple(dict.fromkeys(from_the_fit + caught)), []
            done.update({(index, int(row)): entry for row, entry in zip(batch, entries)})

    def _decided(self, policy: Policy, key: tuple[int, int], rows: Array) -> list[Entry]:
        timeline, (index, series) = self.timeline, key
        try:
            if policy.rule:  # it costs nothing to fit, so it is always up to date
                policy = self._fitted(index, timeline.period[rows[0]], series)
            today = timeline.features_at(rows[:1]) if policy.reads_features else None
            choice = policy._choose(today, self.states.of(key), timeline.names[series])
        except Exception as error:
            early = isinstance(error, NoPastError)
            return [Entry(failure=self._reason(error), too_early=early) for _ in rows]
        only_rows_vary = not (
            policy.reads_features or self.states.transition or len(timeline.names) > 1
        )
        if len(timeline.times.labels) - 1 in timeline.period[rows]:  # once, in the last period
            choice.warn_of_what_periods_cannot_test(by_halves=not only_rows_vary)
        try:
            entries = self.scorer.entries(choice, timeline.table(rows))
        except DataError as error:
            when = timeline.when(timeline.period[rows[0]])
            raise DataError(f"Among the tested rows from period {when} on: {error}") from error
        if only_rows_vary:
            with choice.decision.held():
                entries[0].numbers = Numbers.of(choice.decision.model.problem)
        return entries

    def _reason(self, error: Exception) -> str:
        names = frames.column_labels(self.timeline.outcomes)
        if isinstance(error, KeyError) and names:
            return f"{describe(error)}. The columns of outcomes are {shorten(list(names))}."
        return describe(error)

    def _advance(self, key: tuple[int, int], row: int, entry: Entry) -> None:
        """Note the state in which a row was decided, and move on to the next."""
        states, when = self.states, self.timeline.when(self.timeline.period[row])
        entry.state = states.of(key)
        if entry.too_early or states.transition is None:
            return
        if entry.failure:
            states.lost[key] = f"The state is unknown, because period {when} had no decision."
            return
        outcome = row_of(self.timeline.take([row]).outcomes, 0)
        try:
            after = states.transition(states.of(key), copy.deepcopy(entry.values), outcome)
            if after is None:
                raise TypeError("it returned None, and must return the next state.")
            states.present[key] = after
        except Exception as error:
            entry.failed_transition = f"The transition failed in period {when}: {describe(error)}"
            states.lost[key] = entry.failed_transition


@contextmanager
def _recorded() -> Iterator[list[tuple[type, str]]]:
    """Collect the warnings of a block, which would else repeat, or stay in a worker."""
    found: list[tuple[type, str]] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DependenceWarning)  # the bound allows any dependence
        yield found
    found += [(each.category, str(each.message)) for each in caught]
