"""Keep what was worked out from some expressions, for as long as it cannot have changed."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import cvxpy as cp

from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Applied

T = TypeVar("T")


class Memo:
    """It has one slot for each name. A copy or a pickle starts empty.

    A slot is emptied when a parameter of the `roots` has a new value, unless they are `symbolic`
    in what is kept. A function from `apply` may read anything, so with one of those nothing lasts.
    """

    def __init__(self, roots: Sequence[Any], *, symbolic: bool = False) -> None:
        self._inputs = trees.find(Applied if symbolic else (Applied, cp.Parameter), *roots)
        self._slots: dict[str, tuple[Any, Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_inputs": self._inputs, "_slots": {}}

    def get(self, name: str, objects: Sequence[Any], make: Callable[[], T]) -> T:
        """Return what `make` gave last, if the inputs and these very objects are the same."""
        key = [*map(_value_of, self._inputs)], [*map(id, objects)]
        if name not in self._slots or self._slots[name][0] != key:
            self._slots.pop(name, None)
            self._slots[name] = key, objects, make()  # held, so that no other object gets their ids
        return self._slots[name][2]

    def has(self, name: str) -> bool:
        return name in self._slots


def _value_of(given: Any) -> object:
    if isinstance(given, Applied):
        return object()
    return None if given.value is None else trees.dense(given.value).tobytes()
