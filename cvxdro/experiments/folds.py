"""Split rows into those to fit on and those to score on."""

from typing import Any

import numpy as np

from cvxdro import inputs
from cvxdro.errors import DataError, shorten
from cvxdro.inputs import Array
from cvxdro.inputs.table import GivenRows

Fold = tuple[Array, Array]


def split_rows(
    rows: GivenRows, groups: Array | None, holdout: float, folds: Any, seed: int
) -> list[Fold]:
    """Return the positions of the rows to fit and to score on, for each fold. No group is split."""
    if not isinstance(folds, str) and (hasattr(folds, "split") or np.iterable(folds)):
        if hasattr(folds, "split"):
            folds = folds.split(rows.native, **({} if groups is None else {"groups": groups}))
        return [_as_fold(pair, len(rows), groups) for pair in list(folds) or [None]]
    groups = np.arange(len(rows)) if groups is None else groups
    n = int(groups.max()) + 1
    if n < 2:
        raise DataError("groups has one group, and it takes one to fit on and one to score on.")
    order = np.random.default_rng(seed).permutation(n)
    if folds is not None:
        held = np.array_split(order, inputs.as_count(folds, "folds", 2, n))
    else:
        share = inputs.as_fraction(holdout, "holdout", "To hold out 30% write holdout=0.3.")
        held = [order[: int(np.clip(round(share * n), 1, n - 1))]]
    masks = (np.isin(groups, some) for some in held)
    return [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks]


def _as_fold(pair: Any, n: int, groups: Array | None) -> Fold:
    try:
        fit, held = (
            np.arange(n)[rows if isinstance(rows, slice) else np.asarray(rows)] for rows in pair
        )
    except (TypeError, ValueError, IndexError):
        fit = held = np.arange(0)
    if not (fit.ndim == held.ndim == 1 and fit.size and held.size) or np.isin(held, fit).any():
        raise DataError(
            f"Each of folds must be a pair (train, test) of positions among the {n} rows, neither "
            f"empty and with no row in both; got {shorten(pair, 80)}."
        )
    if groups is not None and np.isin(groups[held], groups[fit]).any():
        raise DataError(
            "One of folds has rows of a group on both sides. Pass folds as a number, or a splitter "
            "that keeps groups whole, such as scikit-learn's GroupKFold."
        )
    return fit, held
