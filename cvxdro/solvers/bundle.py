"""The bundle method: the problem that "saa" solves, by sorting instead of a large conic program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.display.progress import progress_bar
from cvxdro.inputs import Array, as_count, as_positive
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part, PartSolution
from cvxdro.solvers.cuts.level_method import LevelMethod
from cvxdro.solvers.cuts.oracle import ExactOracle
from cvxdro.solvers.cuts.start import first_stage_constraints, first_trial
from cvxdro.solvers.result import Iterate, Outcome, Recorder, require_a_function
from cvxdro.tolerances import OPTIMAL, SOLVER_NOISE

STALLED = 'Its cuts lead no further. Use method="saa".'
SADDLE_GAP = 1e-5  # of the loss: how nearly a mixture of cuts must attain the worst case


def check(model: Model) -> None:
    model.require_subgradients("bundle")


def solve(
    model: Model,
    recorder: Recorder,
    *,
    tol: float = 1e-6,
    max_iters: int = 1000,
    warm_start: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool | None = None,
) -> Outcome:
    """Stop at a gap of `tol` of the value, or after `max_iters` steps."""
    tol, max_iters = as_positive(tol, "tol"), as_count(max_iters, "max_iters")
    require_a_function(callback)
    plain, at_points = first_stage_constraints(model)
    constraints = plain + at_points
    oracle = ExactOracle(model, recorder.points)
    start = first_trial(oracle, constraints, warm_start)
    if start is None:
        return Outcome(cp.INFEASIBLE)
    method = LevelMethod(oracle, constraints, start)
    with progress_bar(None, "bundle", progress) as bar:
        for iteration in range(max_iters + 1):
            method.raise_lower_bound()
            recorder.revise_bound(method.bound)
            recorder.record(iteration, method.upper, method.bound, method.best.x)
            if method.verdict:
                return method.claim()
            last = iteration == max_iters or recorder.out_of_time
            if method.accepts(tol) or last or not method.step():
                break
            if callback:
                recorder.call_back(callback, partial(_iterate, method, iteration + 1))
            bar.update()

    converged = method.accepts(tol, last=True)
    recorder.revise_bound(method.bound)
    recorder.offer(method.best.x, method.upper, method.bound)
    remedy = (
        f'method="bundle" stopped after {iteration} iterations with a gap of {method.gap:.3g}. '
        + ('Raise max_iters, time_limit or tol, or use method="saa".' if last else STALLED)
    )
    return recorder.proposal(
        model,
        cp.OPTIMAL if converged else cp.USER_LIMIT,
        findings=_saddle_points(method),
        tol=max(tol, OPTIMAL),
        remedy="" if recorder.halted else remedy,
        reason=recorder.limit_reached(max_iters) if last else "stalled",
    )


def _iterate(method: LevelMethod, iteration: int) -> Iterate:
    oracle, x = method.oracle, method.trials[-1].x
    parts = (part for _, part in oracle.model.parts_on_points())
    found = [part.multipliers(oracle.costs[part].costs(x), part.ambiguity)[0] for part in parts]
    return Iterate.of(oracle.model, iteration, None, x, method.best.x, found)


def _saddle_points(method: LevelMethod) -> dict[Part, PartSolution]:
    """Return each part's saddle point, as a function that works it out when it is needed.

    It is the mixture of the cuts' distributions, by the multipliers of the lower bound.
    """
    terms, solutions = method.oracle.model.terms, {}
    tolerance = 10 * min(method.gap, method.best.tolerance(SADDLE_GAP))
    for index, term in enumerate(terms):
        multipliers = method.cut_multipliers[index :: len(terms)]
        used = np.flatnonzero(multipliers > SOLVER_NOISE * multipliers.max(initial=0.0))
        mix = [(multipliers[k] / multipliers[used].sum(), method.trials[k].x) for k in used]
        for part in term.parts:
            saddle = partial(_mixture, method.oracle, part, mix) if mix else None
            solutions[part] = PartSolution(probabilities=saddle, tolerance=tolerance)
    return solutions


def _mixture(oracle: ExactOracle, part: Part, mix: list[tuple[float, Array]]) -> Array:
    found = ((share, oracle.worst(part, x)) for share, x in mix)
    return np.sum([share * worst[1] for share, worst in found if worst], axis=0)
