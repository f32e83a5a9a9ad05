"""Rows that are not new void a certificate. These are the two rules by which we tell.

Equal rows are evidence only in *continuous* data, since counts and rounded values repeat by
chance. For those, only a whole table that comes again is.
"""

import numpy as np

from cvxdro.bands.column.lattice import common_step
from cvxdro.errors import DataError, warn
from cvxdro.inputs import Array
from cvxdro.modeling.provenance import row_keys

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


def refuse_reused(rows: Array, fitted: Array | None) -> None:
    """Refuse held-out rows that the model was fitted on."""
    if fitted is None:
        return
    new, old = row_keys(rows), row_keys(fitted)
    distinct, first, counts = np.unique(new, return_index=True, return_counts=True)
    seen, times = np.unique(old, return_counts=True)
    shared = first[np.isin(distinct, seen, assume_unique=True)]
    many = len(shared) >= max(MOST_REPEATED * min(len(distinct), len(seen)), FEWEST_REPEATS)
    if many and is_continuous(rows[shared], rows, fitted):
        # If both tables repeat themselves, the values may yet be those of a long price list.
        if min(np.mean(counts > 1), np.mean(times > 1)) <= MOST_REPEATED:
            raise _reused(len(shared))
        warn(_repeated(len(shared), "equal fitted rows"))
    if _comes_again(*sorted((new, old), key=len)):
        raise _reused(min(len(new), len(old)))


def _comes_again(short: Array, long: Array) -> bool:
    """Return whether the shorter table is a stretch of the longer, or one end of it reordered."""
    values, (known, counts) = np.unique(short), np.unique(long, return_counts=True)
    if not np.isin(values, known).all():
        return False
    log_chance = np.log(len(long)) + np.log(counts[np.searchsorted(known, short)] / len(long)).sum()
    runs = 1 + np.count_nonzero(short[1:] != short[:-1])
    is_sorted = runs == len(values) < len(short)  # two sorted tables of counts match easily
    if log_chance < np.log(BY_CHANCE) and not is_sorted and short.tobytes() in long.tobytes():
        return True
    ends = (np.sort(end) for end in (long[: len(short)], long[-len(short) :]))
    return len(values) >= FEWEST_VALUES / 2 and any(
        np.array_equal(np.sort(short), end) for end in ends
    )


def warn_of_copies(rows: Array, groups: Array | None) -> None:
    """Warn if continuous rows stand in the table twice, other than within one group."""
    if groups is not None:
        rows = rows[np.unique(row_keys(np.column_stack([rows, groups])), return_index=True)[1]]
    keys = row_keys(rows)
    distinct, counts = np.unique(keys, return_counts=True)
    copied = distinct[counts > 1]
    many = len(copied) >= max(MOST_REPEATED * len(distinct), FEWEST_REPEATS)
    if many and is_continuous(rows[np.isin(keys, copied)], rows):
        warn(_repeated(len(copied), "have a duplicate"))


def _repeated(count: int, how: str) -> str:
    return (
        f"{count:,} rows {how} to the last digit, which continuous outcomes never do by chance. A "
        "copy is no new evidence, so the certificate may be false. Drop the copies, or pass "
        "groups=."
    )


def _reused(count: int) -> DataError:
    return DataError(
        f"About {count:,} of the held-out rows are rows that the model was fitted on, and a "
        "decision looks too good on those. Leave them out, or use fit_and_certify."
    )
