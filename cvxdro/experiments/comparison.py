"""Solve one problem in several ways, and score the decisions alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.errors import ModelError, describe, shorten
from cvxdro.experiments.reference_points import ReferencePoints, Score
from cvxdro.inputs import Array, as_choice
from cvxdro.modeling.model import Model
from cvxdro.solvers import storing
from cvxdro.solvers.dispatch import method_named, run
from cvxdro.solvers.result import Result

FIGURES = ("value", "regret", "distance", "gap", "iterations", "build_seconds", "solve_seconds")
ERRORS = {"value": "standard_error", "regret": "regret_error", "excess": "regret_error"}
COLUMNS = ["method", "status", "value", "standard_error", "regret", "regret_error", *FIGURES[2:]]
COLUMNS += ["seconds", "reported", "error"]
Runs = dict[str, tuple[str, dict[str, Any]]]  # each label's method and options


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
        failed has its reason in `error`. Where the fine points are random, `standard_error` and
        `regret_error` are those of `value` and `regret`, and no digits below them are printed.
    best : str or None
        The label with the least regret, or None if every run failed.

    See Also
    --------
    compare : Makes it.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> dro.compare(median([1, 2, 6]), ["saa", "bundle"]).table["value"].round(3)
    array([1.667, 1.667])
    """

    results: dict[str, Result]
    table: Table
    best: str | None
    _sense: int
    _labelled: bool
    _reference_points: ReferencePoints

    @cached_property
    def _curves(self) -> dict[str, Array]:
        """Each run's loss on the fine points, at each row of its history."""
        decided = {label: result for label, result in self.results.items() if result.decision}
        return {label: self._reference_points.curve(result) for label, result in decided.items()}

    def _least_loss(self) -> float:
        """Return the least loss on the fine points that any run, or a solve on them, reaches."""
        reached = min((np.nanmin(losses) for losses in self._curves.values()), default=np.inf)
        if self.best is None or (best := self.results[self.best]._frozen) is None:
            return reached
        return min(reached, self._reference_points.least_loss(best))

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
        losses = self._curves
        if not losses:
            raise ModelError(f"There is nothing to draw: the model is {self.table[0]['status']}.")
        least = min(np.nanmin(loss) for loss in losses.values())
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
    problem : cvxpy.Problem
        A problem with worst-case terms.
    methods : list of methods, or dict
        A dict maps a label to the arguments of `solve` for one run, as in {"SCS": {"solver":
        "SCS"}, "cuts": {"method": "bundle"}}. A run that fails is then a row with its reason. In a
        list, a method that cannot take the model is refused before any is run.
    options : dict, optional
        More arguments of `solve`, by method or label.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns
    -------
    Comparison
        A row for each run, with its time and its score on the common points.

    See Also
    --------
    benchmark : Repeats this over many settings.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> runs = {"Clarabel": {}, "cuts": {"method": "bundle"}}
    >>> dro.compare(median([1, 2, 6]), runs).table["value"].round(3)
    array([1.667, 1.667])
    """
    return run_all(problem, runs_in(methods, options or {}), isinstance(methods, Mapping), progress)


def run_all(problem: cp.Problem, runs: Runs, labelled: bool, progress: bool | None) -> Comparison:
    model = Model(problem)
    for name in runs if not labelled else ():
        method_named(name).check(model)
    # It comes first, so that no run pays for a band's table and leaves it to the others for free.
    reference_points = ReferencePoints(model)
    results, scores, verdicts, errors = {}, {}, {}, {}
    for name, (method, run_options) in runs.items():
        try:
            result, verdict = run(problem, method, {"progress": progress, **run_options})
            unscored = Score(np.array([model.sense * result.value]))
            scores[name] = (
                unscored if verdict.frozen is None else reference_points.score(verdict.frozen)
            )
            results[name], verdicts[name] = result, verdict
        except Exception as error:
            if not labelled:
                raise
            errors[name] = describe(error)

    def rank(name: str) -> tuple[bool, bool, float]:
        # A decision that misses its constraints may look cheaper than one that meets them.
        rough = results[name].status == cp.OPTIMAL_INACCURATE and bool(model.constraints)
        return not results[name].decision, rough, scores[name].mean

    best = min(results, key=rank, default=None)
    if best is not None:
        storing.store(model, verdicts[best])
    table = Table(errors=ERRORS)
    for name, (method, _) in runs.items():
        row = failed_row(name, method, errors.get(name))
        if name in results and best is not None:
            score, regret = scores[name], scores[name].above(scores[best])
            row |= _figures(results[name], results[best])
            row |= {"value": model.sense * score.mean, "standard_error": score.standard_error}
            if results[name].decision and results[best].decision:
                row |= {"regret": regret.mean, "regret_error": regret.standard_error}
        table.append(row if labelled else {k: v for k, v in row.items() if k != "label"})
    return Comparison(results, table, best, model.sense, labelled, reference_points)


def failed_row(label: str, method: str, error: str | None) -> dict[str, Any]:
    known = {"method": method, "status": "failed", "error": error}
    return {"label": label} | dict.fromkeys(COLUMNS) | known


def runs_in(methods: Any, options: Mapping[str, Any]) -> Runs:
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
    for label, run_options in methods.items():
        if not isinstance(run_options, Mapping):
            raise ModelError(
                f"Each label needs a dict of options, as in {{'SCS': {{'solver': 'SCS'}}}}; "
                f"{label!r} has {shorten(repr(run_options), 60)}."
            )
        merged = {**run_options, **options.get(label, {})}
        runs[label] = merged.pop("method", label if label in ("sgd", "bundle") else "saa"), merged
    return runs


def _figures(result: Result, best: Result) -> dict[str, Any]:
    both = result.decision and best.decision
    return {
        "status": result.status,
        "distance": float(np.linalg.norm(_entries(result) - _entries(best))) if both else None,
        "gap": result._error if result.gap is None else result.gap,
        "iterations": result.iterations,
        "build_seconds": round(result.seconds - result.solve_seconds, 4),
        "solve_seconds": round(result.solve_seconds, 4),
        "seconds": round(result.seconds, 4),
        "reported": result.value,
    }


def _entries(result: Result) -> Array:
    return np.concatenate([value.ravel() for value in result.decision.values()])
