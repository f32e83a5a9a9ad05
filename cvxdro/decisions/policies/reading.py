"""Find the columns that a model reads, by changing the others and seeing that nothing follows."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.expressions import trees
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.model import Model
from cvxdro.modeling.provenance import model_on, source_of, varied


def columns_read(
    build: Callable[[Any], Any], given: GivenRows, candidates: list[int]
) -> list[int] | None:
    """Return the candidates that the model depends on, or None if it fails on these rows."""
    model = model_on(build, given)
    if model is None:
        return None
    numbers = _numbers_in(model)

    def matter(places: list[int]) -> bool:
        other = model_on(build, given.with_columns({k: varied(given, k, 1) for k in places}))
        return other is None or _numbers_in(other) != numbers

    held = columns_held(model, given)
    others = [place for place in candidates if place not in held]
    also = [place for place in others if matter([place])] if others and matter(others) else []
    return [place for place in candidates if place in held or place in also]


def columns_held(model: Model, given: GivenRows) -> set[int]:
    """Return the columns that the model's sets are seen to hold."""
    sources = (source_of(random, given, alone=False) for random in model.random_variables)
    return {place for source in sources if source for place in source.columns}


def _numbers_in(model: Model) -> list[bytes]:
    """Return every number of the model and of its sets."""
    roots = [model.problem.objective, *model.problem.constraints]
    roots += [each for part in model.all_parts for each in (part.cost, *part.constraints)]
    values = [leaf.value for leaf in trees.find((cp.Constant, cp.Parameter), *roots)]
    values += [end for variable in model.variables for end in variable.bounds or ()]
    for random in model.random_variables:
        values += [random.ambiguity.data.samples, *vars(random.base_set).values()]
        values += [getattr(random.ambiguity, "support", None)]
    flat = (part for each in values for part in (each if type(each) is tuple else [each]))
    numeric = (each for each in flat if isinstance(each, float) or hasattr(each, "dtype"))
    return [np.asarray(trees.dense(each)).tobytes() for each in numeric]
