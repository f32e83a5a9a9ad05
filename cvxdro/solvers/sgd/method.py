"""The stochastic subgradient method, on fresh points at every step."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.ambiguity import abilities
from cvxdro.display.progress import progress_bar
from cvxdro.errors import DataError
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.solvers.cuts.level_method import LevelMethod
from cvxdro.solvers.cuts.oracle import Trial
from cvxdro.solvers.first_order.setting import MOST_CUTS, setting_of
from cvxdro.solvers.first_order.subgradients import NO_BOUND_ON_U, has_no_bound_on_u
from cvxdro.solvers.result import Iterate, Outcome, Recorder, require_a_function
from cvxdro.solvers.sgd.algorithm_3 import Step
from cvxdro.solvers.sgd.step_rules import Adaptive, Algorithm3, StepRule
from cvxdro.tolerances import OPTIMAL, scale_of

TOL_FOR_VECTORS = 3e-3  # of the loss: the default gap for an outcome of several columns
TOL_FOR_SCALARS = 1e-3  # of the loss: the same for one column
FIRST_ROUND, LONGEST_ROUND, GROWTH = 30, 2000, 1.25
PATIENCE = 3000  # steps


def check(model: Model) -> None:
    model.require_subgradients("sgd")


def solve(
    model: Model,
    recorder: Recorder,
    *,
    tol: float | None = None,
    max_iters: int = 20_000,
    warm_start: bool = False,
    batch_size: int = 128,
    step: Any = "adaptive",
    multiplier: Any = None,
    distance: float | None = None,
    gradient_bound: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Outcome:
    """Run until a lower bound shows the decision within `tol` of the optimum.

    A stochastic method cannot tell a stall from convergence. So once progress slows, cutting
    planes on fixed points supply that bound; they never supply the decision. `tol=0` leaves them
    out and runs all `max_iters` steps. Any `step` but "adaptive" is the paper's Algorithm 3, and
    `distance` and `gradient_bound` are the D and M of its `step="published"`.
    """
    if tol is None:
        # Sampled points have an optimum of their own, a little below what any fresh draw reaches.
        tol = TOL_FOR_VECTORS if any(part.random.shape for part in model.parts) else TOL_FOR_SCALARS
    tol = inputs.as_positive(tol, "tol", allow_zero=True)
    max_iters = inputs.as_count(max_iters, "max_iters")
    batch_size = inputs.as_count(batch_size, "batch_size", 1, 1_000_000)
    make_rule = _step_rule(step, distance, gradient_bound)
    adaptive, multipliers = make_rule is Adaptive, _first_multipliers(multiplier, model)
    require_a_function(callback)
    seed = inputs.as_seed(seed)

    recorder.points = abilities.on_fine_points
    setting = setting_of(model, recorder, warm_start, stay=warm_start and not adaptive)
    if isinstance(setting, Outcome):
        return setting
    rule, trial = make_rule(setting, multipliers, seed, batch_size), setting.start

    def iterate(latest: Callable[[], Step]) -> Iterate:
        step, has = latest(), rule.subgradients.has_lambda
        lambdas = [float(lam) if used else None for lam, used in zip(step.multipliers, has)]
        return Iterate.of(model, rule.steps_taken, step.size, step.x, step.average, lambdas)

    def after_a_step(latest: Callable[[], Step]) -> bool:
        if callback:
            recorder.call_back(callback, partial(iterate, latest))
        return recorder.halted

    done, length, lower, cuts = 0, float(FIRST_ROUND), -np.inf, None
    recorder.record(0, trial.loss, lower, trial.x)
    with progress_bar(max_iters, "sgd", progress) as bar:
        while True:
            steps, before = min(int(length), max_iters - done), trial.loss
            average = rule.run(steps, after_a_step if callback else None)
            # With no test to stop on, Algorithm 3 has no use for the exact value of its average.
            only_watching = not (adaptive or tol or model.robust_constraints)
            with recorder.off_the_clock() if only_watching else nullcontext():
                trial, done = rule.settle(average), rule.steps_taken
            length = length if rule.searching else min(GROWTH * length, LONGEST_ROUND)
            bar.update(steps)
            last = done == max_iters or recorder.out_of_time
            slow = (
                0 < before - trial.loss <= 3 * tol * scale_of(trial.loss, trial.unit) or done >= 500
            )
            if tol and cuts is None and (slow or last) and not recorder.halted:
                cuts = LevelMethod(setting.exact, setting.constraints, trial)
                _bound_from_below(cuts, trial, tol, lambda: recorder.out_of_time)
                if cuts.verdict:
                    return cuts.claim()
            converged = cuts is not None and cuts.accepts(tol, trial, last=last)
            recorder.revise_bound(lower := cuts.bound if cuts else lower)
            recorder.record(done, trial.loss, lower, trial.x)
            gap = max(trial.loss - lower, 0.0)
            stalled = bool(tol) and _has_stalled(recorder, min(gap, trial.unit))
            if last or converged or stalled:
                break

    other_step = "" if adaptive else 'step="adaptive", '
    remedy = (
        f'method="sgd" {"stalled" if stalled else "stopped"} after {done:,} steps, up to '
        f"{gap:.3g} from the optimum. Raise {'' if stalled else 'max_iters, '}batch_size or "
        f'tol, or use {other_step}method="bundle" or "saa".'
    )
    remedy = remedy if tol and not recorder.halted else ""
    if not (adaptive or converged) and has_no_bound_on_u(model):
        remedy = f'{remedy} {NO_BOUND_ON_U}, or use step="adaptive".'.strip()
    # Algorithm 3 returns its last average, even if an earlier one was better.
    return recorder.proposal(
        model,
        cp.OPTIMAL if converged else cp.USER_LIMIT,
        loss=trial.loss,
        decision=trees.by_variable(model.variables, trial.x),
        tol=max(tol, OPTIMAL),
        remedy=remedy,
        reason="stalled" if stalled and not last else recorder.limit_reached(max_iters),
        bound_near=cuts.best.x if cuts else None,
        constants=rule.constants,
    )


def _has_stalled(recorder: Recorder, gap: float) -> bool:
    """Return whether the last two thirds of the steps have closed next to none of the gap."""
    steps, losses = recorder.history["iteration"], recorder.sense * recorder.history["value"]
    gained = losses[3 * steps <= steps[-1]].min() - losses.min()
    return bool(steps[-1] >= PATIENCE and gained <= 0.01 * gap)


def _bound_from_below(
    cuts: LevelMethod, trial: Trial, tol: float, out_of_time: Callable[[], bool]
) -> None:
    """Add cuts until the bound accepts the trial, or is tight enough to accept a later one."""
    for _ in range(MOST_CUTS):
        cuts.raise_lower_bound()
        is_enough = cuts.verdict or cuts.accepts(tol / 5) or cuts.accepts(tol, trial)
        if is_enough or out_of_time() or not cuts.step():
            break
    if not cuts.verdict:
        cuts.accepts(tol, last=True)  # which checks the bound


def _step_rule(
    step: Any, distance: float | None, gradient_bound: float | None
) -> Callable[..., StepRule]:
    constants: dict[str, Any] = {
        name: inputs.as_positive(value, name)
        for name, value in (("distance", distance), ("gradient_bound", gradient_bound))
        if value is not None
    }
    if isinstance(step, str) and step == "published":
        return partial(Algorithm3, **constants)
    if constants:
        raise DataError('distance and gradient_bound apply to step="published" alone.')
    if callable(step):
        inputs.as_positive(step(1), "step(1)")
        return partial(Algorithm3, step=lambda k: inputs.as_positive(step(k), f"step({k})"))
    if isinstance(step, str) and step == "adaptive":
        return Adaptive
    if isinstance(step, str):
        raise DataError(
            f'step must be "adaptive", "published", a number or a function of k; got {step!r}.'
        )
    size = inputs.as_positive(step, "step")
    return partial(Algorithm3, step=lambda k: size)


def _first_multipliers(multiplier: Any, model: Model) -> Array | None:
    """Return the first λ of each part, and perhaps each CVaR's first β after those."""
    if multiplier is None:
        return None
    given, parts = inputs.as_floats(multiplier, "multiplier").ravel(), model.parts_on_points()
    if all(part.ambiguity.multiplier(np.zeros(len(part.points))) is None for _, part in parts):
        raise DataError("multiplier is the first lambda of a band's dual, and no term has a band.")
    every = len(parts) + sum(part.level is not None for _, part in parts)
    if len(given) == every:
        return given
    if len(given) not in (1, len(model.terms)):
        raise DataError(
            f"multiplier must be a number, one for each of the {len(model.terms)} term(s), or a "
            f'result\'s constants["multiplier"]; got {len(given)} numbers.'
        )
    return np.broadcast_to(given, len(model.terms))[[index for index, _ in parts]]
