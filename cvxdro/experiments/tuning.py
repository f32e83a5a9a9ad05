"""Choose a model's parameters on held-out samples."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.ambiguity.coverage import TUNED
from cvxdro.display import studies
from cvxdro.display.tables import Table
from cvxdro.display.text import as_html
from cvxdro.errors import DataError, EmptyAmbiguityError, ModelError, describe, warn
from cvxdro.experiments.candidates import Candidate, Split, tried
from cvxdro.experiments.folds import split_rows
from cvxdro.experiments.grids import (
    Grid,
    Setting,
    as_columns,
    label_of,
    require_callable_with,
    settings_in,
)
from cvxdro.experiments.parallel import run_jobs
from cvxdro.experiments.scoring import Score, unscorable
from cvxdro.experiments.yardsticks import first_difference
from cvxdro.inputs.table import GivenRows, group_numbers
from cvxdro.modeling.guarantee import void_guarantees
from cvxdro.modeling.model import Model, is_ratio
from cvxdro.modeling.plug_ins import PLUG_IN, Numbers, follow_the_rows, shows_samples
from cvxdro.modeling.provenance import source_of
from cvxdro.solvers.dispatch import Method, method_and_options, solved_problem
from cvxdro.tolerances import FEASIBLE

RESERVED = ("score", "status", "error")
COLUMNS = ("score", "standard_error", "violation", "reliability", "status", "error")
NONE_QUALIFIES = (
    "No candidate's constraints held on the held-out rows as often as reliability={:g} asks, so "
    "the one with the least violation was chosen. Add more cautious settings to the grid."
)
ALL_INFINITE = (
    " Every violation is infinite, as when a row has no feasible recourse, so that tells none "
    "apart. The reliability decided, and then the score."
)
TOO_FEW_ROWS = (
    "{:,} rows or groups were held out, and it takes {:,} to see the tail of a constraint. So it "
    "may hold far less often than reliability={:g} says. With folds=5 every row is held out once."
)
ONE_SCORE = (
    " So a candidate may win by its objective and not by its decision, as a penalty of 0 does. "
    "Pass score=, a function of (problem, held_out_samples) that measures all alike."
)
OTHER_LEVELS = (
    "The candidates' constraints have different levels, and each is held only to its own, so the "
    "laxest is favoured. Write the level that you need, and tune the set's radius or alpha."
)
CAVEAT = (
    "A tuned model no longer carries its sets' 1 - alpha guarantee: the value is no certificate."
)


@dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    """The outcome of `tune`.

    Attributes
    ----------
    best_params : dict
        The combination with the best score, among those whose constraints held often enough.
    problem : cvxpy.Problem
        The model at `best_params`, refitted on all samples and solved.
    table : Table
        One row for each candidate: its parameters, its `score` with a `standard_error`, the
        `violation` of its constraints on the held-out rows, the `reliability` with which they hold
        in resamples of those rows, `status` and `error`. If a parameter has the name of one of
        these figures, the figure's name ends in an underscore.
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
    _settings: Sequence[Setting]
    _candidates: Sequence[Candidate]
    _best: int
    _reliability: float
    _remark: str  # a doubt about the choice
    guarantee: str = "none"

    def plot(self, ax: Any = None) -> Any:
        """Draw the score against the first parameter, a line for each setting of the others.

        The bars are standard errors. A cross marks a candidate that is not reliable enough.
        """
        first, lines, unreliable = next(iter(self.best_params)), dict[str, Any](), []
        for setting, each in zip(self._settings, self._candidates):
            label = label_of({name: v for name, v in setting.items() if name != first})
            place, error = setting.get(first), each.standard_error
            point = studies.Point(place, each.score, each.score - error, each.score + error)
            lines.setdefault(label or "candidates", []).append(point)
            unreliable += [] if each.qualifies(self._reliability) else [point]
        chosen = self.best_params[first], self._candidates[self._best].score
        return studies.tuning(ax, first, lines, unreliable, chosen)

    def _sentences(self) -> list[str]:
        doubts = self._candidates[self._best].doubts[:1]
        return list(filter(None, [f"Chosen: {self.best_params}", *doubts, self._remark, CAVEAT]))

    def __repr__(self) -> str:
        return "\n".join([repr(self.table), *self._sentences()])

    def _repr_html_(self) -> str:
        chosen, *remarks = map(as_html, self._sentences())
        return f"{self.table._repr_html_()}<pre>{chosen}</pre><p>{' '.join(remarks)}</p>"


def tune(
    model: Callable[..., cp.Problem],
    samples: ArrayLike,
    grid: Grid,
    *,
    holdout: float = 0.3,
    folds: Any = None,
    groups: Any = None,
    reliability: float = 0.5,
    score: Score | None = None,
    n_jobs: int = 1,
    seed: int = 0,
    method: Method | Mapping[str, Any] = "saa",
    progress: bool | None = None,
) -> Tuning:
    """Try every combination in `grid`, and refit the best on all samples.

    The best has the best score among those whose constraints hold on the held-out rows. The result
    has no 1 - alpha guarantee. A candidate that fails, for example because its set is empty, is
    recorded and skipped. Ctrl-C chooses among the candidates that finished.

    Parameters
    ----------
    model : callable
        `model(samples, **params)` returns a `cvxpy.Problem`.
    samples : array of shape (N,) or (N, m)
        Independent observations, one in each row. The model gets a frame as a frame, and anything
        else, a Series too, as a NumPy array.
    grid : dict, or a list of them
        The values to try for each parameter.
    holdout : float
        The share of the samples, chosen at random, on which to score.
    folds : int, splitter or list of pairs, optional
        Use k-fold cross-validation instead. For rows in time order, pass anything with a `split`
        method, such as scikit-learn's `TimeSeriesSplit`, or pairs of (train, test) row positions.
    groups : a column's name, or a label for each row, optional
        No group is split between fitting and scoring, and each counts alike in the default score.
    reliability : float, default 0.5
        A candidate qualifies if its constraints hold in at least this share of the resamples of
        the held-out rows. With folds those rows are pooled, each under its own fold's decision.
        If none qualifies, the least violation wins, with a warning.
    score : callable, optional
        `score(solved_problem, held_out_samples)`; lower is better. By default, the objective with
        each worst case replaced by the held-out mean or CVaR, and better as the objective is.
        The constraints are checked either way.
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
    reliability = inputs.as_fraction(reliability, "reliability", "For 90% write reliability=0.9.")
    settings, rows, seed = settings_in(grid, RESERVED), GivenRows(samples), inputs.as_seed(seed)
    require_callable_with(model, "The model", [None], settings)
    numbers = group_numbers(groups, rows.original, len(rows))
    splits = [
        Split(rows.take(fit), rows.take(held), held if numbers is None else numbers[held])
        for fit, held in split_rows(rows, numbers, holdout, folds, seed)
    ]
    jobs = [(model, params, splits, score, method, seed) for params in settings]
    results = run_jobs(tried, jobs, n_jobs=n_jobs, description="tune", progress=progress)
    candidates = [result or Candidate("interrupted") for result in results]
    order = _from_the_best(candidates, reliability)
    if order and not any(candidates[k].as_given for k in order):
        raise unscorable()
    if not all(each.as_given for each in candidates):
        warn(
            "Some candidates change the rows before they build their set, and all are scored on "
            "the rows as they came. If that change is one of units, pass score=."
        )
    if doubts := [doubt for each in candidates for doubt in each.doubts]:
        warn(doubts[0])
    if text := first_difference({label_of(s): c.yardstick for s, c in zip(settings, candidates)}):
        warn(text + ONE_SCORE)
    if len({each.levels for each in candidates if each.levels}) > 1:
        warn(OTHER_LEVELS)
    if missing := sum(result is None for result in results):
        if not order:
            raise KeyboardInterrupt
        warn(f"Interrupted: {missing} of the {len(jobs)} candidates were not tried.")

    for place, best in enumerate(order):
        refit = partial(model, rows.take(range(len(rows))), **settings[best])
        problem, failure = _refitted(refit, method)
        if problem is None:
            candidates[best] = candidates[best]._replace(**failure)
            continue
        void_guarantees(problem, TUNED)
        _keep_the_order_of_columns(problem, rows)
        _warn_of_plug_ins(problem, candidates[best], in_the_objective=not score)
        remark = _remark(settings, candidates, order[place:], reliability)
        if not candidates[best].qualifies(reliability):
            warn(remark)
        elif reliability > 0.5 and (short := candidates[best].rows_short):
            warn(TOO_FEW_ROWS.format(*short, reliability))
        table = _table(settings, candidates)
        return Tuning(
            settings[best], problem, table, settings, candidates, best, reliability, remark
        )
    raise _no_decision(candidates)


def _from_the_best(candidates: Sequence[Candidate], reliability: float) -> list[int]:
    """Return those that have a score: first those that qualify, and then by their violation."""
    least = min((each.violation for each in candidates if each.violation > 0), default=0.0)

    def key(place: int) -> tuple[float, ...]:
        each = candidates[place]
        if each.qualifies(reliability):
            return 0, each.rank
        # Violations that differ only by a solver's noise are a tie, which the score breaks.
        return 1, max(each.violation, least * (1 + FEASIBLE)), -(each.reliability or 0.0), each.rank

    return sorted((k for k, each in enumerate(candidates) if not np.isnan(each.rank)), key=key)


def _refitted(build: Callable[[], Any], method: Any) -> tuple[cp.Problem | None, dict[str, Any]]:
    """Return the solved problem, or why there is none. All samples may fail where some did not."""
    try:
        problem = solved_problem(build, method)
    except (EmptyAmbiguityError, cp.SolverError) as error:
        status = "empty" if isinstance(error, EmptyAmbiguityError) else "failed"
        return None, {"status": status, "error": f"On all samples, {describe(error)}"}
    if np.isfinite(problem.value):
        return problem, {}
    error_text = f"On all samples, the problem is {problem.status}."
    return None, {"status": problem.status, "error": error_text}


def _warn_of_plug_ins(problem: cp.Problem, winner: Candidate, in_the_objective: bool) -> None:
    """A fold may well have the same largest row as all the rows, so that is looked for too."""
    randoms = Model(problem, ratio=is_ratio(problem)).random_variables
    fits = [Numbers.of(problem, in_the_objective), *winner.numbers]
    if follow_the_rows(fits) or shows_samples(problem, randoms, in_the_objective):
        warn(PLUG_IN)


def _keep_the_order_of_columns(problem: cp.Problem, rows: GivenRows) -> None:
    """Name the columns of a set that has them in another order, so that new rows go by name."""
    for random in Model(problem, ratio=is_ratio(problem)).random_variables:
        is_by_position = random.size == rows.width and not random.ambiguity.data.columns
        source = source_of(random, rows, alone=True) if is_by_position else None
        if source is None or source.columns == sorted(source.columns):
            continue
        if rows.names:
            names = tuple(rows.names[place] for place in source.columns)
            random.ambiguity.data = random.ambiguity.data.but(columns=names)
        else:
            warn(
                f"The set of {random.name()} has the columns in the order {source.columns}, and no "
                "names. The scores here allow for that, but evaluate, certify and "
                "compare_decisions need their rows in the set's order. Build it from a frame."
            )


def _remark(
    settings: Sequence[Setting], candidates: Sequence[Candidate], order: list[int], wanted: float
) -> str:
    """Return any doubt about the choice of the first in this order."""
    best, *others = (candidates[place] for place in order)
    if not best.qualifies(wanted):
        return NONE_QUALIFIES.format(wanted) + ALL_INFINITE * (best.violation == np.inf)
    if others and others[0].qualifies(wanted) and best.is_close_to(others[0]):
        return (
            f"It cannot be told from the runner-up, {settings[order[1]]}: their scores differ by "
            f"{others[0].rank - best.rank:.2g}, which is within the noise of the held-out rows."
        )
    return ""


def _table(settings: Sequence[Setting], candidates: Sequence[Candidate]) -> Table:
    table = Table()
    for row, candidate in zip(as_columns(settings), candidates):
        for column in COLUMNS:
            name = column
            while name in row:  # a parameter keeps its own name
                name += "_"
            row[name] = getattr(candidate, column)
        table.append(row)
    return table


def _no_decision(candidates: Sequence[Candidate]) -> Exception:
    first, count = candidates[0].error or candidates[0].status, len(candidates)
    if all(each.status == "empty" for each in candidates):
        return EmptyAmbiguityError(f"All {count} candidates have an empty set. The first: {first}")
    kind = _NoDecision if first.startswith("DataError") else ModelError
    return kind(f"None of the {count} candidates gave a decision. The first: {first}")


class _NoDecision(DataError, ModelError):
    """Every candidate failed on its data, which is the fault of the rows or of the model."""
