"""Walk and rewrite CVXPY expression trees."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.cvxpy_internals import assign, copyable, nonneg_wrap, renewed
from cvxdro.errors import ModelError, shorten
from cvxdro.inputs import Array

T = TypeVar("T")

HUBERS = ("huber", "huberperspective")
# Expressions that these atoms keep outside their args.
HIDDEN = {"perspective": ("f", "f_recession"), "power": ("p",), **dict.fromkeys(HUBERS, ("M",))}


def kind(node: object) -> str:
    """Return the atom's name, the same in every supported CVXPY."""
    return type(node).__name__.lower().removesuffix("approx").removesuffix("atom")


def hidden(node: object) -> list[cp.Expression]:
    found = (getattr(node, name, None) for name in HIDDEN.get(kind(node), ()))
    return [child for child in found if isinstance(child, cp.Expression)]


def children(node: Any) -> list[Any]:
    return node if isinstance(node, list) else [*node.args, *hidden(node)]


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Yield every node once, parents first and left to right."""
    stack, seen = list(roots)[::-1], set()
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            stack.extend(children(node)[::-1])


def find(wanted: type[T] | tuple[type[T], ...], *roots: Any) -> list[T]:
    # ABCMeta's isinstance is slow, and every problem solved in the process passes through here.
    kinds = set(wanted) if isinstance(wanted, tuple) else {wanted}
    return [node for node in walk(roots) if not kinds.isdisjoint(type(node).__mro__)]


def substitute(root: Any, replacements: Mapping[Any, cp.Expression]) -> Any:
    """Return a copy of the tree with some nodes replaced. Untouched branches are shared."""
    return _rewritten(root, {id(old): new for old, new in replacements.items()}, lambda node: node)


def transformed(root: Any, change: Callable[[Any], Any]) -> Any:
    """Return a copy of the tree with `change` applied to each node, children first."""
    return _rewritten(root, {}, change)


def _rewritten(root: Any, done: dict[int, Any], change: Callable[[Any], Any]) -> Any:
    def rewrite(node: Any) -> Any:
        if id(node) not in done:
            old = children(node)
            new = [rewrite(child) for child in old]
            same = all(a is b for a, b in zip(old, new)) and kind(node) != "suppfunc"
            done[id(node)] = change(node if same else _rebuilt(node, new))
        return done[id(node)]

    return rewrite(root)


def _rebuilt(node: Any, new: list[Any]) -> Any:
    if isinstance(node, list | cp.Problem):
        raise ModelError(
            "Random variables and worst cases cannot stand inside partial_optimize. "
            "Use Recourse variables with subject_to."
        )
    args, extras = new[: len(node.args)], new[len(node.args) :]
    if isinstance(node, cp.Constraint):
        return renewed(node, args)  # CVXPY's copy keeps the id, and a deep copy merges equal ids
    if kind(node) == "perspective":
        return cp.perspective(extras[0], args[0], *extras[1:])
    if kind(node) == "suppfunc":
        return copyable(node, args)
    if kind(node) in HUBERS:
        return type(node)(*args, *extras)
    return node.copy(args)


def disjoint_sets(members: Iterable[Any] = ()) -> Any:
    from scipy.cluster.hierarchy import DisjointSet  # slow to import, and seldom needed

    return DisjointSet(members)


def as_written(node: Any, width: int = 120) -> str:
    """Return a node's text in the names that a user types, and not those of CVXPY's classes."""
    text = str(node)
    for each in walk([node]):
        name, inner = kind(each), each.args[0] if each.args else None
        if name == "power":
            exponent = float(each.p.value)
            short = {2.0: "square", 0.5: "sqrt"}.get(exponent)
            written = f"{short}({inner})" if short else f"power({inner}, {exponent:g})"
            text = text.replace(str(each), written)
        elif name == "quad_over_lin" and each.args[1].is_constant() and str(each.args[1]) == "1.0":
            text = text.replace(str(each), f"sum_squares({inner})")
    return shorten(re.sub(r"\bxi\d+\b", "xi", text), width)


def dense(value: Any) -> Array:
    array = np.asarray(value.toarray() if sp.issparse(value) else value)
    return array if array.dtype.kind == "c" else np.asarray(array, dtype=float)


def flat(expression: cp.Expression) -> cp.Expression:
    """Return the entries in C order, the order of every flat vector in this package."""
    if expression.ndim == 1:
        return expression
    return cp.reshape(expression, (expression.size,), order="C")


def signed_like(known: cp.Expression, other: cp.Expression) -> cp.Expression:
    """Return a stand-in with the sign that the DCP rules knew for the expression it replaces."""
    if known.is_nonneg() and not other.is_nonneg():
        return nonneg_wrap(other)
    return -nonneg_wrap(-other) if known.is_nonpos() and not other.is_nonpos() else other


def require_values(leaves: Iterable[cp.Expression], purpose: str) -> None:
    for leaf in leaves:
        if leaf.value is None:
            remedy = "Solve the problem first, or set" if isinstance(leaf, cp.Variable) else "Set"
            raise ModelError(
                f"{purpose} needs a value for every variable and parameter, and "
                f"{shorten(leaf.name())} has no value. {remedy} its .value."
            )


def pack(variables: Sequence[cp.Variable]) -> Array:
    return np.concatenate([np.zeros(0), *(dense(v.value).ravel() for v in variables)])


def by_variable(variables: Sequence[cp.Variable], vector: Array) -> dict[cp.Variable, Array]:
    """Return each variable's share of a flat vector, in its own shape."""
    ends = np.cumsum([variable.size for variable in variables], dtype=int)
    return {v: entries.reshape(v.shape) for v, entries in zip(variables, np.split(vector, ends))}


def unpack(variables: Sequence[cp.Variable], vector: Array | None) -> None:
    start = 0
    for variable in variables:
        entries = None if vector is None else vector[start : start + variable.size]
        assign(variable, None if entries is None else entries.reshape(variable.shape).copy())
        start += variable.size


def alike(first: Any, second: Any) -> bool:
    """Return whether two trees have the same atoms, the same leaves and equal constants."""
    if first is second:
        return True
    if isinstance(first, cp.Constant) and isinstance(second, cp.Constant):
        return np.array_equal(dense(first.value), dense(second.value))
    return same_operation(first, second) and all(map(alike, children(first), children(second)))


def same_operation(first: Any, second: Any) -> bool:
    """Return whether two nodes do the same to arguments of the same shapes."""
    ours, theirs = ([getattr(n, "shape", ()) for n in children(node)] for node in (first, second))
    if type(first) is not type(second) or not ours or ours != theirs:
        return False
    return isinstance(first, list | cp.Constraint) or _same_data(
        first.get_data(), second.get_data()
    )


def _same_data(first: Any, second: Any) -> bool:
    """Return whether two atoms' axes, keys, exponents and the like are equal."""
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same_data, first, second))
    if isinstance(first, cp.Expression):
        return alike(first, second)
    return bool(np.array_equal(first, second))


def broadcast(expression: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """Return an expression in a larger shape. Adding zeros would not do: CVXPY 1.7 drops them."""
    return expression if expression.shape == shape else cp.multiply(np.ones(shape), expression)
