"""What a solve returns."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.display.tables import Table
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.inputs import Array, as_count, as_positive, as_seed, is_unlimited
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part, PartSolution


class Outcome(NamedTuple):
    """What a method found for the model's loss. With no `loss` there is no decision."""

    status: str
    loss: float | None = None
    gap: float | None = None
    stats: Any = None
    decision: Mapping[cp.Variable, Array] = {}
    findings: Mapping[Part, PartSolution] = {}
    duals: Sequence[tuple[cp.Constraint, Sequence[Any]]] = ()
    recourse: Mapping[Recourse, Array | None] = {}  # each one's choice at each point


class Recorder:
    """Keeps the clock and the history, in the objective's own sign."""

    def __init__(self, time_limit: float | None = None, verbose: bool = False) -> None:
        self.history, self.sense, self._start = Table(), 1, time.perf_counter()
        self.deadline, self._verbose = np.inf, verbose
        self.solver_seconds, self.iterations = 0.0, 0  # apart from building and checking
        self.disagreement: float | None = None  # between a solver's value and the exact one
        if not is_unlimited(time_limit):
            self.deadline = self._start + as_positive(time_limit, "time_limit", allow_zero=True)

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    def say(self, message: str) -> None:
        if self._verbose:
            print(f"cvxdro: {message}")

    def record(self, iteration: int, loss: float, lower: float = -np.inf) -> None:
        row = {"value": float(self.sense * loss), "bound": float(self.sense * lower)}
        if self.history:  # an iterative method has built all it needs by its first record
            self.solver_seconds = self.seconds - self.history[0]["seconds"]
        self.iterations = iteration
        self.history.append({"iteration": iteration, "seconds": self.seconds, **row})
        if self._verbose:
            print("  ".join(f"{key} {value:<12.7g}" for key, value in self.history[-1].items()))


class Estimate(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `solve`.

    Attributes
    ----------
    method, status : str
        The status is CVXPY's. "user_limit" is a run that stopped before it converged.
    value : float
        The objective at the decision, with each worst case evaluated afresh.
    gap : float or None
        For "bundle" and "sgd": how far `value` can be from the optimum on the same points.
    seconds, solve_seconds : float
        The whole time, and the part of it in the solver or the iterations. The rest is building.
    iterations : int
    history : Table
        Rows of iteration, seconds, value, and the best bound on the optimum so far.
    decision : dict
        Each variable's value, or nothing if the model is infeasible or unbounded.
    """

    method: str
    status: str
    value: float
    gap: float | None
    seconds: float
    history: Table
    decision: dict[cp.Variable, Array]
    _model: Model = field(compare=False)
    _parameters: Array = field(compare=False)
    solve_seconds: float = 0.0
    iterations: int = 0
    _disagreement: float | None = None

    def on_fresh_points(self, *, repeats: int = 8, seed: int = 0) -> Estimate:
        """Return the decision's worst case on new points.

        The mean of `repeats` draws, and its error.

        If it is several standard errors from `value`, the points are too few. Only
        `ConfidenceBandAmbiguity` draws points; any other set keeps its own.
        """
        repeats, first = as_count(repeats, "repeats", 2), as_seed(seed) * repeats + 2
        if not self.decision and self._model.variables:
            raise ModelError(f"There is no decision to score: the model is {self.status}.")
        parameters = self._model.problem.parameters()
        with restoring([*self.decision, *parameters]):
            trees.unpack(parameters, self._parameters)
            for variable, value in self.decision.items():
                assign(variable, value)
            values = [
                self._model.objective_over(partial(abilities.redrawn, seed=k))
                for k in range(first, first + repeats)
            ]
        with np.errstate(invalid="ignore"):
            return Estimate(
                float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(repeats))
            )

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap={self.gap:.2g}"
        return (
            f"Result(method={self.method!r}, status={self.status!r}, value={self.value:.6g}{gap}, "
            f"seconds={self.seconds:.3g})"
        )
