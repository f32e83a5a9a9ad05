"""Check which columns of the rows that a model was given its set holds.

Held-out rows can be put in a set's terms only if it holds some of those columns as they came.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cvxdro.ambiguity.by_pieces.expectation import ExpectationAmbiguity
from cvxdro.ambiguity.by_pieces.moment import MomentAmbiguity
from cvxdro.cvxpy_internals import restoring
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.model import Model
from cvxdro.tolerances import FLOAT_NOISE

PROBE = 1e-3  # of a column's size: how far a probe moves its values
REMEDY = (
    "Rescale, reorder or derive columns before the call, or write them in the cost, where `apply` "
    "takes any NumPy function"
)
CENSORED = (
    "A set was built from censored rows, but new rows are scored as whole outcomes. So the figures "
    "are about sales and not demand, and favour low orders. Score the decisions on rows that are "
    "not censored, by compare_decisions."
)


class Source(NamedTuple):
    """The given columns that a random variable stands for."""

    columns: list[int]
    doubt: str = ""  # a warning, if the set does not show that it is about all rows of them


def source_of(random: RandomVariable, given: GivenRows, alone: bool) -> Source | None:
    """Return where a set's columns are in the given rows, or None if it holds something else.

    `alone` says whether it is the model's only random variable.
    """
    samples = random.ambiguity.possible_rows.samples
    found = None if samples is None else _with_rows(random, samples, given)
    if random.ambiguity.data.samples is not None or (found and not found.doubt):
        return found
    return _without_rows(random, given, alone)


def _with_rows(random: RandomVariable, samples: Array, given: GivenRows) -> Source | None:
    samples = samples.reshape(len(samples), -1)
    if len(samples) > len(given):
        return None
    places = []
    for index, column in enumerate(samples.T):
        place = _holder(
            column,
            _namesake(random, index, given),
            given,
            index if samples.shape[1] == given.width else None,
        )
        if place is None:
            return None
        places.append(place)
    if len(places) > 1 and not _among(
        samples, np.column_stack([given.numeric_columns[k] for k in places])
    ):
        return None
    doubt = (
        "A set holds only some of the rows that the model was given, but the result is about all "
        "rows. To have it for some, filter them before the call, or pivot the table to a column "
        "for each group. For the latest rows in a backtest, use Policy(window=)."
    )
    if random.ambiguity.data.n_censored:
        return Source(places, CENSORED)
    return Source(places, doubt if len(samples) < len(given) else "")


def _namesake(random: RandomVariable, index: int, given: GivenRows) -> int | None:
    names, labels = random.ambiguity.data.columns, given.names or ()
    return labels.index(names[index]) if names and labels.count(names[index]) == 1 else None


def _holder(
    column: Array, namesake: int | None, given: GivenRows, same_place: int | None
) -> int | None:
    """Return the one given column that has these values. A name or a place settles a tie."""
    table = given.numeric_columns
    if namesake in table and _among(column, table[namesake]):
        return namesake
    equal = [k for k, values in table.items() if np.array_equal(column, values)]
    holding = equal or [k for k, values in table.items() if _among(column, values)]
    if len(holding) == 1:
        return holding[0]
    return same_place if same_place in holding else None


def _among(rows: Array, table: Array) -> bool:
    """Return whether each row is in the table, at least as often."""
    if np.array_equal(rows, table):
        return True
    wanted, counts = np.unique(row_keys(rows), return_counts=True)
    keys = np.sort(row_keys(table))
    return bool(
        np.all(np.searchsorted(keys, wanted, "right") - np.searchsorted(keys, wanted) >= counts)
    )


def row_keys(rows: Array) -> Array:
    """Return one number for each row, equal where the rows are. It is a 64-bit hash."""
    keys = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.reshape(len(rows), -1).T:
        keys = (keys ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def _without_rows(random: RandomVariable, given: GivenRows, alone: bool) -> Source | None:
    """Return the columns of a set that holds no rows.

    A set shows its columns by fixing their means. Any other can only be paired with some.
    """
    ambiguity, table = random.base_set, given.numeric_columns
    by_name = [_namesake(random, index, given) for index in range(random.size)]
    places = [place for place in by_name if place in table]
    if len(places) < random.size:
        places = list(range(random.size)) if alone and random.size == given.width else []
    if isinstance(ambiguity, MomentAmbiguity):
        holders = [
            [k for k, values in table.items() if _is_mean_of(mean, values)]
            for mean in ambiguity.mean.flat
        ]
        if places and all(place in found for place, found in zip(places, holders)):
            return Source(places)
        if all(len(found) == 1 for found in holders):
            return Source([found[0] for found in holders])
    if not places:
        return None
    rows = np.column_stack([table.get(place, np.full(len(given), np.nan)) for place in places])
    if isinstance(ambiguity, ExpectationAmbiguity) and ambiguity.has_the_means_of(rows):
        return Source(places)
    shown = [given.names[place] if given.names else place for place in places]
    doubt = (
        f"The set of {random.name()} holds no rows, so nothing shows which columns it is about. "
        f"The result is for the column(s) {shorten(shown, 60)} as they came, and is wrong if the "
        f"model changes them. {REMEDY}."
    )
    return Source(places, doubt)


def _is_mean_of(mean: float, values: Array) -> bool:
    return bool(abs(mean - values.mean()) <= FLOAT_NOISE * np.abs(values).mean())


def sources_of(
    model: Model, given: GivenRows, build: Callable[[Any], Any]
) -> dict[RandomVariable, Source | None]:
    """Return each random variable's columns, or None where it holds something else.

    A column that is constant, or equal to another, leaves no trace in a set's values: a sum with
    a column of zeros looks like the other column. So `build`, which made the model from the given
    rows, is then called on a probe in which all columns differ.
    """
    randoms = model.random_variables
    found = {random: source_of(random, given, len(randoms) == 1) for random in randoms}
    hidden = _hidden_columns(
        given, [k for source in found.values() if source for k in source.columns]
    )
    if not hidden or all(random.ambiguity.data.samples is None for random in randoms):
        return found
    for sign in (1, -1):  # a constant may be at either end of a support
        probe = given.with_columns({k: varied(given, k, sign) for k in hidden})
        if len(others := _random_variables_of(build, probe, model)) == len(randoms):
            return {
                r: source_of(twin, probe, len(randoms) == 1) for r, twin in zip(randoms, others)
            }
    # The model needs those columns as they are. Names can still say what a set holds.
    return {
        random: source if random.ambiguity.data.columns else None
        for random, source in found.items()
    }


def _hidden_columns(given: GivenRows, held: list[int]) -> list[int]:
    """Return the columns that a set might hold, or add in, without its values showing it."""
    table = given.numeric_columns
    if len(table) < 2 or len(given) < 2:
        return []
    constant = [k for k, values in table.items() if k not in held and np.all(values == values[0])]
    twins = [k for k in table for h in held if k != h and np.array_equal(table[k], table[h])]
    return sorted({*constant, *twins} - set(given.labels))


def varied(given: GivenRows, place: int, sign: int) -> Array:
    """Return other values for a column, as close to its own as can be."""
    values, rng = given.numeric_columns[place], np.random.default_rng(place)
    values = np.nan_to_num(values)
    if np.ptp(values):
        return values + PROBE * rng.random(len(values)) * (values.mean() - values)
    return values + sign * PROBE * rng.random(len(values)) * (abs(values[0]) or 1.0)


def _random_variables_of(
    build: Callable[[Any], Any], probe: GivenRows, model: Model
) -> list[RandomVariable]:
    """Return those of the model that is built on a probe, or none if it refuses the probe."""
    leaves = [*model.variables, *model.problem.parameters()]
    with restoring(leaves):
        other = model_on(build, probe)
    return [] if other is None else other.random_variables


def model_on(build: Callable[[Any], Any], probe: GivenRows) -> Model | None:
    """Return the model that is built on a copy of some rows, or None if it fails on them.

    A probe is not the user's call, so its warnings and errors are not shown.
    """
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        built = build(probe.take(range(len(probe))))
        return Model(getattr(built, "problem", built))
    return None


def weighs_by_the_rows(model: Model, given: GivenRows, build: Callable[[Any], Any]) -> bool:
    """Return whether a set's weights come from its rows' values, and not just from their order."""
    weights = [random.ambiguity.data.weights for random in model.random_variables]
    if not any(each is not None and np.ptp(each) for each in weights):
        return False
    backwards = GivenRows(given.take(np.arange(len(given))[::-1]), at_least=1)
    others = [r.ambiguity.data.weights for r in _random_variables_of(build, backwards, model)]
    return not all(np.array_equal(*pair) for pair in zip(weights, others))  # type: ignore[arg-type]


def warn_if_a_column_has_two_meanings(randoms: Sequence[RandomVariable]) -> None:
    """Warn if one frame is to serve sets that took different rows of one of its columns."""
    by_name: dict[Any, list[Array]] = {}
    for data in (random.ambiguity.data for random in randoms):
        if data.samples is not None and data.columns:
            for name, column in zip(data.columns, data.samples.reshape(len(data.samples), -1).T):
                by_name.setdefault(name, []).append(column)
    for name, found in by_name.items():
        if not all(_among(a, b) or _among(b, a) for a, b in itertools.combinations(found, 2)):
            warn(
                f"Two sets hold different rows of the column {name!r}, but each is scored on all "
                "of it. Pass a dict from each random variable to its own rows, as many for each."
            )
            return


def required_sources(
    model: Model, given: GivenRows, build: Callable[[Any], Any]
) -> dict[RandomVariable, list[int]]:
    """Return each random variable's columns. Warn where there is a doubt, and refuse if unknown."""
    found = {}
    for random, source in sources_of(model, given, build).items():
        # Without names, a support for each column would be in one order here and another there.
        unnamed = not random.ambiguity.data.columns
        if source is None or (unnamed and source.columns != sorted(source.columns)):
            raise ModelError(
                f"The set of {random.name()} does not hold the rows as they came, or nothing shows "
                "which of their columns it holds. So other rows cannot be put in its terms. "
                f"Build it from the frame's own columns, with their names. {REMEDY}."
            )
        if source.doubt:
            warn(source.doubt)
        found[random] = source.columns
    return found
