"""What a policy has learnt from past rows, and the scenarios that it makes from them."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from cvxdro import inputs
from cvxdro.decisions.policies import forecasters
from cvxdro.decisions.policies.reading import columns_read
from cvxdro.decisions.policies.scenarios import MAKERS, Scenarios, systematic_sample
from cvxdro.inputs import Array, columns, frames
from cvxdro.inputs.timeline import Timeline

WEIGHTED_SCENARIOS = 200  # stand for rows of unequal weights
POOLED_SCENARIOS = 500  # stand for the rows of many series, so that a solve does not grow with them


class Past:
    """Some rows, with the columns that `build` reads from them. `policy` has the settings."""

    def __init__(self, policy: Any, rows: Timeline, build: Callable[[Any], Any]) -> None:
        self._policy, self._rows, self._build = policy, rows, build
        self._table = rows.table()

    @cached_property
    def candidates(self) -> list[int]:
        """The columns that could be forecast."""
        return [k for k in self._table.numeric_columns if k not in self._table.labels]

    @cached_property
    def read(self) -> list[int] | None:
        """The candidates that the model reads, or None if it could not be built to find out."""
        if len(self.candidates) < 2:
            return self.candidates
        return columns_read(self._build, self._table, self.candidates)

    @cached_property
    def places(self) -> list[int]:
        """The columns that are forecast. The others keep their past values."""
        table, candidates, read = self._table, self.candidates, self.read
        whole = [k for k in candidates if np.isfinite(table.numeric_columns[k]).all()]
        return read or whole or [k for k in range(table.width) if k not in table.labels]

    def also_reading(self, places: set[int]) -> "Past":
        """Return the same rows for a model that reads more of their columns today."""
        wider = Past(self._policy, self._rows, self._build)
        wider.places = sorted({*self.places, *places})
        return wider

    @cached_property
    def _numbers(self) -> Array:
        return self._table.numbers(self.places)

    @cached_property
    def _learner(self) -> Any:
        return forecasters.seeded_clone(self._policy.forecaster, self._policy.seed)

    @cached_property
    def maker(self) -> Any:
        """The fitted forecaster, with the way to make scenarios from it."""
        features = forecasters.as_it_takes(self._learner, self._rows.features)
        kind = MAKERS[self._policy.scenarios]
        return kind(self._learner, features, self._numbers, self._policy.seed)

    def scenarios(self, today: Any, series: Any) -> tuple[Any, bool]:
        """Return equally likely rows for one row of features, and whether they are the past's."""
        policy, past = self._policy, self._rows.outcomes
        made = Scenarios(None, None)
        if policy.forecaster is not None:
            made = self.maker(forecasters.as_it_takes(self._learner, today))
        elif policy.support is None and inputs.is_unlimited(policy.n_scenarios):
            return frames.copy_of(past), True
        numbers = self._numbers if made.outcomes is None else made.outcomes
        chosen = self._sample(numbers, made.weights)
        clipped, rows = np.clip(numbers[chosen], *self._box), frames.take_rows(past, chosen)
        changes: dict[int, Any] = {}
        if made.outcomes is not None or not np.array_equal(clipped, numbers[chosen]):
            if not frames.is_frame(past) and frames.library_of(past):
                return frames.like(past, clipped[:, 0]), False
            changes = dict(zip(self.places, clipped.T))
            rows = rows.reset_index(drop=True) if frames.row_index(rows) is not None else rows
        if policy.forecaster is not None and "by" in self._rows.labels:
            place = self._rows.labels["by"]
            changes[place] = frames.repeated(frames.by_position(rows)[:, place], series, len(rows))
        whole = policy.forecaster is None and inputs.is_unlimited(policy.n_scenarios)
        return frames.with_columns(rows, changes) if changes else rows, whole and not changes

    def _sample(self, numbers: Array, weights: Array | None) -> Array:
        """Return the rows that stand for all, with each counted as often as it is likely."""
        weights = np.ones(len(numbers)) if weights is None else weights
        chosen, count = np.flatnonzero(weights), self._policy.n_scenarios
        if inputs.is_unlimited(count):
            if not np.allclose(weights[chosen], weights.max()):
                count = WEIGHTED_SCENARIOS
            elif np.ptp(self._rows.series) and len(chosen) > POOLED_SCENARIOS:
                count = POOLED_SCENARIOS
            else:
                return chosen
        rows = numbers[chosen]
        sizes = (rows / np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)).sum(axis=1)
        order = np.argsort(sizes)
        return chosen[systematic_sample(weights[chosen], order, count, self._policy.seed)]

    @cached_property
    def _box(self) -> Array:
        """Both ends for each column that is forecast. A support with names may leave some out."""
        table, support = self._table, self._policy.support
        box = np.repeat([[-np.inf], [np.inf]], table.width, axis=1)
        if support is None:
            return box[:, self.places]
        chosen = [k for k in self.candidates if np.isfinite(table.numeric_columns[k]).all()]
        if isinstance(support, Mapping) and table.names:
            chosen = [columns.position_of(name, table.names, "outcomes") for name in support]
        elif any(np.ndim(end) and np.size(end) == len(self.places) for end in support):
            chosen = self.places
        shape = table.native.shape[1:]
        ends = inputs.as_support(
            support,
            None,
            table.names and tuple(table.names[k] for k in chosen),
            allow_infinite=True,
            width=len(chosen),
            matrix=shape if len(shape) > 1 else None,
        )
        box[:, chosen] = np.reshape(ends, (2, -1))
        return box[:, self.places]
