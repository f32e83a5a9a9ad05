"""A user's function as a method."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.display.progress import progress_bar
from cvxdro.errors import MethodError, describe, shorten
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.solvers.first_order.oracle import Oracle
from cvxdro.solvers.first_order.setting import Setting, setting_of
from cvxdro.solvers.result import Outcome, Recorder
from cvxdro.tolerances import FEASIBLE

# These are the oracle's options. The function gets the others.
OF_THE_ORACLE = ("time_limit", "max_iters", "verbose", "solver_verbose", "warm_start", "progress")


class FunctionMethod:
    """It has a method's `check` and `solve`, and travels to other workers with its function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        named = getattr(function, "func", function)  # a functools.partial has no name
        self.name: str = getattr(named, "__name__", type(named).__name__)

    def check(self, model: Model) -> None:
        model.require_subgradients(self.name)

    def checked_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options for `solve`, or refuse any that the function does not take."""
        try:
            inspect.signature(self.function).bind("oracle", **_for_the_function(given))
        except TypeError as error:
            raise TypeError(
                f"The method {self.name} is called as {self.name}(oracle, **options): {error}."
            ) from None
        return dict(given)

    def solve(self, model: Model, recorder: Recorder, /, **options: Any) -> Outcome:
        limit, warm = options.get("max_iters"), bool(options.get("warm_start"))
        most = None if inputs.is_unlimited(limit) else inputs.as_count(limit, "max_iters")
        setting = setting_of(model, recorder, warm, stay=False)
        if isinstance(setting, Outcome):
            return setting
        stopped_by = ""

        def record(x: Array) -> bool:
            nonlocal stopped_by
            with recorder.off_the_clock():
                loss = _loss_if_feasible(setting, x)
                bar.update()
            recorder.record(recorder.iterations + 1, loss, x=x)
            if recorder.iterations == most or recorder.out_of_time:
                stopped_by = stopped_by or recorder.limit_reached(most)
            return bool(stopped_by)

        recorder.record(0, setting.start.loss, x=setting.start.x)
        with progress_bar(most, self.name, options.get("progress")) as bar:
            x = self._decision(Oracle(setting, record), _for_the_function(options))
        with recorder.off_the_clock():
            loss = _loss_if_feasible(setting, x)
        latest: Any = recorder.path[-1]
        if np.array_equal(x, latest):  # its row is made again, with the whole time
            del recorder.history[-1], recorder.path[-1]
        recorder.record(recorder.iterations, loss, x=x)
        return Outcome(
            cp.USER_LIMIT if stopped_by else cp.OPTIMAL,
            float(setting.exact.functions(x)[0][0]),
            np.inf,
            decision=setting.exact.evaluator.layout.values(x),
            reason=stopped_by or "it returned",
        )

    def _decision(self, oracle: Oracle, options: Mapping[str, Any]) -> Array:
        try:
            returned = self.function(oracle, **options)
        except Exception as error:
            raise MethodError(f"The method {self.name} raised {describe(error)}") from error
        size = len(oracle.start)
        is_numeric = isinstance(returned, np.ndarray | np.number | list | tuple | int | float)
        x = np.atleast_1d(np.array(returned if is_numeric else (), dtype=object))
        if x.shape != (size,) or not all(isinstance(k, int | float | np.floating) for k in x):
            raise MethodError(
                f"The method {self.name} must return the decision as one flat array of {size} "
                f"number(s), like oracle.start; it returned {shorten(repr(returned), 60)}."
            )
        if not np.isfinite(x := x.astype(float)).all():
            raise MethodError(
                f"The method {self.name} returned a decision that is not finite: {shorten(x, 60)}."
            )
        return x


def _for_the_function(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in OF_THE_ORACLE}


def _loss_if_feasible(setting: Setting, x: Array) -> float:
    """Return the loss of a row of the history. The gate alone judges the final decision."""
    trial = setting.exact(x) if np.isfinite(x).all() else None  # on the plain constraints
    if trial is None or trial.violation > FEASIBLE:
        return np.inf
    moves = np.maximum(np.abs(trial.x - x), np.abs(setting.project(x) - x))
    is_noise = np.all(moves <= FEASIBLE * np.abs(x - setting.start.x).max() + np.spacing(abs(x)))
    return trial.loss if is_noise else np.inf
