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
from cvxdro.evaluation.feasibility.stored import problem_at, require_feasible
from cvxdro.expressions.leaves import holds_an_outcome
from cvxdro.modeling.model import Model, involves_cvxdro, is_ratio
from cvxdro.numerics.solving.solver_options import seconds_until
from cvxdro.solvers import bundle, gate, ratios, storing
from cvxdro.solvers.first_order.functions import FunctionMethod
from cvxdro.solvers.gate import Verdict
from cvxdro.solvers.result import Outcome, Recorder, Result
from cvxdro.solvers.saa import method as saa
from cvxdro.solvers.sgd import method as sgd

# A method is a module with check(model) and solve(model, recorder, **options).
METHODS: dict[str, ModuleType] = {"saa": saa, "sgd": sgd, "bundle": bundle}
OURS = tuple(METHODS.values())  # the gate repairs any other method's decision only of noise
COMMON = ("time_limit", "verbose", "solver_verbose", "warm_start", "progress")


Method = str | Callable[..., Any]  # a name, or a function of an oracle


def method_named(name: Any) -> Any:
    """Return the module of a method, or what stands for one if the method is a function."""
    if callable(name):
        return FunctionMethod(name)
    if not isinstance(name, str) or name not in METHODS:
        raise ModelError(
            f"method must be one of {', '.join(map(repr, METHODS))}, or a function of an oracle; "
            f"got {shorten(repr(name))}."
        )
    return METHODS[name]


def name_of(method: Method) -> str:
    return FunctionMethod(method).name if callable(method) else method


def solve(problem: cp.Problem, method: Method = "saa", **options: Any) -> Result:
    """Solve as `problem.solve(method=method)` does, and return the details.

    Parameters
    ----------
    problem : cvxpy.Problem
        A problem with worst-case terms.
    method : {"saa", "sgd", "bundle"} or a function, default "saa"
        A conic solver on fixed points, stochastic subgradients, or cutting planes. A function is
        called as ``method(oracle, **options)`` with an `Oracle`, and returns the decision.
    **options
        For "saa": `solver`, `n_jobs` and CVXPY's options. For "bundle": `tol`, `max_iters` and
        `callback`. For "sgd": those, and `batch_size`, `seed`, `step`, `multiplier`, `distance` and
        `gradient_bound`. For all: `time_limit`, `verbose`, `solver_verbose`, `warm_start`,
        `progress`, and ``qcp=True`` for an objective that is a ratio. A function's oracle keeps
        those and `max_iters`, and the function gets the rest.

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
    return run(problem, method, options)[0]


def method_and_options(method: Any) -> tuple[Method, dict[str, Any]]:
    """Return the method and the options in a name, or in a dict of the arguments of `solve`."""
    options = dict(method) if isinstance(method, Mapping) else {"method": method}
    name = options.pop("method", "saa")
    _method_options(name, {k: v for k, v in options.items() if k != "qcp"})
    return name, options


def solved_problem(build: Callable[[], Any], method: Any = "saa") -> cp.Problem:
    """Call a user's model, and return its problem, solved.

    A problem that the model solved during this call, or that came in a result, is kept as it is.
    """
    started = cvxpy_internals.solves_so_far()
    return solved(build(), started, method)


def problem_in(built: Any) -> cp.Problem:
    """Return the problem that a model returned, by itself or in a result."""
    if isinstance(built, Result):
        return problem_at(built._frozen, built.status)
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
        run(problem, name, {"progress": False} | options)
    require_feasible(problem)
    return problem


def run(problem: cp.Problem, method: Method, options: Mapping[str, Any]) -> tuple[Result, Verdict]:
    """Solve and store. The verdict can be stored again after other solves."""
    chosen, name, options = method_named(method), name_of(method), dict(options)
    verbose = bool(options.get("verbose") or options.get("solver_verbose"))
    recorder = Recorder(options.get("time_limit"), verbose)
    warm = bool(options.get("warm_start"))
    as_a_ratio = bool(options.pop("qcp", False)) and is_ratio(problem)
    options = _method_options(method, options)
    model = Model(problem, ratio=as_a_ratio)
    recorder.sense, model.solved_on = model.sense, None  # the old decision is about to go
    cvxpy_internals.forget_canonical_forms([*model.variables, *problem.parameters()])
    try:
        with storing.untouched(model):
            judged = _judged_ratio if as_a_ratio else _judged
            verdict = judged(model, chosen, recorder, options)
            if not recorder.interrupted:
                gate.announce(verdict)
    except KeyboardInterrupt:
        if recorder.best is not None:  # the program stops, but the work so far is not lost
            stopped = recorder.proposal(model, cp.USER_LIMIT)
            storing.store(model, gate.judge(model, stopped, ours=chosen in OURS), warm)
        raise
    if verdict.proposal.stats is None:
        stats = cvxpy_internals.SolverStats(name, recorder.seconds, num_iters=recorder.iterations)
        verdict = verdict._replace(proposal=verdict.proposal._replace(stats=stats))
    if verdict.frozen is not None or not recorder.interrupted:
        storing.store(model, verdict, warm)
    if recorder.interrupted:
        raise KeyboardInterrupt
    return _result(name, model, verdict, recorder), verdict


def _judged(model: Model, method: Any, recorder: Recorder, options: Mapping[str, Any]) -> Verdict:
    model.chance_forms  # noqa: B018 (it refuses a probability that has no exact form)
    method.check(model)
    if not model.variables and method is not saa:
        method, options = saa, {}  # nothing to decide
    proposal = method.solve(model, recorder, **options)
    if not isinstance(proposal, Outcome):
        raise ModelError(f"A method must return an Outcome, got {shorten(repr(proposal), 60)}.")
    verdict = gate.best_verdict(model, proposal, ours=method in OURS)
    if "basis" not in options and (basis := gate.valley_under(model, verdict)):
        is_the_same = method is saa and saa.is_checked(options.get("solver"))
        second = _by_default(model, recorder, basis=basis, **options if is_the_same else {})
        verdict = gate.in_a_valley(verdict, second, may_replace=is_the_same)
    elif verdict.status in (cp.INFEASIBLE, cp.UNBOUNDED) and _is_unchecked(model, method, options):
        verdict = gate.confirmed(verdict, _by_default(model, recorder))
    if verdict.bound_is_void:
        recorder.forget_bounds()
    if verdict.frozen is not None and verdict.loss is not None and not recorder.history:
        iterations = recorder.iterations  # a solver's own, which have no rows
        recorder.record(1, verdict.loss, -np.inf, verdict.frozen.x)
        recorder.iterations = iterations
    return verdict


def _is_unchecked(model: Model, method: Any, options: Mapping[str, Any]) -> bool:
    """Return whether a checked solve knows better than this method if there is no solution.

    With integers no solver gives a proof, so there one solver's word is as good as another's.
    """
    by_a_named_solver = not saa.is_checked(options.get("solver")) and not model.has_integers
    return method not in OURS or by_a_named_solver


def _by_default(model: Model, recorder: Recorder, **options: Any) -> Verdict:
    clock = Recorder(seconds_until(recorder.deadline))
    try:
        return _judged(model, saa, clock, {"progress": False} | options)
    except (cp.SolverError, ModelError):
        return Verdict(cp.SOLVER_ERROR, Outcome(cp.SOLVER_ERROR))
    finally:
        if clock.interrupted:
            recorder.interrupt()


def _judged_ratio(
    model: Model, method: Any, recorder: Recorder, options: Mapping[str, Any]
) -> Verdict:
    def solve_convex(step: Model) -> Verdict:
        clock = Recorder(seconds_until(recorder.deadline), recorder.verbose)
        verdict = _judged(step, method, clock, options)
        if clock.interrupted:
            recorder.interrupt()
        return verdict

    return gate.judge(model, ratios.solve(model, recorder, solve_convex), ours=method in OURS)


def _result(method: str, model: Model, verdict: Verdict, recorder: Recorder) -> Result:
    proposal, error, fine_value = verdict.proposal, 0.0, None
    if verdict.frozen is not None and proposal.loss is not None:
        error = max(
            abs(verdict.frozen.solved_loss(proposal.points) - proposal.loss), proposal.error
        )
        if any(proposal.points(part.ambiguity) is not part.ambiguity for part in model.parts):
            fine_value = float(model.sense * verdict.frozen.solved_loss(proposal.points))
    ended = verdict.status == cp.USER_LIMIT or verdict.gap == np.inf
    return Result(
        method=method,
        status=verdict.status,
        value=storing.value_of(model, verdict),
        gap=None if proposal.gap is None or verdict.frozen is None else verdict.gap,
        seconds=recorder.seconds,
        history=recorder.history,
        decision=model.without_multipliers(verdict.decision),
        solve_seconds=recorder.solver_seconds,
        iterations=recorder.iterations,
        _frozen=verdict.frozen,
        _path=recorder.path,
        _error=error,
        fine_value=fine_value,
        stopped=(ended and proposal.reason) or verdict.status.replace("_", " "),
        constants=dict(proposal.constants),
    )


def _method_options(method: Method, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a method declares. The recorder looks after the common ones."""
    if callable(method):
        return FunctionMethod(method).checked_options(given)
    parameters = inspect.signature(method_named(method).solve).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    options = {name: value for name, value in given.items() if name in known or name not in COMMON}
    unknown = [name for name in options if name not in known]
    if unknown and not any(p.kind is p.VAR_KEYWORD for p in parameters):
        listed = ", ".join(dict.fromkeys([*known, *COMMON]))
        raise TypeError(f'method="{method}" has no option {unknown[0]!r}. It takes {listed}.')
    return options


def _solve_for_value(method: Method, problem: cp.Problem, /, *args: Any, **options: Any) -> float:
    named = dict(zip(("solver", "warm_start", "verbose"), args)) | options
    # To CVXPY, None is an option that was left out. To a function it may be a value.
    kept = {k: v for k, v in named.items() if v is not None or (callable(method) and k != "solver")}
    return run(problem, method, kept)[0].value


def register() -> None:
    for name in METHODS:
        cp.Problem.register_solve(name, partial(_solve_for_value, name))
    hooks.install(involves_cvxdro, holds_an_outcome, _solve_for_value)
