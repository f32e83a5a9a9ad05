"""Choose a model's parameters on held-out samples."""

import html
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, EmptyAmbiguityError, ModelError, shorten, warn
from cvxdro.experiments.parallel import run_jobs
from cvxdro.experiments.scoring import describe, held_out_objective, require_problem, unscorable
from cvxdro.inputs import Array, columns
from cvxdro.modeling.model import Model
from cvxdro.solvers.dispatch import method_named, solve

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
    problem : cvxpy.Problem
        The model at `best_params`, refitted on all samples and solved.
    table : Table
        One row for each candidate: its parameters, `score`, `status` and `error`.
    guarantee : "none"
        Parameters chosen on the samples void the 1 - alpha guarantee.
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
    score: Score | None = None,
    n_jobs: int = 1,
    seed: int = 0,
    method: str = "saa",
    progress: bool | None = None,
) -> Tuning:
    """Try every combination in `grid`, and refit the best on all samples.

    The result has no 1 - alpha guarantee. A candidate that fails, for example because its set is
    empty, is recorded and skipped. Ctrl-C chooses among the candidates that finished.

    Parameters
    ----------
    model : callable
        `model(samples, **params)` returns a `cvxpy.Problem`.
    grid : dict
        The values to try for each parameter.
    holdout : float
        The share of the samples, chosen at random, on which to score.
    folds : int, splitter or list of pairs, optional
        Use k-fold cross-validation instead. For rows in time order, pass anything with a `split`
        method, such as scikit-learn's `TimeSeriesSplit`, or pairs of (train, test) row positions.
    score : callable, optional
        `score(solved_problem, held_out_samples)`; lower is better. By default, the objective with
        each worst case replaced by the held-out mean or CVaR, and better as the objective is.
    n_jobs : int
        Workers for joblib. The numbers do not depend on it.
    """
    method_named(method)
    candidates, clean = _candidates(grid), inputs.as_samples(samples, must_vary=False)
    splits = [
        (columns.some_rows(samples, clean, fit), columns.some_rows(samples, clean, held))
        for fit, held in _splits(clean, holdout, folds, inputs.as_seed(seed))
    ]
    jobs = [(model, params, splits, score, method) for params in candidates]
    results = run_jobs(_try, jobs, n_jobs=n_jobs, description="tune", progress=progress)
    unfinished = (np.nan, {"score": np.nan, "status": "interrupted", "error": None}, True)
    ranks, rows, untouched = zip(*[result or unfinished for result in results])
    table = Table(params | row for params, row in zip(candidates, rows))
    usable = [k for k in np.argsort(ranks, kind="stable") if not np.isnan(ranks[k])]
    if usable and not any(untouched[k] for k in usable):
        raise unscorable()
    if not all(untouched):
        warn(
            "Some candidates change the rows before they build their set, and all are scored on "
            "the rows as they came. If that change is one of units, pass score=."
        )
    if None in results:
        if not usable:
            raise KeyboardInterrupt
        warn(f"Interrupted: {results.count(None)} of the {len(jobs)} candidates were not tried.")

    # A set that fits some of the samples may still be empty on all of them.
    for index in usable:
        try:
            problem = require_problem(
                model(columns.some_rows(samples, clean, np.arange(len(clean))), **candidates[index])
            )
        except EmptyAmbiguityError as error:
            table[index].update(status="empty", error=f"On all samples, {describe(error)}")
            continue
        solve(problem, method, progress=False)
        for term in Model(problem).all_terms:
            term.tuned = True
        return Tuning(candidates[index], problem, table, table[index]["score"])
    first = table[0]["error"] or table[0]["status"]
    if all(row["status"] == "empty" for row in table):
        raise EmptyAmbiguityError(
            f"All {len(table)} candidates have an empty set. The first: {first}"
        )
    raise ModelError(f"None of the {len(table)} candidates gave a decision. The first: {first}")


def _try(
    model: Callable[..., cp.Problem],
    params: dict[str, Any],
    splits: list[tuple[Any, Any]],
    score: Score | None,
    method: str,
) -> tuple[float, dict[str, Any], bool]:
    """The candidate's rank, lower being better, its row, and whether it left the rows alone."""
    scores, status, untouched = [], cp.OPTIMAL, True
    try:
        for fit, held in splits:
            problem = require_problem(model(_copy(fit), **params))
            result = solve(problem, method, progress=False)
            if not np.isfinite(result.value):
                return np.nan, {"score": np.nan, "status": result.status, "error": None}, True
            status = status if result.status == cp.OPTIMAL else result.status
            if score is None:
                value, untouched = held_out_objective(problem, held, fit)
            scores.append(value if score is None else score(problem, _copy(held)))
    except (DataError, cp.SolverError) as error:
        status = "empty" if isinstance(error, EmptyAmbiguityError) else "failed"
        return np.nan, {"score": np.nan, "status": status, "error": describe(error)}, True
    mean = float(np.mean(scores))
    maximised = score is None and isinstance(problem.objective, cp.Maximize)
    return -mean if maximised else mean, {"score": mean, "status": status, "error": None}, untouched


def _candidates(grid: Any) -> list[dict[str, Any]]:
    listed = isinstance(grid, Mapping) and all(
        isinstance(values, Iterable) and not isinstance(values, str) for values in grid.values()
    )
    found = (
        [dict(zip(grid, values)) for values in itertools.product(*grid.values())] if listed else []
    )
    if not found or not grid or not set(grid).isdisjoint(COLUMNS):
        raise DataError(
            f"grid must map each parameter to a list of values, as in {{'alpha': [0.1, 0.2]}}, and "
            f"none may be named {', '.join(COLUMNS)}; got {shorten(grid)}."
        )
    return found


def _splits(clean: Array, holdout: float, folds: Any, seed: int) -> list[tuple[Array, Array]]:
    n = len(clean)
    if not isinstance(folds, str) and (hasattr(folds, "split") or np.iterable(folds)):
        pairs = list(folds.split(clean) if hasattr(folds, "split") else folds)
        return [_as_fold(pair, n) for pair in pairs or [None]]
    order = np.random.default_rng(seed).permutation(n)
    if folds is not None:
        held = np.array_split(order, inputs.as_count(folds, "folds", 2, n))
    else:
        share = inputs.as_fraction(holdout, "holdout", "To hold out 30% write holdout=0.3.")
        held = [order[: int(np.clip(round(share * n), 1, n - 1))]]
    return [(np.setdiff1d(order, rows), np.sort(rows)) for rows in held]


def _as_fold(pair: Any, n: int) -> tuple[Array, Array]:
    try:
        fit, held = (
            np.arange(n)[rows if isinstance(rows, slice) else np.asarray(rows)] for rows in pair
        )
    except (TypeError, ValueError, IndexError):
        fit = held = np.arange(0)
    if not (fit.ndim == held.ndim == 1 and fit.size and held.size) or np.isin(held, fit).any():
        raise DataError(
            f"Each of folds must be a pair (train, test) of positions among the {n} rows, neither "
            f"empty and with no row in both; got {shorten(pair, 80)}."
        )
    return fit, held


def _copy(samples: Any) -> Any:
    return samples.clone() if columns.library_of(samples) == "polars" else samples.copy()
