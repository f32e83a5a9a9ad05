"""Choose a model's parameters on held-out samples."""

import html
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.ambiguity.coverage import TUNED
from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, EmptyAmbiguityError, ModelError, describe, shorten, warn
from cvxdro.experiments.folds import split_rows
from cvxdro.experiments.parallel import run_jobs
from cvxdro.experiments.scoring import (
    HeldOutScore,
    held_out_objective,
    unscorable,
)
from cvxdro.inputs import Array, frames
from cvxdro.inputs.table import GivenRows, group_numbers, renumbered
from cvxdro.modeling.guarantee import void_guarantees
from cvxdro.solvers.dispatch import Method, method_and_options, solved_problem

Score = Callable[[cp.Problem, Any], float]
COLUMNS = ("score", "status", "error")
CAVEAT = (
    "A tuned alpha or delta no longer carries the 1 - alpha guarantee: the value is no certificate."
)


@dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    """The outcome of `tune`.

    Attributes
    ----------
    best_params : dict
        The combination with the best score.
    problem : cvxpy.Problem
        The model at `best_params`, refitted on all samples and solved.
    table : Table
        One row for each candidate: its parameters, `score`, `status` and `error`.
    guarantee : "none"
        Parameters chosen on the samples void the 1 - alpha guarantee.

    See Also
    --------
    tune : Makes it.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows, radius):
    ...     ball = dro.WassersteinAmbiguity(rows, radius=radius)
    ...     miss = dro.RandomVariable(ball) - cp.Variable()
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> dro.tune(median, [1, 2, 6, 3, 4, 2], {"radius": [0.1, 1]}).guarantee
    'none'
    """

    best_params: dict[str, Any]
    problem: cp.Problem
    table: Table
    _best_score: float
    guarantee: str = "none"

    def plot(self, ax: Any = None) -> Any:
        """Draw the score against the first parameter, a line for each setting of the others."""
        first, *others = self.best_params
        numeric = all(isinstance(row[first], int | float | np.number) for row in self.table)
        place: Callable[[Any], Any] = float if numeric else str
        lines: dict[str, tuple[list[Any], list[float]]] = {}
        for row in sorted(self.table, key=lambda row: row[first] if numeric else 0):
            label = ", ".join(f"{name}={row[name]}" for name in others) or "candidates"
            values, scores = lines.setdefault(label, ([], []))
            values.append(place(row[first]))
            scores.append(row["score"])
        return drawing.tuning(ax, first, lines, (place(self.best_params[first]), self._best_score))

    def __repr__(self) -> str:
        return f"{self.table!r}\nChosen: {self.best_params}\n{CAVEAT}"

    def _repr_html_(self) -> str:
        chosen = html.escape(str(self.best_params))
        return f"{self.table._repr_html_()}<pre>Chosen: {chosen}</pre><p>{CAVEAT}</p>"


def tune(
    model: Callable[..., cp.Problem],
    samples: ArrayLike,
    grid: Mapping[str, Iterable[Any]],
    *,
    holdout: float = 0.3,
    folds: Any = None,
    groups: Any = None,
    score: Score | None = None,
    n_jobs: int = 1,
    seed: int = 0,
    method: Method | Mapping[str, Any] = "saa",
    progress: bool | None = None,
) -> Tuning:
    """Try every combination in `grid`, and refit the best on all samples.

    The result has no 1 - alpha guarantee. A candidate that fails, for example because its set is
    empty, is recorded and skipped. Ctrl-C chooses among the candidates that finished.

    Parameters
    ----------
    model : callable
        `model(samples, **params)` returns a `cvxpy.Problem`.
    samples : array of shape (N,) or (N, m)
        Independent observations, one in each row.
    grid : dict
        The values to try for each parameter.
    holdout : float
        The share of the samples, chosen at random, on which to score.
    folds : int, splitter or list of pairs, optional
        Use k-fold cross-validation instead. For rows in time order, pass anything with a `split`
        method, such as scikit-learn's `TimeSeriesSplit`, or pairs of (train, test) row positions.
    groups : a column's name, or a label for each row, optional
        No group is split between fitting and scoring, and each counts alike in the default score.
    score : callable, optional
        `score(solved_problem, held_out_samples)`; lower is better. By default, the objective with
        each worst case replaced by the held-out mean or CVaR, and better as the objective is.
    n_jobs : int
        Workers for joblib. The numbers do not depend on it.
    seed : int, default 0
        Makes the random draws repeatable.
    method : str, function or dict, default "saa"
        How to solve a problem that the model has not solved itself: a method, or a dict with
        "method" and its options.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns
    -------
    Tuning
        The scores, and the best model refitted on all samples.

    See Also
    --------
    fit_and_certify : Gives a tuned decision a guarantee.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows, radius):
    ...     ball = dro.WassersteinAmbiguity(rows, radius=radius)
    ...     miss = dro.RandomVariable(ball) - cp.Variable()
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> len(dro.tune(median, [1, 2, 6, 3, 4, 2], {"radius": [0.1, 1]}).table)
    2
    """
    method_and_options(method)
    candidates, rows = settings_in(grid, COLUMNS), GivenRows(samples)
    numbers = group_numbers(groups, rows.original, len(rows))
    splits = [
        Split(rows.take(fit), rows.take(held), renumbered(numbers, held))
        for fit, held in split_rows(rows, numbers, holdout, folds, inputs.as_seed(seed))
    ]
    jobs = [(model, params, splits, score, method) for params in candidates]
    results = run_jobs(_try, jobs, n_jobs=n_jobs, description="tune", progress=progress)
    tried = [result or Candidate("interrupted") for result in results]
    table = Table(params | each.row() for params, each in zip(candidates, tried))
    ranks = np.array([each.rank for each in tried])
    usable = [k for k in np.argsort(ranks, kind="stable") if not np.isnan(ranks[k])]
    if usable and not any(tried[k].as_given for k in usable):
        raise unscorable()
    if not all(each.as_given for each in tried):
        warn(
            "Some candidates change the rows before they build their set, and all are scored on "
            "the rows as they came. If that change is one of units, pass score=."
        )
    if doubts := [doubt for each in tried for doubt in each.doubts]:
        warn(doubts[0])
    if None in results:
        if not usable:
            raise KeyboardInterrupt
        warn(f"Interrupted: {results.count(None)} of the {len(jobs)} candidates were not tried.")

    # A set that fits some of the samples may still be empty on all of them.
    for index in usable:
        try:
            problem = solved_problem(
                partial(model, rows.take(range(len(rows))), **candidates[index]), method
            )
        except EmptyAmbiguityError as error:
            table[index].update(status="empty", error=f"On all samples, {describe(error)}")
            continue
        void_guarantees(problem, TUNED)
        return Tuning(candidates[index], problem, table, table[index]["score"])
    first = table[0]["error"] or table[0]["status"]
    if all(row["status"] == "empty" for row in table):
        raise EmptyAmbiguityError(
            f"All {len(table)} candidates have an empty set. The first: {first}"
        )
    kind = _NoDecision if first.startswith("DataError") else ModelError
    raise kind(f"None of the {len(table)} candidates gave a decision. The first: {first}")


class _NoDecision(DataError, ModelError):
    """Every candidate failed on its data, which is the fault of the rows or of the model."""


class Split(NamedTuple):
    fit: Any
    held_out: Any
    groups: Array | None  # of the held-out rows


class Candidate(NamedTuple):
    """How one setting of the parameters fared."""

    status: str
    error: str | None = None
    score: float = np.nan
    rank: float = np.nan  # lower is better
    as_given: bool = True  # whether its sets held the rows as they came
    doubts: tuple[str, ...] = ()

    def row(self) -> dict[str, Any]:
        return {"score": self.score, "status": self.status, "error": self.error}


def _try(
    model: Callable[..., cp.Problem],
    params: dict[str, Any],
    splits: list[Split],
    score: Score | None,
    method: Any,
) -> Candidate:
    scores, status, build = [], cp.OPTIMAL, partial(model, **params)
    try:
        for fit, held_out, groups in splits:
            problem = solved_problem(partial(build, _copy(fit)), method)
            if not np.isfinite(problem.value):
                return Candidate(problem.status)
            status = status if problem.status == cp.OPTIMAL else problem.status
            if score is None:
                scores.append(held_out_objective(problem, held_out, fit, build, groups))
            else:
                scores.append(HeldOutScore(score(problem, _copy(held_out)), as_given=True))
    except (DataError, cp.SolverError) as error:
        empty = isinstance(error, EmptyAmbiguityError)
        return Candidate("empty" if empty else "failed", describe(error))
    mean = float(np.mean([each.value for each in scores]))
    rank = -mean if score is None and isinstance(problem.objective, cp.Maximize) else mean
    return Candidate(status, None, mean, rank, all(s.as_given for s in scores), scores[0].doubts)


def settings_in(grid: Any, taken: Sequence[str]) -> list[dict[str, Any]]:
    """Return every combination of a grid's values. No parameter may have a name that is `taken`."""
    listed = isinstance(grid, Mapping) and all(
        isinstance(values, Iterable) and not isinstance(values, str) for values in grid.values()
    )
    found = (
        [dict(zip(grid, values)) for values in itertools.product(*grid.values())] if listed else []
    )
    if not found or not grid or not set(grid).isdisjoint(taken):
        raise DataError(
            f"grid must map each parameter to a list of values, as in {{'alpha': [0.1, 0.2]}}, and "
            f"none may be named {', '.join(taken)}; got {shorten(grid)}."
        )
    return found


def _copy(samples: Any) -> Any:
    return frames.copy_of(samples)
