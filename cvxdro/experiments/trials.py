"""Repeat an experiment on fresh samples."""

import copy
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.certificates.certificate import Certificate
from cvxdro.cvxpy_internals import solves_so_far
from cvxdro.decisions.regret.result import Regret
from cvxdro.display import studies
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, describe, shorten, warn
from cvxdro.evaluation.rows.pool import violation_of
from cvxdro.experiments.grids import (
    Grid,
    Setting,
    as_columns,
    label_of,
    require_callable_with,
    settings_in,
)
from cvxdro.experiments.parallel import run_jobs
from cvxdro.experiments.scoring import UNCHECKED, Score, held_out, unscorable
from cvxdro.experiments.tuning import Tuning
from cvxdro.experiments.yardsticks import Yardstick, first_difference
from cvxdro.modeling.plug_ins import PLUG_IN, Numbers, follow_the_rows
from cvxdro.solvers.dispatch import Method, method_and_options, solved
from cvxdro.solvers.result import Result
from cvxdro.tolerances import FLOAT_NOISE

Builder = Callable[..., cp.Problem | Result | Tuning | Certificate | Regret]
Sampler = Callable[[np.random.Generator, int], Any]

SHARES = ("held", "feasible")
MEANS = ("certificate", *SHARES, "violation", "seconds")
FIGURES = ("trials", "failed", "test_cost", "p20", "p80", *MEANS)
COLUMNS = ("model", "n", "trial", *FIGURES, "status", "error")


@dataclass(frozen=True, repr=False, eq=False)
class Trials:
    """The outcome of `run_trials`. It prints as its summary.

    Attributes
    ----------
    table : Table
        One row for each model, setting, size and trial: `model`, the setting, `n`, `trial`,
        `test_cost`, `certificate`, `held`, `feasible`, `violation`, `seconds`, `status` and
        `error`. `violation` is the largest excess of any constraint on the test set, and `feasible`
        says that it is 0. `held` says that the decision was feasible, and the certificate a bound.
    interrupted : bool
        Whether Ctrl-C cut the run short.

    See Also
    --------
    run_trials : Makes it.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> trials = dro.run_trials({"median": median}, lambda rng, n: rng.random(n), [10], 2)
    >>> trials.table["trial"]
    array([0, 1])
    """

    table: Table
    interrupted: bool
    _names: Sequence[str] = ()  # of the grid's parameters
    _settings: Sequence[int] = ()  # the number of each row's setting

    @property
    def summary(self) -> Table:
        """One row for each model, setting and size, over the trials that gave a decision.

        `test_cost`, `certificate`, `violation` and `seconds` are means, and `p20` and `p80` are
        percentiles of the test cost. `held` and `feasible` are shares of the trials.
        """
        groups: dict[tuple[str, int, int], Table] = {}
        for row, setting in zip(self.table, self._settings or [0] * len(self.table)):
            groups.setdefault((row["model"], setting, row["n"]), Table()).append(row)
        summary = Table()
        for rows in groups.values():
            good = Table(row for row in rows if not np.isnan(row["certificate"]))
            means = {
                key: float(np.mean(good[key].astype(float))) if good else np.nan
                for key in ("test_cost", *MEANS)
            }
            low, high = _percentiles(good["test_cost"]) if good else (np.nan, np.nan)
            head = {name: rows[0][name] for name in ("model", *self._names, "n")}
            head |= {"trials": len(good), "failed": len(rows) - len(good)}
            spread = {"test_cost": means.pop("test_cost"), "p20": low, "p80": high}
            summary.append(head | spread | means)
        if errors := [row["error"] for row in self.table if row["error"]]:
            summary.notes = [f"The first trial that failed: {errors[0]}"]
        return summary

    def plot(self, ax: Any = None, *, x: str | None = None, y: str | None = None) -> Any:
        """Draw a column of the summary against a setting, with a line for each of the others.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure.
        x : str, optional
            "n", "model" or a parameter of the grid. By default the first parameter that varies, or
            else "n".
        y : str, optional
            A figure of `summary`, such as "held". By default "test_cost", with its percentiles.

        Returns
        -------
        matplotlib axes
        """
        summary, names = self.summary, [*self._names, "n"]
        varying = [name for name in names if len({repr(row[name]) for row in summary}) > 1]
        x = inputs.as_choice(x or [*varying, "n"][0], "x", [*names, "model"])
        y = inputs.as_choice(y or "test_cost", "y", FIGURES)
        lines: dict[str, list[studies.Point]] = {}
        for row in summary:
            others = label_of({name: row[name] for name in varying if name != x})
            label = ", ".join(filter(None, ["" if x == "model" else str(row["model"]), others]))
            band = (row["p20"], row["p80"]) if y == "test_cost" else (np.nan, np.nan)
            remark = f"{row['failed']} of {row['failed'] + row['trials']} failed" * (
                row["failed"] > 0
            )
            point = studies.Point(row[x], row[y], *band)._replace(remark=remark)
            lines.setdefault(label or y, []).append(point)
        return studies.trials(ax, lines, x, y, is_a_share=y in SHARES)

    def __repr__(self) -> str:
        return repr(self.summary)

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()


def _percentiles(costs: Any) -> list[float]:
    # Nothing lies between a finite cost and an infinite one.
    method: Any = "linear" if np.isfinite(costs).all() else "nearest"
    return np.percentile(costs, [20, 80], method=method).tolist()


def run_trials(
    models: Mapping[str, Builder],
    sampler: Sampler,
    sizes: Sequence[int],
    n_trials: int,
    *,
    grid: Grid | None = None,
    test_size: int = 100_000,
    method: Method | Mapping[str, Any] = "saa",
    score: Score | None = None,
    n_jobs: int = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> Trials:
    """Fit every model on the same fresh samples, many times over, and score it on a test set.

    The constraints are checked on the test set too. A trial that fails is recorded with its error
    and the rest go on. Ctrl-C keeps those that finished.

    Parameters
    ----------
    models : dict
        For each name, a function from samples to a `cvxpy.Problem`, a `Result`, a `Tuning`, a
        `Regret` or a `Certificate`. The `certificate` column is the optimal value, or the
        certificate's.
    sampler : callable
        `sampler(rng, n)` draws n samples, using only the NumPy generator that it is given.
    sizes : sequence of int
        The numbers of samples to try.
    n_trials : int
        How many fresh draws of each size.
    grid : dict, or a list of them, optional
        Values to try for some parameters, such as a radius. Every model gets each combination as
        keywords, on the same samples, and each parameter is a column.
    test_size : int
        How many fresh samples score each decision.
    method : str, function or dict, default "saa"
        How to solve a problem that the model has not solved itself: a method, or a dict with
        "method" and its options.
    score : callable, optional
        `score(solved_problem, test_samples)`; by default as in `tune`. It is the `test_cost`.
        `held` goes by it too, unless the test set shows that it is not the objective.
    n_jobs : int
        Workers for joblib. The numbers do not depend on it.
    seed : int, default 0
        Makes the random draws repeatable.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns
    -------
    Trials
        A row for each trial, and their summary.

    See Also
    --------
    benchmark : Compares solvers, where this compares models.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> trials = dro.run_trials({"median": median}, lambda rng, n: rng.random(n), [10, 20], 2)
    >>> len(trials.table)
    4
    """
    method_and_options(method)
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(map(callable, [sampler, *models.values()]))
    ):
        raise DataError(
            "models must map names to functions of the samples, and sampler must be a function of "
            f"(rng, n); got {shorten(models)} and {shorten(sampler)}."
        )
    counts = dict.fromkeys(inputs.as_count(n, "sizes") for n in np.atleast_1d(sizes).tolist())
    settings = [{}] if grid is None else settings_in(grid, COLUMNS)
    for name, build in models.items() if grid is not None else ():
        require_callable_with(build, f"The model {name!r}", [None], settings)
    size, seed = inputs.as_count(test_size, "test_size"), inputs.as_seed(seed)
    # Trial by trial, so that a run cut short has a like number for each model, setting and size.
    tasks = [
        Task(model, setting, n, trial)
        for trial in range(inputs.as_count(n_trials, "n_trials"))
        for n in counts
        for model in range(len(models))
        for setting in range(len(settings))
    ]
    builders, shared = list(models.values()), (sampler, size, method, score, seed)
    jobs = [(builders[t.model], settings[t.setting], t.n, t.trial, *shared) for t in tasks]
    results = run_jobs(_trial, jobs, n_jobs=n_jobs, description="trials", progress=progress)
    done = {task: trial for task, trial in zip(tasks, results) if trial is not None}
    if len(done) < len(jobs):
        warn(f"Interrupted: keeping the {len(done)} of {len(jobs)} trials that finished.")
    rows = [trial.row for trial in done.values()]
    if any(row["feasible"] is None and not np.isnan(row["certificate"]) for row in rows):
        warn(UNCHECKED)
    if doubts := [doubt for trial in done.values() for doubt in trial.doubts]:
        warn(doubts[0])
    order, names, columns = sorted(done), list(models), as_columns(settings)
    _warn_of_other_objectives(done, names, settings)
    _warn_of_plug_ins(done)
    table = Table(
        {"model": names[t.model], **columns[t.setting], "n": t.n, "trial": t.trial, **done[t].row}
        for t in order
    )
    return Trials(table, len(done) < len(jobs), list(columns[0]), [t.setting for t in order])


class Task(NamedTuple):
    """One trial, with the numbers of its model and its setting. The table is in this order."""

    model: int
    setting: int
    n: int
    trial: int


class Trial(NamedTuple):
    """A row of the table, and what it takes to tell whether its figures mean what they seem to."""

    row: dict[str, Any]
    doubts: tuple[str, ...] = ()
    yardstick: Yardstick | None = None
    numbers: Numbers | None = None


def _warn_of_other_objectives(
    done: Mapping[Task, Trial], names: Sequence[Any], settings: Sequence[Setting]
) -> None:
    """Compare the objectives that had the same samples."""
    by_samples: dict[tuple[int, int], dict[str, Any]] = {}
    for task, trial in done.items():
        label = f"{names[task.model]} {label_of(settings[task.setting])}".strip()
        by_samples.setdefault((task.n, task.trial), {})[label] = trial.yardstick
    if text := next(filter(None, map(first_difference, by_samples.values())), ""):
        warn(f"{text} So their `test_cost` does not compare. Pass score= to measure all alike.")


def _warn_of_plug_ins(done: Mapping[Task, Trial]) -> None:
    """Compare each model's numbers from trial to trial."""
    fits: dict[tuple[int, int, int], list[Numbers]] = {}
    for task, trial in done.items():
        if trial.numbers:
            fits.setdefault((task.model, task.setting, task.n), []).append(trial.numbers)
    if any(map(follow_the_rows, fits.values())):
        warn(PLUG_IN)


def _trial(
    model: Builder,
    setting: Setting,
    n: int,
    trial: int,
    sampler: Sampler,
    test_size: int,
    method: Any,
    score: Score | None,
    seed: int,
) -> Trial:
    row: dict[str, Any] = {"test_cost": np.nan, "certificate": np.nan, "held": None}
    row |= {"feasible": None, "violation": np.nan, "seconds": np.nan}
    row |= {"status": "failed", "error": None}
    done = Trial(row)
    try:
        samples = sampler(np.random.default_rng([seed, trial, n]), n)
        start, build = time.perf_counter(), partial(model, **setting)
        since, built = solves_so_far(), build(copy.deepcopy(samples))
        problem = solved(built, since, method)
        row["seconds"] = time.perf_counter() - start
        value = float(built.value if isinstance(built, Certificate) else problem.value)
        if np.isfinite(value):
            test = sampler(np.random.default_rng([seed, trial, 0]), test_size)
            numbers = Numbers.of(problem, in_the_objective=not score)
            found = held_out(problem, test, samples, build, score)
            if not found.as_given:
                raise unscorable()
            if found.limits is not None:
                violation = violation_of(found.limits, found.chances)
                sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
                # An objective with no outcome in it is its own bound, but for rounding.
                is_a_bound = sense * (found.cost - value) <= FLOAT_NOISE * abs(value)
                row |= {"held": is_a_bound and not violation, "feasible": not violation}
                row["violation"] = violation
            row |= {"test_cost": found.score, "certificate": value}
            # A certificate has set some rows aside on purpose, and has said any doubt itself.
            doubts = () if isinstance(built, Certificate) else found.doubts
            done = Trial(row, doubts, found.yardstick, numbers)
        row["status"] = problem.status or "certified"
    except Exception as error:
        row["error"] = describe(error)
    return done
