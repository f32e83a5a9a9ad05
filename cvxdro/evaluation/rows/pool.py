"""One constraint, or the loss, over rows that may each have had a decision of their own."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from cvxdro.evaluation import repairing
from cvxdro.evaluation.feasibility.listing import Violation
from cvxdro.evaluation.rows.tallies import Limit, Tallies, Tally
from cvxdro.evaluation.scale.probes import finite_sizes
from cvxdro.evaluation.score import Score, risk_under
from cvxdro.inputs import Array
from cvxdro.tolerances import FEASIBLE, FLOAT_NOISE

ROWS_FOR_A_SPREAD = 2000
FEWEST_ALONE = 30  # rows: fewer say too little to be judged apart from the others
FEWEST_RESAMPLES, MOST_RESAMPLES = 200, 1000
DRAWS, DRAWS_AT_ONCE = 10_000_000, 1_000_000  # of rows: these limit the time and the memory


class Pool:
    """The rows of some tallies of one form, in their order, with `chances` that sum to 1.

    With one decision its values are the function at each term's risk. With several, each row has
    the excess of its own decision. So `max_cvar(demand) <= stock` is the CVaR of demand − stock.
    """

    def __init__(self, tallies: Sequence[Tally], chances: Array | None = None) -> None:
        tables = [tally.losses for tally in tallies]
        self._losses = tables[0] if len(tables) == 1 else np.vstack(tables)
        self._levels, count = _levels_of(tallies), len(self._losses)
        self._chances = np.full(count, 1 / count) if chances is None else chances
        runs = [list(run) for _, run in groupby(tallies, lambda tally: id(tally.function))]
        self._functions = [run[0].function for run in runs]
        self._counts = np.array([sum(len(tally.losses) for tally in run) for run in runs])

    @cached_property
    def values(self) -> Array:
        """The value of each entry over all the rows."""
        return self.values_under(self._chances) if self._summands else self._at(self._own_risks)

    @property
    def violation(self) -> float:
        """The largest excess of a constraint, or 0 if it holds."""
        values = self.values
        return float(values[self.breaks(values)].max(initial=0.0))

    @property
    def mixes_decisions(self) -> bool:
        """Whether each decision is held to all the rows, since the function is not linear."""
        if self._summands is not None or len(self._functions) == 1:
            return False
        values = finite_sizes(np.array([g(self._own_risks) for g in self._functions]))
        return bool(np.any(np.ptp(values, axis=0) > self._allowed + FEASIBLE * values.max(axis=0)))

    @property
    def shares_a_decision(self) -> bool:
        """Whether a decision that varies is shared between a CVaR and a term of another cost."""
        if self._summands is None or not any(np.any(level) for level in self._levels):
            return False
        constants = np.array(
            [linear.constant for each in self._functions if (linear := each.linear)]
        )
        varies, other_costs = np.ptp(constants, axis=0).any(), self._losses != self._losses[:, :1]
        return bool(varies and other_costs.any() and any(len(each) > 1 for each in self._summands))

    def breaks(self, values: Array) -> Array:
        """Return which of a constraint's values are above zero by more than a solver's noise."""
        return values > (self._allowed if np.any(values > 0) else 0.0)

    def values_by_row(self) -> Array:
        """Return the entries at each row, as if its outcome were the only one."""
        tables = np.split(self._losses, np.cumsum(self._counts)[:-1])
        return np.vstack([function(table) for function, table in zip(self._functions, tables)])

    def values_under(self, chances: Array) -> Array:
        """Return the entries under other probabilities, or under each row of a table of them."""
        if self._summands is None:
            return self._at(self._risks(chances))
        entries = [
            sum(sign * risk_under(level, column, chances) for sign, level, column in summands)
            for summands in self._summands
        ]
        return np.stack(entries, axis=-1)

    def _at(self, risks: Array) -> Array:
        shares = self._counts / self._counts.sum()
        return np.sum([share * g(risks) for share, g in zip(shares, self._functions)], axis=0)

    @cached_property
    def _own_risks(self) -> Array:
        return self._risks(self._chances)

    def _risks(self, chances: Array) -> Array:
        risks = np.zeros((*chances.shape[:-1], len(self._levels)))
        for place, level in enumerate(self._levels):
            risks[..., place] = risk_under(level, self._losses[:, place], chances)
        return risks

    @cached_property
    def _summands(self) -> list[list[tuple[float, Any, Array]]] | None:
        """Each entry as a sum of sign × CVaR(column), if several decisions are linear in the terms.

        Any other function is taken at the risks of the pooled losses, for each decision in turn.
        """
        linear = [each.linear for each in self._functions] if len(self._functions) > 1 else [None]
        if any(each is None for each in linear):
            return None
        weights, constants = map(np.array, zip(*filter(None, linear)))
        entries = range(constants.shape[1])
        return [list(self._summands_of(weights[:, k], constants[:, k])) for k in entries]

    def _summands_of(self, weights: Array, constants: Array) -> Iterator[tuple[float, Any, Array]]:
        # What a decision adds outside its terms is shared among them by their weights. A blend of
        # a mean and a CVaR then has one value, whether a cost is written inside both or outside.
        # The shares are the same on every row, or a constant would vary and so have a tail.
        used, rest = np.flatnonzero(weights.any(axis=0)), np.repeat(constants, self._counts)
        if not used.size:
            yield 1.0, 0.0, rest
            return
        sizes = self._counts @ np.abs(weights[:, used])
        for place, share in zip(used.tolist(), sizes / sizes.sum()):
            factors = np.repeat(weights[:, place], self._counts)
            column = factors * np.where(factors, self._losses[:, place], 0.0)
            column += share * rest
            sign = 1.0 if factors.sum() >= 0 else -1.0
            yield sign, self._levels[place], sign * column

    @cached_property
    def _allowed(self) -> Array:
        """How far each entry moves if the terms have the error that a solve allows them."""
        risks = np.where(np.isfinite(self._own_risks), self._own_risks, 0.0)
        some = self._losses[:: 1 + len(self._losses) // ROWS_FOR_A_SPREAD]
        with np.errstate(invalid="ignore"):
            errors = FEASIBLE * finite_sizes(some - some.mean(axis=0)).mean(axis=0)
        errors += FLOAT_NOISE * np.abs(risks)
        tried = risks + np.vstack([0 * errors, np.diag(errors)])
        with np.errstate(invalid="ignore"):
            values = (function(tried) for function in self._functions)
            return np.max([finite_sizes(v[1:] - v[0]).sum(axis=0) for v in values], axis=0)


def _levels_of(tallies: Sequence[Tally]) -> Sequence[Any]:
    """Return each column's level: one number, or one for each row if they differ."""
    if len({tally.levels for tally in tallies}) == 1:
        return tallies[0].levels
    counts = [len(tally.losses) for tally in tallies]
    return list(np.repeat([tally.levels for tally in tallies], counts, axis=0).T)


def by_levels(tallies: Sequence[Tally]) -> list[list[int]]:
    """Return the places of the one-row tallies that make each pool.

    Levels that recur often enough make a pool of their own. The others share one, since the CVaR
    of a few rows is only their worst.
    """
    counts, found = Counter(tally.levels for tally in tallies), defaultdict(list)
    for place, tally in enumerate(tallies):
        found[tally.levels if counts[tally.levels] >= FEWEST_ALONE else tally.kinds].append(place)
    return list(found.values())


def score_of(tallies: Tallies, chances: Array | None = None) -> Score:
    """Return a decision's score, each worst case replaced by the rows' mean, CVaR or maximum."""

    def violations() -> list[Violation]:
        excesses = ((k.constraint, Pool([k.tally], chances).violation) for k in tallies.limits())
        on_rows = [Violation(*pair) for pair in excesses if pair[1]]
        return repairing.broken_outright(tallies.decision) + on_rows

    loss = float(Pool([tallies.loss()], chances).values[0])
    return Score(loss, tallies.decision.model.sense, violations)


def violation_of(limits: Sequence[Limit], chances: Array | None = None) -> float:
    """Return the largest excess of any of one decision's constraints, or 0 if they all hold."""
    return max((Pool([limit.tally], chances).violation for limit in limits), default=0.0)


def resamples(units: Array, chances: Array, seed: int) -> Iterator[Array]:
    """Yield tables of weights for the rows, a resample in each row, which need not sum to 1.

    `units` numbers the rows from 0. Those with one number are drawn together.
    """
    rng, count = np.random.default_rng([seed, 1]), int(units.max()) + 1
    total = int(np.clip(DRAWS // len(units), FEWEST_RESAMPLES, MOST_RESAMPLES))
    step = max(1, DRAWS_AT_ONCE // len(units))
    for size in (min(step, total - start) for start in range(0, total, step)):
        drawn = rng.integers(count, size=(size, count)) + count * np.arange(size)[:, None]
        times = np.bincount(drawn.ravel(), minlength=size * count).reshape(size, count)
        yield times[:, units] * chances
