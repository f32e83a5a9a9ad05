"""Read the runs that a user asks for: a label for each, with its method and its options."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from cvxdro.errors import ModelError, shorten
from cvxdro.solvers.dispatch import Method, name_of

Methods = Sequence[Method] | Mapping[str, Mapping[str, Any] | Callable[..., Any]]
Runs = dict[str, tuple[Method, dict[str, Any]]]


def runs_in(methods: Any, options: Mapping[Any, Any]) -> Runs:
    if not isinstance(methods, Mapping):
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        methods = _labelled(methods if several else [methods])
    if not methods or not set(options) <= set(methods):
        raise ModelError(
            f"compare needs at least one method, and options keyed by those methods' names; got "
            f"methods={list(methods)} and options for {list(options)}."
        )
    runs = {}
    for label, given in methods.items():
        arguments = {"method": given} if callable(given) else given
        if not isinstance(arguments, Mapping):
            raise ModelError(
                f"Each label needs a function, or a dict of options as in {{'SCS': {{'solver': "
                f"'SCS'}}}}; {label!r} has {shorten(repr(given), 60)}."
            )
        merged = {**arguments, **options.get(label, {})}
        runs[label] = merged.pop("method", label if label in ("sgd", "bundle") else "saa"), merged
    return runs


def _labelled(methods: Iterable[Method]) -> dict[str, dict[str, Method]]:
    found: dict[str, dict[str, Method]] = {}
    for method in methods:
        label = name_of(method)
        if found.setdefault(label, {"method": method})["method"] != method:
            raise ModelError(
                f"Two of the methods are named {label!r}. Give each a label of its own, as in "
                "methods={'first': {'method': one}, 'second': {'method': other}}."
            )
    return found
