"""The table of methods, and the one path by which every solve sets the problem's state."""

import inspect
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import cvxpy as cp

from cvxdro import cvxpy_internals
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.modeling import trees
from cvxdro.solvers import bundle, saa, sgd
from cvxdro.solvers.model import Model, involves_cvxdro
from cvxdro.solvers.result import Recorder, Result

# A method is a module with check(model) and solve(model, recorder, **options).
METHODS: dict[str, ModuleType] = {"saa": saa, "sgd": sgd, "bundle": bundle}


def method_named(name: Any) -> ModuleType:
    if not isinstance(name, str) or name not in METHODS:
        raise ModelError(
            f"method must be one of {', '.join(map(repr, METHODS))}; got {shorten(repr(name))}."
        )
    return METHODS[name]


def solve(problem: cp.Problem, method: str = "saa", **options: Any) -> Result:
    """Solve as `problem.solve(method=method)` does, and return the details.

    Parameters
    ----------
    method : {"saa", "sgd", "bundle"}
    **options
        For "saa": `solver` and CVXPY's options. For "bundle": `tol` and `max_iters`.
        For "sgd": those, and `batch_size`, `seed`, `step`, `distance`, `gradient_bound`.
        For all: `time_limit`, `verbose`, `solver_verbose`, `warm_start` and `progress`.

    Examples
    --------
    >>> from cvxdro import EmpiricalAmbiguity, RandomVariable, max_expectation
    >>> x, xi = cp.Variable(), RandomVariable(EmpiricalAmbiguity([1, 2, 6]))
    >>> result = solve(cp.Problem(cp.Minimize(max_expectation(cp.abs(x - xi)))))
    >>> result.status, round(float(x.value), 4)
    ('optimal', 2.0)
    """
    chosen = method_named(method)
    verbose = bool(options.get("verbose") or options.get("solver_verbose"))
    recorder = Recorder(options.pop("time_limit", None), verbose)
    if chosen is not saa:
        options = {k: v for k, v in options.items() if k not in ("verbose", "solver_verbose")}
    _check_options(method, chosen.solve, options)
    model = Model(problem)
    chosen.check(model)
    if not model.variables and chosen is not saa:
        chosen, options = saa, {}  # nothing to decide
    recorder.sense = model.sense
    cvxpy_internals.forget_canonical_forms(model.variables)
    before = [variable.value for variable in model.variables]
    for constraint in problem.constraints:
        cvxpy_internals.store_duals(constraint, None)
    for part in model.parts:
        part.memory = None
        for recourse in part.recourse:
            recourse.values = None
    try:
        status, loss, gap, stats = chosen.solve(model, recorder, **options)
    except BaseException:
        for variable, value in zip(model.variables, before):
            variable.save_value(value)
        raise
    if status == cp.OPTIMAL and (broken := model.broken_limit()) is not None:
        status = cp.OPTIMAL_INACCURATE
        warn(f"The decision breaks {shorten(broken)}. Try another method or solver.")
    if loss is None:
        trees.unpack(model.variables, None)
    value = model.infinite_value(status) if loss is None else float(model.sense * loss)
    steps = recorder.history[-1]["iteration"] if recorder.history else 0
    stats = stats or cvxpy_internals.SolverStats(method, recorder.seconds, num_iters=steps)
    cvxpy_internals.store_outcome(problem, status, value, stats)
    decision = {} if loss is None else {v: trees.dense(v.value).copy() for v in model.variables}
    parameters = trees.pack(problem.parameters())
    return Result(
        method, status, value, gap, recorder.seconds, recorder.history, decision, model, parameters
    )


def _check_options(method: str, function: Callable[..., Any], options: dict[str, Any]) -> None:
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    unknown = [name for name in options if name not in known]
    if unknown and not any(p.kind is p.VAR_KEYWORD for p in parameters):
        raise TypeError(
            f'method="{method}" has no option {unknown[0]!r}. It takes {", ".join(known)}, '
            "time_limit, verbose and solver_verbose."
        )


def _solve_for_value(method: str, problem: cp.Problem, *args: Any, **options: Any) -> float:
    named = dict(zip(("solver", "warm_start", "verbose"), args)) | options
    return solve(problem, method, **{k: v for k, v in named.items() if v is not None}).value


def register() -> None:
    for name in METHODS:
        cp.Problem.register_solve(name, partial(_solve_for_value, name))
    cvxpy_internals.set_default_method(involves_cvxdro, partial(_solve_for_value, "saa"))
