"""Solve one problem in several ways, and score the decisions alike."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.display.text import as_html
from cvxdro.errors import ModelError, describe, shorten, warn
from cvxdro.experiments.comparing import report
from cvxdro.experiments.comparing.reference_points import Curve, ReferencePoints, Score
from cvxdro.experiments.comparing.runs import Methods, Runs, runs_in
from cvxdro.inputs import Array, as_choice
from cvxdro.modeling.model import Model, is_ratio
from cvxdro.reformulation import kept
from cvxdro.solvers import gate, storing
from cvxdro.solvers.dispatch import Method, method_named, name_of, run
from cvxdro.solvers.result import Result

FIGURES = ("value", "regret", "distance", "gap", "iterations", "build_seconds", "solve_seconds")
ERRORS = {"value": "standard_error", "regret": "regret_error", "excess": "regret_error"}
COLUMNS = ["method", "status", "value", "standard_error", "regret", "regret_error", *FIGURES[2:]]
COLUMNS += ["seconds", "reported", "error", "violation"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The outcome of `compare`. It prints the main figures of each run, the best one first.

    Attributes
    ----------
    results : dict
        The `Result` of each run that did not fail, by its label.
    table : Table
        One row for each run, in the order given.
        `value` is its decision's worst case on the common fine points,
        `regret` how much worse that is than the best, and `distance` how far, in the 2-norm, the
        decision is from the best one. `reported` is the value on the run's own points. `gap` is
        the result's; for "saa" it is how far the solver's own value is from `reported`. `seconds`
        is `build_seconds`, which includes checking the answer, plus `solve_seconds`. A run that
        failed has its reason in `error`. Where the fine points are random, `standard_error` and
        `regret_error` are those of `value` and `regret`, and no digits below them are printed.
        `violation` is the most by which the decision breaks a constraint on the fine points, and
        0 if that is within their own error. A decision that breaks one has no `regret`.
    best : str or None
        The label with the least regret. It is None if every run failed or broke a constraint.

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
    _labelled: bool
    _reference_points: ReferencePoints
    _labels: list[str]  # of the table's rows
    _scores: dict[str, Score]  # of the runs that did not fail, from the best to the worst

    @cached_property
    def _curves(self) -> dict[str, Curve]:
        return {
            label: self._reference_points.curve(result, self._scores[label])
            for label, result in self.results.items()
            if result._frozen is not None
        }

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Any:
        """Draw each run's "times", or its "convergence" to the best run's worst case.

        A curve ends at its run's `regret`, and leaves out the decisions that break a constraint.
        The default is "times" for runs given by label, and "convergence" for a list of methods.
        """
        kind = kind or ("times" if self._labelled else "convergence")
        if as_choice(kind, "kind", ("times", "convergence")) == "times":
            seconds = (np.array([row[key] or 0.0 for row in self.table]) for key in FIGURES[-2:])
            notes = [*map(_note, self.table)]
            return drawing.run_times(ax, self._labels, next(seconds), next(seconds), notes)
        if self.best is None or not self._scores[self.best].counts:
            raise ModelError(
                "There is nothing to draw: no run gave a feasible decision. Print the comparison "
                "to see why."
            )
        least = self._scores[self.best].mean
        runs = {
            label: (self.results[label].history["seconds"], curve.above(least))
            for label, curve in self._curves.items()
            if self._scores[label].counts
        }
        return drawing.convergence(ax, runs)

    def _report(self) -> tuple[Table, str]:
        rows = dict(zip(self._labels, self.table))
        ranked = {label: rows[label] for label in [*self._scores, *rows]}
        scored = any(row["violation"] is not None for row in self.table)
        note = report.footnote(self._reference_points.are_finer) if scored else ""
        return report.ranking(ranked, self.results), note

    def __repr__(self) -> str:
        table, note = self._report()
        return f"{table!r}\n{note}".rstrip()

    def _repr_html_(self) -> str:
        table, note = self._report()
        return f"{table._repr_html_()}<p>{as_html(note)}</p>"


def _note(row: dict[str, Any]) -> str:
    if row["error"]:
        return f"failed: {shorten(row['error'], 70)}"
    if row["violation"]:
        return f"breaks a constraint by {row['violation']:.3g}: value {row['value']:.6g}"
    gap = "" if row["gap"] is None else f", gap {row['gap']:.1g}"
    return f"{row['status']}: value {row['value']:.6g}{gap}, {row['iterations']:,} iterations"


def compare(
    problem: cp.Problem,
    methods: Methods = ("saa", "sgd"),
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Solve in several ways, and leave the problem solved at the best decision.

    Every decision is scored on the same points, finer than those that any run used. One that
    breaks a constraint there is never the best. If all do, there is a warning, and the problem is
    left at the least violation.

    Parameters
    ----------
    problem : cvxpy.Problem
        A problem with worst-case terms.
    methods : list of methods, or dict
        A dict maps a label to the arguments of `solve` for one run, as in {"SCS": {"solver":
        "SCS"}, "cuts": {"method": "bundle"}}. A run that fails is then a row with its reason. In a
        list, a method that cannot take the model is refused before any is run. A function
        of your own may stand for a method, or for a whole run. In a list its label is its name.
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
    runs = runs_in(methods, options or {})
    found = run_all(problem, runs, isinstance(methods, Mapping), progress)
    if found.best is None and found.results:
        label, score = next(iter(found._scores.items()))
        warn(
            f"No run is the best, since every decision breaks a constraint on the fine points. The "
            f"problem holds that of {label!r}, which breaks one by {score.violation:.3g}. Give the "
            "sets more points with n_points, or the runs more steps."
        )
    return found


def run_all(problem: cp.Problem, runs: Runs, labelled: bool, progress: bool | None) -> Comparison:
    if is_ratio(problem):
        raise ModelError(
            "A comparison takes no ratio. Call solve(problem, method, qcp=True) for each method, "
            "or compare them on one side of the ratio, with a limit on the other."
        )
    model = Model(problem)
    # In a list, a method of ours that fails is an error. Any other failure is a finding.
    must_work = [label for label, run in runs.items() if not labelled and not callable(run[0])]
    for label in must_work:
        method_named(runs[label][0]).check(model)
    # It comes first, so that no run pays for a band's table and leaves it to the others for free.
    reference_points = ReferencePoints(model)
    results, scores, verdicts, errors = {}, {}, {}, {}
    for label, (method, run_options) in runs.items():
        kept.forget(problem)  # so that each run pays for its own building
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", gate.NO_BOUND)  # the table shows the distance
                result, verdict = run(problem, method, {"progress": progress, **run_options})
            unscored = Score(np.array([model.sense * result.value]))
            scores[label] = (
                unscored if verdict.frozen is None else reference_points.score(verdict.frozen)
            )
            results[label], verdicts[label] = result, verdict
        except Exception as error:
            if label in must_work:
                raise
            errors[label] = describe(error)

    scores = dict(sorted(scores.items(), key=lambda pair: _rank(pair[1])))
    best = next(iter(scores), None)
    if best is not None:
        storing.store(model, verdicts[best])
        best = None if scores[best].violation else best
    table = Table(errors=ERRORS)
    for label, (method, _) in runs.items():
        row = failed_row(label, method, errors.get(label))
        if (score := scores.get(label)) is not None:
            row |= _figures(results[label], None if best is None else results[best])
            row |= {"value": model.sense * score.mean, "standard_error": score.standard_error}
            row["violation"] = score.violation
            if score.counts and best is not None:
                regret = score.above(scores[best])
                row |= {"regret": regret.mean, "regret_error": regret.standard_error}
        table.append(row if labelled else {k: v for k, v in row.items() if k != "label"})
    return Comparison(results, table, best, labelled, reference_points, list(runs), scores)


def _rank(score: Score) -> tuple[bool, float, float]:
    # A decision that breaks a constraint may look cheaper than one that meets them all.
    return score.violation is None, score.violation or 0.0, score.mean


def failed_row(label: str, method: Method, error: str | None) -> dict[str, Any]:
    known = {"method": name_of(method), "status": "failed", "error": error}
    return {"label": label} | dict.fromkeys(COLUMNS) | known


def _figures(result: Result, best: Result | None) -> dict[str, Any]:
    distance = None
    if best is not None and result.decision and best.decision:
        distance = float(np.linalg.norm(_entries(result) - _entries(best)))
    return {
        "status": result.status,
        "distance": distance,
        "gap": result._error if result.gap is None else result.gap,
        "iterations": result.iterations,
        "build_seconds": round(result.seconds - result.solve_seconds, 4),
        "solve_seconds": round(result.solve_seconds, 4),
        "seconds": round(result.seconds, 4),
        "reported": result.value,
    }


def _entries(result: Result) -> Array:
    return np.concatenate([value.ravel() for value in result.decision.values()])
