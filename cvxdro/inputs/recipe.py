"""Remember how a set or a band was built, so that it can be built again on other rows."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import cvxpy as cp
import numpy as np

from cvxdro.errors import DataError, ModelError
from cvxdro.inputs import as_floats, columns, frames

PER_ROW = ("weights", "censored")
BY_VALUE = ("mean", "covariance", "weights")  # a parameter in one of these shapes the whole set

Init = TypeVar("Init", bound=Callable[..., None])


@dataclass(frozen=True, eq=False)
class Recipe:
    options: Mapping[str, Any]  # all arguments but the first
    accepted: Sequence[str]  # the names of the constructor's arguments
    band: Any  # the first argument, if that was no table
    labels: Any  # a table of no rows, with the samples' type and column names
    has_rows: bool
    rows: Any  # the samples, kept only if a parameter can change the set
    values: list[bytes | None]  # of the `inputs`, when it was built

    @functools.cached_property
    def inputs(self) -> list[cp.Expression]:
        return _inputs_in(self.options)

    @property
    def is_out_of_date(self) -> bool:
        return _values_of(self.inputs) != self.values

    def but(self, **options: Any) -> "Recipe":
        return replace(self, options={**self.options, **options})


def remembers_its_options(init: Init) -> Init:
    """Let a constructor leave a `_recipe`. Its first argument is the samples, or a band."""
    _, first, *accepted = inspect.signature(init).parameters

    @functools.wraps(init)
    def remembering(self: Any, *args: Any, **options: Any) -> None:
        given = frames.eager(args[0] if args else options.pop(first, None))
        init(self, given, *args[1:], **options)
        given = options.pop("band", None) if given is None else given
        is_a_band = hasattr(given, "cell_masses")
        inputs = _inputs_in(options)
        vars(self)["_recipe"] = Recipe(
            {name: _copied(value) for name, value in options.items()},
            accepted,
            given if is_a_band else None,
            _copied(given.head(0)) if frames.library_of(given) else None,
            given is not None,
            _copied(given) if inputs else None,
            _values_of(inputs),
        )

    remembering.leaves_a_recipe = True  # type: ignore[attr-defined]
    return cast(Init, remembering)


def on_other_rows(built: Any, samples: Any, per_row: Mapping[str, Any]) -> Any:
    """Return a new set or band with the same options. Its columns keep their order."""
    recipe, name = getattr(built, "_recipe", None), type(built).__name__.lstrip("_")
    if recipe is None or not hasattr(type(built).__init__, "leaves_a_recipe"):
        raise ModelError(f"{name} cannot be built again from rows alone. Build a new one.")
    if not recipe.has_rows:
        raise ModelError(f"This {name} was not built from samples, so it takes no new ones.")
    if recipe.band is not None:
        return type(built)(on_other_rows(recipe.band, samples, per_row), **recipe.options)
    taken = recipe.accepted
    for key in per_row:
        if key not in PER_ROW or not (key in taken or ("options" in taken and key == "censored")):
            raise DataError(
                f"{name} takes no {key} for each row. update changes only the rows: for other "
                "options, build a new set."
            )
    for key in (each for each in PER_ROW if each not in per_row):
        if not (recipe.options.get(key) is None or isinstance(recipe.options[key], cp.Expression)):
            raise DataError(
                f"The set was built with {key}, which belonged to its old rows. Pass {key}= for "
                f"the new ones, or {key}=None."
            )
    rows = _in_the_same_columns(frames.eager(samples), recipe.labels)
    return type(built)(rows, **{**recipe.options, **per_row})


def _in_the_same_columns(samples: Any, labels: Any) -> Any:
    if not frames.is_frame(labels):
        return samples
    names = frames.column_labels(labels)
    if frames.is_frame(samples):
        return columns.selected(samples, names, "samples")
    if frames.library_of(samples):
        return samples  # a series, which may have an index for its weights
    table = as_floats(samples, "samples")
    fits = table.ndim and table[:1].size == len(names or ())
    return frames.like(labels, table) if fits else table


def present_value(given: Any, meanwhile: Callable[[tuple[int, ...]], Any]) -> Any:
    """Return a parameter's value, or a stand-in for its shape until it has one."""
    if not isinstance(given, cp.Expression):
        return given
    if not given.is_constant():
        raise DataError(f"{given} has a variable, and only numbers or parameters may stand there.")
    return meanwhile(given.shape) if _values_of([given]) == [None] else given.value


def _inputs_in(options: Mapping[str, Any]) -> list[cp.Expression]:
    return [options[k] for k in BY_VALUE if isinstance(options.get(k), cp.Expression)]


def _values_of(inputs: list[cp.Expression]) -> list[bytes | None]:
    has_values = (all(p.value is not None for p in each.parameters()) for each in inputs)
    return [
        np.asarray(each.value, dtype=float).tobytes() if is_set else None
        for each, is_set in zip(inputs, has_values)
    ]


def _copied(value: Any) -> Any:
    """Return what the caller cannot change later. A parameter is meant to be changed."""
    if not isinstance(value, cp.Expression):
        with suppress(TypeError):
            return copy.deepcopy(value)
    return value
