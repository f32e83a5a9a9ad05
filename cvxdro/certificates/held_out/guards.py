"""Rows that are not new void any bound. These are the two rules by which we tell.

Equal rows are evidence only in *continuous* data, since counts and rounded values repeat by
chance. For those, only a whole table that comes again is.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cvxdro.bands.column.lattice import common_step
from cvxdro.errors import DataError, warn
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.inputs.observations import Observations
from cvxdro.modeling.provenance import row_keys
from cvxdro.tolerances import NUDGE

FEWEST_VALUES = 20  # distinct ones, in a continuous column
FEWEST_REPEATS = 8  # distinct rows: fewer show nothing of their gaps
UNEVEN = 1.5  # the ratio of neighbouring gaps that four in five exceed in continuous data
MOST_REPEATED = 0.1  # of the distinct rows: point masses stay below this
BY_CHANCE = 1e-4  # a table that matches another less often than this was copied from it
MOST_ROWS = 20_000  # that are read to tell whether a column is continuous


def is_continuous(repeated: Array, *tables: Array) -> bool:
    """Return whether some column has many values on no common step, and repeats at uneven gaps.

    A function of counts, such as their logarithm, repeats where its gaps change smoothly.
    """
    few = [table.reshape(len(table), -1)[:MOST_ROWS] for table in tables]
    for column, again in zip(np.concatenate(few).T, repeated.reshape(len(repeated), -1).T):
        values = np.unique(column)
        ratios = np.abs(np.diff(np.log(np.diff(values))))[np.isin(values[1:-1], again)]
        uneven = len(ratios) >= FEWEST_REPEATS - 2 and np.median(ratios) > np.log(UNEVEN)
        if uneven and len(values) >= FEWEST_VALUES and common_step(values) is None:
            return True
    return False


class Tally(NamedTuple):
    """A table's rows as keys: in their order, and the distinct ones with their counts."""

    rows: Array
    keys: Array
    distinct: Array
    counts: Array

    @classmethod
    def of(cls, rows: Array) -> "Tally":
        keys = row_keys(rows)
        return cls(rows, keys, *np.unique(keys, return_counts=True))

    def count_of(self, keys: Array) -> Array:
        """Return how often each of some keys occurs."""
        places = np.minimum(np.searchsorted(self.distinct, keys), len(self.distinct) - 1)
        return np.where(self.distinct[places] == keys, self.counts[places], 0)


class Copies(NamedTuple):
    reused: int  # about how many rows are certain to be fitted ones
    doubts: list[str]  # in words, other rows that look like copies


def check_rows(rows: Array, fitted: Sequence[Observations], groups: Array | None) -> None:
    """Refuse rows that the model was fitted on, and warn of rows that are copies of each other."""
    copies = copies_in(rows, fitted, groups)
    if copies.reused:
        raise DataError(
            f"About {copies.reused:,} of the held-out rows are rows that the model was fitted on, "
            "and a decision looks too good on those. Leave them out, or use fit_and_certify."
        )
    for doubt in copies.doubts:
        warn(
            f"{doubt}. A copy is no new evidence, so the certificate may be false. Drop the "
            "copies, or pass groups=."
        )


def warn_if_censored(randoms: Iterable[RandomVariable]) -> None:
    if any(random.ambiguity.data.n_censored for random in randoms):
        warn(
            "The set was built from censored samples. The result holds only if the held-out rows "
            "are whole outcomes: demand, not sales."
        )


def copies_in(rows: Array, fitted: Sequence[Observations], groups: Array | None) -> Copies:
    """Return the signs that some rows are fitted ones, or copies of each other."""
    new, found = Tally.of(rows), []
    for old in fitted:
        if old.samples is None:
            continue
        found.append(_shared(new, Tally.of(old.samples)))
        # Weights may be the counts of a table, which then has these very rows.
        counts = len(rows) * (np.zeros(1) if old.weights is None else old.weights)
        if counts.any() and np.abs(counts - counts.round()).max() < NUDGE:
            repeated = old.samples.repeat(counts.round().astype(int), axis=0)
            found.append(_shared(new, Tally.of(repeated)))
    reused = max((each.reused for each in found), default=0)
    doubts = [doubt for each in found for doubt in each.doubts]
    if groups is not None:  # within a group, rows may repeat
        first = np.unique(row_keys(np.column_stack([rows, groups])), return_index=True)[1]
        new = Tally.of(rows[first])
    copied = new.distinct[new.counts > 1]
    many = len(copied) >= max(MOST_REPEATED * len(new.distinct), FEWEST_REPEATS)
    if many and is_continuous(new.rows[np.isin(new.keys, copied)], new.rows):
        doubts.append(_repeated(len(copied), "have a duplicate"))
    return Copies(reused, doubts)


def _shared(new: Tally, old: Tally) -> Copies:
    doubts = []
    short, long = sorted((new, old), key=lambda tally: len(tally.keys))
    shared = short.distinct[long.count_of(short.distinct) > 0]
    fewer = min(len(new.distinct), len(old.distinct))
    many = len(shared) >= max(MOST_REPEATED * fewer, FEWEST_REPEATS)
    if many and is_continuous(short.rows[np.isin(short.keys, shared)], new.rows, old.rows):
        # If both tables repeat themselves, the values may yet be those of a long price list.
        if min(np.mean(new.counts > 1), np.mean(old.counts > 1)) <= MOST_REPEATED:
            return Copies(len(shared), [])
        doubts.append(_repeated(len(shared), "equal fitted rows"))
    comes_again = len(shared) == len(short.distinct) and _comes_again(short, long)
    return Copies(len(short.keys) if comes_again else 0, doubts)


def _comes_again(short: Tally, long: Tally) -> bool:
    """Return whether the shorter table is a stretch of the longer, or one end of it reordered."""
    n = len(short.keys)
    log_chance = np.log(len(long.keys)) + np.log(long.count_of(short.keys) / len(long.keys)).sum()
    runs = 1 + np.count_nonzero(short.keys[1:] != short.keys[:-1])
    is_sorted = runs == len(short.distinct) < n  # two sorted tables of counts match easily
    if (
        log_chance < np.log(BY_CHANCE)
        and not is_sorted
        and short.keys.tobytes() in long.keys.tobytes()
    ):
        return True
    # In any order, the chance is about that of each count being hit exactly.
    log_chance = -np.log(2 * np.pi * np.sort(short.counts)[:-1]).sum() / 2
    ends = (np.sort(end) for end in (long.keys[:n], long.keys[-n:]))
    return log_chance < np.log(BY_CHANCE) and any(
        np.array_equal(np.sort(short.keys), end) for end in ends
    )


def _repeated(count: int, how: str) -> str:
    return f"{count:,} rows {how} to the last digit, which continuous outcomes never do by chance"
