"""Solve one problem by several methods, and score the decisions alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.solvers import storing
from cvxdro.solvers.dispatch import method_named, run
from cvxdro.solvers.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The outcome of `compare`. It prints as its table.

    Attributes
    ----------
    results : dict
        The `Result` of each method.
    table : Table
        One row for each method. `value` is its decision's worst case on the common fine points,
        `regret` how much worse that is than the best, and `distance` how far, in the 2-norm, the
        decision is from the best one. `reported` is the value on the method's own points.
    best : str
        The method with the least regret.
    """

    results: dict[str, Result]
    table: Table
    best: str
    _sense: int

    def plot(self, ax: Any = None) -> Any:
        """Draw each method's gap against time. The gap is to the best value any of them reached."""
        losses = {
            name: self._sense * r.history["value"] for name, r in self.results.items() if r.decision
        }
        if not losses:
            raise ModelError(
                f"There is nothing to draw: the model is {self.results[self.best].status}."
            )
        least = min(loss.min() for loss in losses.values())
        runs = {
            name: (self.results[name].history["seconds"], loss - least)
            for name, loss in losses.items()
        }
        return drawing.convergence(ax, runs)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table._repr_html_()


def compare(
    problem: cp.Problem,
    methods: Sequence[str] = ("saa", "sgd"),
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Solve by each method, and leave the problem solved at the best decision.

    Every decision is scored on the same points, finer than those that any method used.
    `options` maps a method's name to its options for `solve`.
    """
    methods = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    options = options or {}
    if not methods or not set(options) <= set(methods):
        raise ModelError(
            f"compare needs at least one method, and options keyed by those methods; got "
            f"methods={methods} and options for {list(options)}."
        )
    model = Model(problem)
    for name in methods:
        method_named(name).check(model)

    results, scores, outcomes = {}, {}, {}
    for name in methods:
        result, outcomes[name] = run(problem, name, {"progress": progress, **options.get(name, {})})
        results[name] = result
        scores[name] = (
            model.objective_over(lambda own: own.refined()) if result.decision else result.value
        )

    def rank(name: str) -> tuple[bool, float]:
        # A run that stopped with its constraints unmet may look cheaper than a feasible one.
        unmet = bool(model.robust_constraints) and results[name].gap == np.inf
        return unmet, model.sense * scores[name]

    best = min(methods, key=rank)
    storing.store(model, outcomes[best])
    table = Table()
    for name, result in results.items():
        regret = distance = None
        if result.decision and results[best].decision:
            regret = 0.0 if name == best else model.sense * (scores[name] - scores[best])
            distance = float(np.linalg.norm(_entries(result) - _entries(results[best])))
        row = {"method": name, "status": result.status, "value": scores[name], "regret": regret}
        table.append(
            row
            | {"distance": distance, "seconds": round(result.seconds, 4), "reported": result.value}
        )
    return Comparison(results, table, best, model.sense)


def _entries(result: Result) -> Array:
    return np.concatenate([value.ravel() for value in result.decision.values()])
