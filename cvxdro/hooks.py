"""All that importing cvxdro changes in CVXPY and in pandas. `install` may run any number of times.

A model with no worst-case term runs CVXPY's own code, with no call of ours on the stack. So it is
as fast as before, and CVXPY's warnings still name the user's line.
"""

import functools
import importlib.abc
import importlib.util
import inspect
import sys
import weakref
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.cvxpy_internals import STACKS, MulExpression
from cvxdro.inputs import frames

ABOVE_PANDAS = 5000  # the priority of a DataFrame is 4000


def install(
    has_terms: Callable[[cp.Problem], bool],
    holds_an_outcome: Callable[[cp.Expression], bool],
    solve_by: Callable[..., float],
) -> None:
    """Set every hook, each in the place of any that an earlier call set.

    `solve_by(function, problem, ...)` solves by a method that is a function.
    """
    cp.Problem.solve = _DefaultMethod(_original(cp.Problem, "solve"), has_terms, solve_by)
    _new_constant.__signature__ = inspect.signature(cp.Constant.__init__)  # type: ignore[attr-defined]
    cp.Constant.__new__ = staticmethod(_new_constant)
    read_bounds = _original(cvxpy_internals.Leaf, cvxpy_internals.READS_BOUNDS)
    setattr(cvxpy_internals.Leaf, cvxpy_internals.READS_BOUNDS, _noting_labels(read_bounds))
    if hasattr(MulExpression, STACKS):
        stack = _original(MulExpression, STACKS)
        setattr(MulExpression, STACKS, staticmethod(_keeping_outcomes(stack, holds_an_outcome)))
    # Left alone, pandas makes `series - xi` a series of expressions. It gives way to a priority.
    cp.Expression.__pandas_priority__ = property(
        lambda expression: ABOVE_PANDAS if holds_an_outcome(expression) else None
    )
    _once_imported("pandas", functools.partial(_defer_matrix_products, holds_an_outcome))


def _original(kind: type, name: str) -> Any:
    found: Any = inspect.getattr_static(kind, name)
    found = found.__func__ if type(found) is staticmethod else found
    return inspect.unwrap(found, stop=lambda each: not hasattr(each, "_is_a_cvxdro_hook"))


def _hook(original: Callable[..., Any]) -> Callable[[Any], Any]:
    def mark(hook: Any) -> Any:
        functools.update_wrapper(hook, original)
        hook._is_a_cvxdro_hook = True
        return hook

    return mark


class _DefaultMethod:
    """`problem.solve`: CVXPY's own, with "saa" as the default method if the problem has a term.

    A canonicaliser in CVXPY's table would also make a bare `solve()` work, but it could not rescale
    the program, check the answer or read the duals. A problem never changes, so each is looked at
    once.
    """

    def __init__(
        self,
        solve: Callable[..., Any],
        has_terms: Callable[[cp.Problem], bool],
        solve_by: Callable[..., float],
    ) -> None:
        known: weakref.WeakKeyDictionary[cp.Problem, bool] = weakref.WeakKeyDictionary()

        def is_ours(problem: cp.Problem) -> bool:
            if problem not in known:
                known[problem] = has_terms(problem)
            return known[problem]

        @_hook(solve)
        def with_a_default(problem: cp.Problem, *args: Any, **options: Any) -> Any:
            if callable(options.get("method")):  # CVXPY's table of methods holds only names
                return solve_by(options.pop("method"), problem, *args, **options)
            if options.get("method") is None and is_ours(problem):
                options["method"] = "saa"
            return solve(problem, *args, **options)

        self._plain, self._with_a_default, self._is_ours = solve, with_a_default, is_ours
        _hook(solve)(self)

    def __get__(self, problem: cp.Problem | None, kind: type | None = None) -> Any:
        plain = problem is not None and not self._is_ours(problem)
        return (self._plain if plain else self._with_a_default).__get__(problem, kind)

    # Tools that read the class's own dict, such as unittest.mock, expect to find a function there.

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return FunctionType

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._with_a_default(*args, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["_with_a_default"], name)


def _new_constant(kind: type, value: Any = None, *others: Any, **options: Any) -> cp.Constant:
    """Return a new constant that knows the labels of a pandas or polars value.

    `x - prices` becomes a constant before any cost is made of it, so there is no later chance.
    """
    constant: cp.Constant = object.__new__(kind)
    if not isinstance(value, np.ndarray | float | int) and frames.library_of(value):
        cvxpy_internals.set_labels(constant, frames.axes_of(value))
    return constant


def _noting_labels(read_bounds: Callable[..., Any]) -> Callable[..., Any]:
    @_hook(read_bounds)
    def bounds(leaf: cp.Expression, value: Any) -> Any:
        for end in value if isinstance(value, list | tuple) else ():
            if frames.library_of(end) and np.shape(end) == leaf.shape:
                cvxpy_internals.set_labels(leaf, frames.axes_of(end))
        return read_bounds(leaf, value)

    return bounds


def _keeping_outcomes(
    stack: Callable[..., Any], is_ours: Callable[[cp.Expression], bool]
) -> Callable[..., Any]:
    """Beside a stack of matrices CVXPY asks a vector for its value, and an outcome has none."""

    @_hook(stack)
    def broadcast(left: Any, right: Any) -> Any:
        ranks = getattr(left, "ndim", 0), getattr(right, "ndim", 0)
        if ranks[0] == 1 and ranks[1] > 2 and is_ours(left):
            left = cp.reshape(left, (1, left.size), order="C")
        if ranks[1] == 1 and ranks[0] > 2 and is_ours(right):
            right = cp.reshape(right, (right.size, 1), order="C")
        return stack(left, right)

    return broadcast


def _defer_matrix_products(is_ours: Callable[[cp.Expression], bool], pandas: ModuleType) -> None:
    """Leave `series @ xi` to CVXPY. It is pandas' one operator that asks for no priority."""

    def deferring(dot: Callable[..., Any]) -> Callable[..., Any]:
        @_hook(dot)
        def product(self: Any, other: Any) -> Any:
            if isinstance(other, cp.Expression) and is_ours(other):
                return other.__rmatmul__(self)
            return dot(self, other)

        return product

    for kind in (pandas.Series, pandas.DataFrame):
        kind.dot = deferring(_original(kind, "dot"))


def _once_imported(name: str, action: Callable[[ModuleType], None]) -> None:
    """Act on a module now, or as soon as the user imports it. We never import it ourselves."""
    sys.meta_path[:] = [each for each in sys.meta_path if not hasattr(each, "_is_a_cvxdro_hook")]
    if (module := sys.modules.get(name)) is not None:
        action(module)
    else:
        sys.meta_path.insert(0, _Watch(name, action))


class _Watch(importlib.abc.MetaPathFinder):
    """Lets Python find and run one module as always, and then acts on it."""

    _is_a_cvxdro_hook = True

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self._name, self._action = name, action

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self._name:
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        spec: Any = next(
            filter(None, (each.find_spec(name, path, target) for each in others)), None
        )
        if spec is not None and hasattr(spec.loader, "exec_module"):
            run = spec.loader.exec_module

            def run_and_act(module: ModuleType) -> None:
                del spec.loader.exec_module
                run(module)
                if module.__name__ == self._name:
                    _once_imported(self._name, self._action)

            spec.loader.exec_module = run_and_act
        return spec
