"""Solve one problem in several ways, and score the decisions alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.errors import ModelError, shorten
from cvxdro.experiments.scoring import describe
from cvxdro.inputs import Array, as_choice
from cvxdro.modeling.model import Model
from cvxdro.solvers import storing
from cvxdro.solvers.dispatch import method_named, run
from cvxdro.solvers.result import Result

FIGURES = ("value", "regret", "distance", "gap", "iterations", "build_seconds", "solve_seconds")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The outcome of `compare`. It prints as its table.

    Attributes
    ----------
    results : dict
        The `Result` of each run that did not fail, by its label.
    table : Table
        One row for each run. `value` is its decision's worst case on the common fine points,
        `regret` how much worse that is than the best, and `distance` how far, in the 2-norm, the
        decision is from the best one. `reported` is the value on the run's own points. `gap` is
        the result's; for "saa" it is how far the solver's own value is from `reported`. `seconds`
        is `build_seconds`, which includes checking the answer, plus `solve_seconds`. A run that
        failed has its reason in `error`.
    best : str or None
        The label with the least regret, or None if every run failed.
    """

    results: dict[str, Result]
    table: Table
    best: str | None
    _sense: int
    _labelled: bool = False

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Any:
        """Draw each run's "times", or its "convergence" to the best value that any reached.

        The default is "times" for runs given by label, and "convergence" for a list of methods.
        """
        kind = kind or ("times" if self._labelled else "convergence")
        if as_choice(kind, "kind", ("times", "convergence")) == "times":
            seconds = (np.array([row[key] or 0.0 for row in self.table]) for key in FIGURES[-2:])
            labels = [row.get("label", row["method"]) for row in self.table]
            return drawing.run_times(
                ax, labels, next(seconds), next(seconds), [*map(_note, self.table)]
            )
        losses = {
            name: self._sense * r.history["value"] for name, r in self.results.items() if r.decision
        }
        if not losses:
            raise ModelError(f"There is nothing to draw: the model is {self.table[0]['status']}.")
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


def _note(row: dict[str, Any]) -> str:
    if row["error"]:
        return f"failed: {shorten(row['error'], 70)}"
    gap = "" if row["gap"] is None else f", gap {row['gap']:.1g}"
    return f"{row['status']}: value {row['value']:.6g}{gap}, {row['iterations']:,} iterations"


def compare(
    problem: cp.Problem,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = ("saa", "sgd"),
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Solve in several ways, and leave the problem solved at the best decision.

    Every decision is scored on the same points, finer than those that any run used.

    Parameters
    ----------
    methods : list of methods, or dict
        A dict maps a label to the arguments of `solve` for one run, as in {"SCS": {"solver":
        "SCS"}, "cuts": {"method": "bundle"}}. A run that fails is then a row with its reason. In a
        list, a method that cannot take the model is refused before any is run.
    options : dict, optional
        More arguments of `solve`, by method or label.
    """
    model, labelled = Model(problem), isinstance(methods, Mapping)
    runs = _runs(methods, options or {})
    for name in runs if not labelled else ():
        method_named(name).check(model)

    results, scores, outcomes, errors = {}, {}, {}, {}
    for name, (method, own) in runs.items():
        try:
            result, outcome = run(problem, method, {"progress": progress, **own})
            scores[name] = (
                model.objective_over(abilities.refined) if result.decision else result.value
            )
            results[name], outcomes[name] = result, outcome
        except Exception as error:
            if not labelled:
                raise
            errors[name] = describe(error)

    def rank(name: str) -> tuple[bool, bool, float]:
        # A run that stopped with its constraints unmet may look cheaper than a feasible one.
        result = results[name]
        unmet = bool(model.robust_constraints) and result.gap == np.inf
        rough = result.status == cp.OPTIMAL_INACCURATE and bool(model.constraints)
        return unmet or not result.decision, rough, model.sense * scores[name]

    best = min(results, key=rank, default=None)
    if best is not None:
        storing.store(model, outcomes[best])
    table = Table()
    for name, (method, _) in runs.items():
        row: dict[str, Any] = {"label": name} if labelled else {}
        row |= {"method": method, "status": "failed"} | dict.fromkeys(
            (*FIGURES, "seconds", "reported")
        )
        if name in results and best is not None:
            row |= _figures(results[name], results[best]) | {"value": scores[name]}
            if results[name].decision and results[best].decision:
                row["regret"] = 0.0 if name == best else model.sense * (scores[name] - scores[best])
        table.append(row | {"error": errors.get(name)})
    return Comparison(results, table, best, model.sense, labelled)


def _runs(methods: Any, options: Mapping[str, Any]) -> dict[str, tuple[str, dict[str, Any]]]:
    if not isinstance(methods, Mapping):
        methods = {
            name: {"method": name} for name in ([methods] if isinstance(methods, str) else methods)
        }
    if not methods or not set(options) <= set(methods):
        raise ModelError(
            f"compare needs at least one method, and options keyed by those methods; got "
            f"methods={list(methods)} and options for {list(options)}."
        )
    runs = {}
    for label, own in methods.items():
        if not isinstance(own, Mapping):
            raise ModelError(
                f"Each label needs a dict of options, as in {{'SCS': {{'solver': 'SCS'}}}}; "
                f"{label!r} has {shorten(repr(own), 60)}."
            )
        merged = {**own, **options.get(label, {})}
        runs[label] = merged.pop("method", label if label in ("sgd", "bundle") else "saa"), merged
    return runs


def _figures(result: Result, best: Result) -> dict[str, Any]:
    both = result.decision and best.decision
    return {
        "status": result.status,
        "distance": float(np.linalg.norm(_entries(result) - _entries(best))) if both else None,
        "gap": result._disagreement if result.gap is None else result.gap,
        "iterations": result.iterations,
        "build_seconds": round(result.seconds - result.solve_seconds, 4),
        "solve_seconds": round(result.solve_seconds, 4),
        "seconds": round(result.seconds, 4),
        "reported": result.value,
    }


def _entries(result: Result) -> Array:
    return np.concatenate([value.ravel() for value in result.decision.values()])
