"""What voids a certificate and can be seen: a broken decision, and rows that are not new."""

import cvxpy as cp
import numpy as np
from scipy import stats

from cvxdro.bands.cells import spread_of
from cvxdro.bands.column.lattice import common_step
from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase

FEASIBLE = 1e-5
BY_CHANCE = 1e-4


def require_a_decision(model: Model) -> None:
    for variable in model.variables:
        if variable.value is None:
            state = f"is {model.problem.status}" if model.problem.status else "has not been solved"
            raise ModelError(
                f"There is no decision to certify: {variable.name()} has no value, and the problem "
                f"{state}. Solve it first, or set the variables' values."
            )
    rows = [row for row in model.problem.constraints if not trees.find(WorstCase, row)]
    for row in rows + [row for variable in model.variables for row in variable.domain]:
        if np.max(excess := row.violation()) > FEASIBLE * size_of(row, model.variables):
            raise broken(row, float(np.max(excess)))


def size_of(row: cp.Constraint, variables: list[cp.Variable]) -> float:
    """Of its sides; a side of zero is judged against the decision, as a solver does."""
    sides = [np.abs(trees.dense(side.value)).max() for side in row.args if side.is_constant()]
    return max(sides, default=0.0) or max(np.abs(trees.pack(variables)).max(initial=0.0), 1e-4)


def broken(row: cp.Constraint, excess: float, where: str = "") -> ModelError:
    return ModelError(
        f"The decision breaks its own constraint {shorten(row)} by {excess:.3g}{where}. Solve the "
        "problem again, or set values that meet it."
    )


def refuse_reused(rows: Array, fitted: Array | None) -> None:
    """Counts repeat by chance, so only more repeats than chance gives are refused."""
    if fitted is None:
        return
    new, old = _keys(rows), _keys(fitted)
    reused = _same_run(*sorted((new, old), key=len)) or _repeats(new, old, rows, fitted)
    if reused:
        raise DataError(
            f"About {reused:,} of the held-out rows are rows that the model was fitted on, and a "
            "decision looks too good on those. Leave them out, or use fit_and_certify."
        )


def _keys(rows: Array) -> Array:
    """One number for each row, equal where the rows are."""
    keys = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.reshape(len(rows), -1).T:
        keys = (keys ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def _same_run(short: Array, long: Array) -> int:
    """Whether the shorter table is a stretch of the longer, or its start or end in any order."""
    counts = np.unique(short, return_counts=True)[1]
    if (counts == 1).all():
        return 0
    in_order = np.log(len(long)) + counts @ np.log(counts / len(short))
    in_any_order = -np.log(2 * np.pi * np.sort(counts)[:-1]).sum() / 2
    ends = (np.sort(end) for end in (long[: len(short)], long[-len(short) :]))
    runs = np.count_nonzero(short[1:] != short[:-1]) >= 2 * len(counts)  # sorted rows match easily
    found = runs and in_order < 2 * np.log(BY_CHANCE) and short.tobytes() in long.tobytes()
    likely = in_any_order > np.log(BY_CHANCE)
    return len(short) * (
        found or (not likely and any(np.array_equal(np.sort(short), e) for e in ends))
    )


def _repeats(new: Array, old: Array, rows: Array, fitted: Array) -> int:
    """How many rows stand once in each table, if that is more than chance gives."""
    (new_keys, first, new_counts), (old_keys, old_counts) = (
        np.unique(new, return_index=True, return_counts=True),
        np.unique(old, return_counts=True),
    )
    shared = (new_counts == 1) & np.isin(new_keys, old_keys[old_counts == 1])
    table = np.r_[rows[:: 1 + len(rows) // 20_000], fitted[:: 1 + len(fitted) // 20_000]]
    matches = int(rows[first[shared]].reshape(-1, table[0].size).any(axis=1).sum())
    if not matches:
        return 0
    # Chance shows in how coarsely the rows are recorded, and in repeats within either table.
    pairs = len(new) * len(old)
    expected = float(pairs)
    for column in table.reshape(len(table), -1).T:
        values = np.unique(column)
        step = common_step(values) or 0.0
        expected *= min(1.0, step / (2 * spread_of(values))) if len(values) > 1 else 1.0
    twice = np.sum((new_counts == 2) & ~np.isin(new_keys, old_keys))
    twice += np.sum((old_counts == 2) & ~np.isin(old_keys, new_keys))
    expected = min(expected, len(new_keys), len(old_keys))
    if max(new_counts.max(), old_counts.max()) > 1:
        within = (len(new) ** 2 + len(old) ** 2) / 2
        by_repeats = (twice + 3 * np.sqrt(twice) + 3) * pairs / within
        expected = by_repeats if twice > 10 else max(expected, by_repeats)
    return matches * bool(stats.poisson.sf(matches - 1, expected) < BY_CHANCE)
