"""A set's data and guarantee as separate attributes, which is how users read and write them."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxdro.ambiguity.coverage import Coverage
from cvxdro.inputs.observations import Observations

# For each attribute, the field that holds it.
OF_DATA = {
    name: name for name in ("samples", "columns", "stated_support", "n_censored", "dependence")
}
OF_COVERAGE = {
    "guarantee": "kind",
    "alpha": "alpha",
    "assumptions": "assumptions",
    "risk_per_term": "per_term",
}


class ReleasedAttributes:
    """Our sets assign `data` and `coverage`.

    A user's own may assign `samples`, `alpha` and so on.
    """

    @cached_property
    def data(self) -> Observations:
        given = self._assigned(OF_DATA)
        if given.get("columns") is not None:  # it may be a list, or a frame's own index
            given["columns"] = tuple(given["columns"])
        if given.get("samples") is not None:
            given["samples"] = np.asarray(given["samples"])
        return Observations(**given)

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(**self._assigned(OF_COVERAGE)).in_one_sentence()

    def _assigned(self, fields: dict[str, str]) -> dict[str, Any]:
        found = {}
        for name, field in fields.items():
            with suppress(AttributeError):
                found[field] = object.__getattribute__(self, name)
        return found

    if not TYPE_CHECKING:  # a type checker would take every misspelt attribute for one of these

        def __getattr__(self, name: str) -> Any:
            if name in OF_DATA:
                return getattr(self.data, OF_DATA[name])
            if name in OF_COVERAGE:
                return getattr(self.coverage, OF_COVERAGE[name])
            return object.__getattribute__(self, name)
