"""The table of methods, and the one path by which every solve sets the problem's state."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals, hooks
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions.leaves import holds_an_outcome
from cvxdro.modeling.model import Model, involves_cvxdro, is_ratio
from cvxdro.numerics.solving.solver_options import seconds_until
from cvxdro.solvers import bundle, gate, ratios, storing
from cvxdro.solvers.result import Outcome, Recorder, Result
from cvxdro.solvers.saa import method as saa
from cvxdro.solvers.sgd import method as sgd
from cvxdro.tolerances import TINY

# A method is a module with check(model) and solve(model, recorder, **options).
METHODS: dict[str, ModuleType] = {"saa": saa, "sgd": sgd, "bundle": bundle}
COMMON = ("time_limit", "verbose", "solver_verbose", "warm_start", "progress")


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
    problem : cvxpy.Problem
        A problem with worst-case terms.
    method : {"saa", "sgd", "bundle"}, default "saa"
        A conic solver on fixed points, stochastic subgradients, or cutting planes.
    **options
        For "saa": `solver`, `n_jobs` and CVXPY's options. For "bundle": `tol`, `max_iters` and
        `callback`. For "sgd": those, and `batch_size`, `seed`, `step`, `multiplier`, `distance` and
        `gradient_bound`. For all: `time_limit`, `verbose`, `solver_verbose`, `warm_start`,
        `progress`, and ``qcp=True`` for an objective that is a ratio.

    Returns
    -------
    Result
        The value, the status, the decision and the history.

    See Also
    --------
    compare : Solves in several ways.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> x, xi = cp.Variable(), dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6]))
    >>> result = dro.solve(cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi)))))
    >>> result.status, round(float(x.value), 4)
    ('optimal', 2.0)
    """
    if options.pop("qcp", False) and is_ratio(problem):
        clock = Recorder(options.get("time_limit"))

        def solve_step(step: cp.Problem) -> Result:
            left = max(seconds_until(clock.deadline), TINY)
            return run(step, method, options | {"time_limit": left})[0]

        return ratios.solve(problem, solve_step)
    return run(problem, method, options)[0]


def method_and_options(method: Any) -> tuple[str, dict[str, Any]]:
    """Return the method and the options in a name, or in a dict of the arguments of `solve`."""
    options = dict(method) if isinstance(method, Mapping) else {"method": method}
    name = options.pop("method", "saa")
    _own_options(name, method_named(name).solve, {k: v for k, v in options.items() if k != "qcp"})
    return name, options


def solved_problem(build: Callable[[], Any], method: Any = "saa") -> cp.Problem:
    """Call a user's model, and return its problem, solved.

    A problem that the model solved during this call, or that came in a result, is kept as it is.
    """
    started = cvxpy_internals.solves_so_far()
    return solved(build(), started, method)


def problem_in(built: Any) -> cp.Problem:
    """Return the problem that a model returned, by itself or in a result."""
    problem = getattr(built, "problem", built)
    if not isinstance(problem, cp.Problem):
        raise ModelError(
            f"The model must return a cvxpy.Problem, but returned {shorten(repr(built))}."
        )
    return problem


def solved(built: Any, started: int, method: Any) -> cp.Problem:
    """Return the problem that a model returned. `started` is `solves_so_far` before its call."""
    problem = problem_in(built)
    if problem is built and not cvxpy_internals.solved_since(problem, started):
        name, options = method_and_options(method)
        solve(problem, name, **{"progress": False} | options)
    return problem


def run(problem: cp.Problem, method: str, options: Mapping[str, Any]) -> tuple[Result, Outcome]:
    """Solve and store. The outcome can be stored again after other solves."""
    chosen = method_named(method)
    verbose = bool(options.get("verbose") or options.get("solver_verbose"))
    recorder = Recorder(options.get("time_limit"), verbose)
    options = _own_options(method, chosen.solve, options)
    model = Model(problem)
    model.chance_forms  # noqa: B018 (it refuses a probability that has no exact form)
    chosen.check(model)
    if not model.variables and chosen is not saa:
        chosen, options = saa, {}  # nothing to decide
    recorder.sense = model.sense
    cvxpy_internals.forget_canonical_forms(model.variables)
    try:
        with storing.untouched(model):
            outcome = gate.passed(model, chosen.solve(model, recorder, **options))
    except KeyboardInterrupt:
        if recorder.best is not None:  # the program stops, but the work so far is not lost
            stopped = gate.judge(model, recorder.proposal(model, cp.USER_LIMIT)).outcome
            storing.store(model, stopped)
        raise
    if outcome.stats is None:
        stats = cvxpy_internals.SolverStats(method, recorder.seconds, num_iters=recorder.iterations)
        outcome = outcome._replace(stats=stats)
    storing.store(model, outcome)
    result = Result(
        method=method,
        status=outcome.status,
        value=storing.value_of(model, outcome),
        gap=outcome.gap,
        seconds=recorder.seconds,
        history=recorder.history,
        decision={variable: np.array(value) for variable, value in outcome.decision.items()},
        solve_seconds=recorder.solver_seconds,
        iterations=recorder.iterations,
        _frozen=outcome.judged,
        _path=recorder.path,
        _error=outcome.error,
    )
    return result, outcome


def _own_options(
    method: str, solve: Callable[..., Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the options that a method declares. The recorder looks after the common ones."""
    parameters = inspect.signature(solve).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    options = {name: value for name, value in given.items() if name in known or name not in COMMON}
    unknown = [name for name in options if name not in known]
    if unknown and not any(p.kind is p.VAR_KEYWORD for p in parameters):
        listed = ", ".join(dict.fromkeys([*known, *COMMON]))
        raise TypeError(f'method="{method}" has no option {unknown[0]!r}. It takes {listed}.')
    return options


def _solve_for_value(method: str, problem: cp.Problem, *args: Any, **options: Any) -> float:
    named = dict(zip(("solver", "warm_start", "verbose"), args)) | options
    return solve(problem, method, **{k: v for k, v in named.items() if v is not None}).value


def register() -> None:
    for name in METHODS:
        cp.Problem.register_solve(name, partial(_solve_for_value, name))
    hooks.install(involves_cvxdro, holds_an_outcome)
