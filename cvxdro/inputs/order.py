"""Tell whether rows depend on those before them."""

import numpy as np
from scipy import special

from cvxdro.errors import DependenceWarning, warn
from cvxdro.inputs import Array

LAGS = (1, 2, 3, 4, 5, 6, 7, 12, 24)  # a week of days, a year of months, a day of hours
FALSE_ALARMS = 1e-3
HARMLESS = 0.04
MAX_ROWS, MAX_COLUMNS = 50_000, 20


def serial_correlation(rows: Array, times: Array | None = None) -> str:
    """Return the clearest positive rank correlation between rows, in words; empty if there is none.

    Sorted rows are in no order of time, and show nothing. If some rows have been taken out,
    `times` has the places of these, so that a week is still seven rows.
    """
    table = rows.reshape(len(rows), -1)[:MAX_ROWS, :MAX_COLUMNS]
    steps, lags = np.diff(table, axis=0), [lag for lag in LAGS if 4 * lag <= len(table)]
    ordered = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)
    if not lags or ordered.any():
        return ""
    ranks = np.column_stack([_centred_ranks(column) for column in table.T])
    share = 1.0
    if times is not None:
        spaced = np.zeros((times[len(ranks) - 1] + 1, ranks.shape[1]))
        spaced[times[: len(ranks)]] = ranks
        share, ranks = len(ranks) / len(spaced), spaced
    needed = -special.ndtri(FALSE_ALARMS / (len(lags) * table.shape[1]))
    found = []
    for lag in lags:
        products = ranks[lag:] * ranks[:-lag]
        total = products.sum(axis=0)
        # Measured against its own terms, a chance pair of rare events raises no alarm.
        clear = total > needed * np.sqrt(np.square(products).sum(axis=0))
        found += [(r / share, lag) for r in total[clear] / np.square(ranks).sum(axis=0)[clear]]
    correlation, lag = max(found, default=(0.0, 0))
    return f"a serial correlation of {correlation:.2f} at lag {lag}" * int(correlation > HARMLESS)


def _centred_ranks(column: Array) -> Array:
    """Return ranks with the mean zero. Tied values share theirs."""
    ordered = np.sort(column)
    below, up_to = (np.searchsorted(ordered, column, side) for side in ("left", "right"))
    return (below + up_to - len(column)) / 2


def warn_if_dependent(samples: Array) -> str:
    """Warn if the samples show serial correlation, and return it in words."""
    if found := serial_correlation(samples):
        warn(dependence_message(found), DependenceWarning)
    return found


def dependence_message(found: str) -> str:
    return (
        f"The samples show {found}, and the guarantee needs independent ones. If they are in time "
        "order, use backtest, whose bound needs no independence, or fit_and_certify with block=. "
        "If they come in groups, such as customers, use fit_and_certify with groups=."
    )
