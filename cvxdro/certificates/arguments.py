"""Share out what was passed for a whole problem among its random variables and its terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxdro import inputs
from cvxdro.errors import DataError, shorten
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import columns, frames
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.model import Model
from cvxdro.modeling.provenance import warn_if_a_column_has_two_meanings
from cvxdro.modeling.terms import WorstCase


def by_variable(
    given: Any, randoms: list[RandomVariable], name: str, shared: bool
) -> dict[RandomVariable, Any]:
    """Return each random variable's value. If `shared`, one serves all and any may be left out."""
    if isinstance(given, Mapping) and all(isinstance(key, RandomVariable) for key in given):
        for random in randoms:
            if random not in given and not shared:
                raise DataError(f"{name} has no entry for the random variable {random.name()}.")
        return {random: frames.eager(given.get(random)) for random in randoms}
    named = frames.is_frame(given) and all(random.ambiguity.data.columns for random in randoms)
    if len(randoms) > 1 and not (shared or named):
        raise DataError(
            f"The problem has {len(randoms)} random variables. Pass {name} as a dict from each to "
            "its rows, or as a data frame with their columns' names."
        )
    if not shared:
        warn_if_a_column_has_two_meanings(randoms)
    return dict.fromkeys(randoms, given)


def supports_by_source(
    support: Any, table: GivenRows, sources: Mapping[RandomVariable, list[int]]
) -> dict[RandomVariable, Any]:
    """Return each random variable's share of a support for the columns of a table.

    An end without labels has one number, one for each column, or one for each that is used.
    """
    if support is None:
        return dict.fromkeys(sources)
    used = sorted({place for places in sources.values() for place in places})
    names = table.names and tuple(table.names[place] for place in used)
    if isinstance(support, tuple | list | np.ndarray) and len(support) == 2:
        support = [_of_used_columns(end, table, used) for end in support]
    box = inputs.as_support(support, table.numbers(used), names, allow_infinite=True)
    ends = np.reshape(box, (2, -1))
    return {
        random: tuple(ends[:, np.searchsorted(used, places)]) for random, places in sources.items()
    }


def _of_used_columns(end: Any, table: GivenRows, used: list[int]) -> Any:
    labels = columns.labels_of(end)
    by_name = labels and table.names and not columns.only_numbered(labels, table.names)
    if by_name or isinstance(end, Mapping) or not np.ndim(end):
        return end
    entries = np.asarray(end, dtype=object)
    if table.native.shape[2:]:  # matrices
        entries = np.broadcast_to(entries, table.native.shape[1:])
    return list(entries.ravel()[used] if entries.size == table.width else entries.ravel())


def by_term(max_cost: Any, model: Model) -> dict[WorstCase, float]:
    """Return the stated highest cost of each term that has one."""
    terms = model.all_terms
    if inputs.is_unlimited(max_cost):
        return {}
    if isinstance(max_cost, Mapping):
        pairs = list(max_cost.items())
    else:
        pairs = list(zip(terms, max_cost if isinstance(max_cost, list | tuple) else [max_cost]))
    whole, known = isinstance(max_cost, Mapping) or np.size(max_cost) == len(terms), set(terms)
    if not whole or any(term not in known or np.ndim(top) for term, top in pairs):
        raise DataError(
            f"The problem has {len(terms)} term(s), so max_cost must be a dict from some of them "
            f"to numbers, or one number for each; got {shorten(max_cost, 60)}."
        )
    stated = [(term, top) for term, top in pairs if not inputs.is_unlimited(top)]
    return {term: float(inputs.as_floats(top, "max_cost")) for term, top in stated}
