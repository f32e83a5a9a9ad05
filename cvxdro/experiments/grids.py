"""The settings in a grid, or in a list of grids."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from cvxdro.errors import DataError, shorten

Grid = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Iterable[Any]]]
Setting = dict[str, Any]


def settings_in(grid: Any, taken: Sequence[str]) -> list[Setting]:
    """Return every combination of each grid's values. No name may be one that is `taken`."""
    grids = grid if isinstance(grid, list | tuple) else [grid]
    found = [_combinations(each) for each in grids]
    if not found or not all(found) or any(name in taken for each in grids for name in each):
        raise DataError(
            "grid must map each parameter to a list of values, as in {'alpha': [0.1, 0.2]}, or be "
            f"a list of such grids. None may be named {', '.join(taken)}; got {shorten(grid)}."
        )
    return [setting for settings in found for setting in settings]


def _combinations(grid: Any) -> list[Setting]:
    if not isinstance(grid, Mapping) or not grid:
        return []
    for name, values in grid.items():
        if not isinstance(name, str) or not isinstance(values, Iterable) or isinstance(values, str):
            return []
    lists = {name: list(values) for name, values in grid.items()}
    for name in (name for name, values in lists.items() if not values):
        raise DataError(f"grid has an empty list for {name!r}. Give it at least one value.")
    return [dict(zip(grid, values)) for values in itertools.product(*lists.values())]


def as_columns(settings: Sequence[Setting]) -> list[Setting]:
    """Return each setting with every name of any grid. One that it does not set is None."""
    names = dict.fromkeys(name for setting in settings for name in setting)
    return [names | setting for setting in settings]


def label_of(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={shorten(value, 30)}" for name, value in setting.items())


def require_callable_with(
    model: Callable[..., Any], name: str, arguments: Sequence[Any], settings: Sequence[Setting]
) -> None:
    """Refuse a model that cannot take some setting as keywords, after the `arguments`."""
    signature = inspect.signature(model)
    for setting in settings:
        try:
            signature.bind(*arguments, **setting)
        except TypeError as error:
            raise DataError(
                f"{name} cannot be called with the grid's {list(setting)}: {error}. Give it a "
                "parameter for each, or **unused for those that it does not need."
            ) from None
