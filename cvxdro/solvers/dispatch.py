"""The table of methods, and the one path by which every solve sets the problem's state."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import cvxpy as cp

from cvxdro import cvxpy_internals
from cvxdro.cvxpy_internals import assign
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.modeling.model import Model, involves_cvxdro, is_ratio
from cvxdro.modeling.parts.base import UNSOLVED
from cvxdro.numerics.solving.solver_options import seconds_until
from cvxdro.solvers import bundle, ratios, storing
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
    method : {"saa", "sgd", "bundle"}
    **options
        For "saa": `solver` and CVXPY's options. For "bundle": `tol` and `max_iters`.
        For "sgd": those, and `batch_size`, `seed`, `step`, `distance`, `gradient_bound`.
        For all: `time_limit`, `verbose`, `solver_verbose`, `warm_start`, `progress`, and
        `qcp=True` for an objective that is a ratio. `n_jobs` spreads a catalogue's items in "saa".

    Examples
    --------
    >>> from cvxdro import EmpiricalAmbiguity, RandomVariable, max_expectation
    >>> x, xi = cp.Variable(), RandomVariable(EmpiricalAmbiguity([1, 2, 6]))
    >>> result = solve(cp.Problem(cp.Minimize(max_expectation(cp.abs(x - xi)))))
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


def solved_problem(built: Any, method: str = "saa") -> cp.Problem:
    """Return the problem that a user's model returned, or that its result holds, solved once."""
    problem = getattr(built, "problem", built)
    if not isinstance(problem, cp.Problem):
        raise ModelError(
            f"The model must return a cvxpy.Problem, but returned {shorten(repr(built))}."
        )
    if problem is built and problem.status is None:
        solve(problem, method, progress=False)
    return problem


def run(problem: cp.Problem, method: str, options: Mapping[str, Any]) -> tuple[Result, Outcome]:
    """Solve and store. The outcome can be stored again after other solves."""
    chosen = method_named(method)
    verbose = bool(options.get("verbose") or options.get("solver_verbose"))
    recorder = Recorder(options.get("time_limit"), verbose)
    options = _own_options(method, chosen.solve, options)
    model = Model(problem)
    chosen.check(model)
    if not model.variables and chosen is not saa:
        chosen, options = saa, {}  # nothing to decide
    recorder.sense = model.sense
    cvxpy_internals.forget_canonical_forms(model.variables)
    with storing.untouched(model):
        outcome = _completed(model, chosen.solve(model, recorder, **options))
    if outcome.stats is None:
        stats = cvxpy_internals.SolverStats(method, recorder.seconds, num_iters=recorder.iterations)
        outcome = outcome._replace(stats=stats)
    storing.store(model, outcome)
    found = method, outcome.status, storing.value_of(model, outcome), outcome.gap
    record = recorder.seconds, recorder.history, dict(outcome.decision)
    effort = recorder.solver_seconds, recorder.iterations, recorder.disagreement
    return Result(*found, *record, model, trees.pack(problem.parameters()), *effort), outcome


def _completed(model: Model, outcome: Outcome) -> Outcome:
    """Return the outcome with its decision checked, which may have been left in the variables."""
    if outcome.loss is None:
        return outcome
    outcome = outcome._replace(decision=outcome.decision or model.decision())
    for variable, value in outcome.decision.items():
        assign(variable, value)
    for part in model.parts:
        part.audit(outcome.findings.get(part, UNSOLVED))
    if outcome.status == cp.OPTIMAL and (broken := model.broken_limit()) is not None:
        warn(f"The decision breaks {shorten(broken)}. Rescale the data, or tighten the tolerances.")
        return outcome._replace(status=cp.OPTIMAL_INACCURATE)
    return outcome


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
    cvxpy_internals.keep_labels()
    for name in METHODS:
        cp.Problem.register_solve(name, partial(_solve_for_value, name))
    cvxpy_internals.set_default_method(involves_cvxdro, partial(_solve_for_value, "saa"))
