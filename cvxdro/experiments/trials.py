"""Repeat an experiment on fresh samples."""

import copy
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.certificates.certificate import Certificate
from cvxdro.cvxpy_internals import solves_so_far
from cvxdro.decisions.regret.result import Regret
from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, describe, shorten, warn
from cvxdro.experiments.parallel import run_jobs
from cvxdro.experiments.scoring import held_out_objective, unscorable
from cvxdro.experiments.tuning import Score, Tuning
from cvxdro.solvers.dispatch import Method, method_and_options, solved

Builder = Callable[[Any], cp.Problem | Tuning | Certificate | Regret]
Sampler = Callable[[np.random.Generator, int], Any]


@dataclass(frozen=True, repr=False, eq=False)
class Trials:
    """The outcome of `run_trials`. It prints as its summary.

    Attributes
    ----------
    table : Table
        One row for each model, size and trial: `model`, `n`, `trial`, `test_cost`, `certificate`,
        `held`, `seconds`, `status` and `error`.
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

    @property
    def summary(self) -> Table:
        """One row for each model and size, over the trials that gave a decision.

        `test_cost`, `certificate` and `seconds` are means, `p20` and `p80` are percentiles of the
        test cost, and `held` is the share of trials whose certificate held.
        """
        groups: dict[tuple[str, int], Table] = {}
        for row in self.table:
            groups.setdefault((row["model"], row["n"]), Table()).append(row)
        summary = Table()
        for (name, n), rows in groups.items():
            good = Table(row for row in rows if row["held"] is not None)
            means = {
                key: float(np.mean(good[key])) if good else np.nan
                for key in ("test_cost", "certificate", "held", "seconds")
            }
            low, high = np.percentile(good["test_cost"], [20, 80]) if good else (np.nan, np.nan)
            head = {"model": name, "n": n, "trials": len(good), "failed": len(rows) - len(good)}
            spread = {"test_cost": means.pop("test_cost"), "p20": float(low), "p80": float(high)}
            summary.append(head | spread | means)
        return summary

    def plot(self, ax: Any = None) -> Any:
        """Draw each model's mean test cost against the sample size, with its percentiles."""
        points: dict[str, list[list[float]]] = {}
        for row in sorted(self.summary, key=lambda row: row["n"]):
            points.setdefault(row["model"], []).append(
                [row[k] for k in ("n", "test_cost", "p20", "p80")]
            )
        return drawing.trial_summary(ax, {name: np.array(rows).T for name, rows in points.items()})

    def __repr__(self) -> str:
        return repr(self.summary)

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()


def run_trials(
    models: Mapping[str, Builder],
    sampler: Sampler,
    sizes: Sequence[int],
    n_trials: int,
    *,
    test_size: int = 100_000,
    method: Method | Mapping[str, Any] = "saa",
    score: Score | None = None,
    n_jobs: int = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> Trials:
    """Fit every model on the same fresh samples, many times over, and score it on a test set.

    A trial that fails is recorded with its error and the rest go on. Ctrl-C keeps those that
    finished.

    Parameters
    ----------
    models : dict
        For each name, a function from samples to a `cvxpy.Problem`, a `Tuning`, a `Regret` or a
        `Certificate`. The `certificate` column is the optimal value, or the certificate's.
    sampler : callable
        `sampler(rng, n)` draws n samples, using only the NumPy generator that it is given.
    sizes : sequence of int
        The numbers of samples to try.
    n_trials : int
        How many fresh draws of each size.
    test_size : int
        How many fresh samples score each decision.
    method : str, function or dict, default "saa"
        How to solve a problem that the model has not solved itself: a method, or a dict with
        "method" and its options.
    score : callable, optional
        `score(solved_problem, test_samples)`; by default as in `tune`.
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
    setting = sampler, inputs.as_count(test_size, "test_size"), method, score, inputs.as_seed(seed)
    # Trial by trial, so that a run cut short has a like number for each model and size.
    jobs = [
        (name, build, n, trial, *setting)
        for trial in range(inputs.as_count(n_trials, "n_trials"))
        for n in counts
        for name, build in models.items()
    ]
    results = run_jobs(_trial, jobs, n_jobs=n_jobs, description="trials", progress=progress)
    rows = [row for row in results if row is not None]
    if len(rows) < len(jobs):
        warn(f"Interrupted: keeping the {len(rows)} of {len(jobs)} trials that finished.")
    rows.sort(key=lambda row: (list(models).index(row["model"]), row["n"], row["trial"]))
    return Trials(Table(rows), len(rows) < len(jobs))


def _trial(
    name: str,
    build: Builder,
    n: int,
    trial: int,
    sampler: Sampler,
    test_size: int,
    method: Any,
    score: Score | None,
    seed: int,
) -> dict[str, Any]:
    row: dict[str, Any] = {
        "model": name,
        "n": n,
        "trial": trial,
        "test_cost": np.nan,
        "certificate": np.nan,
    }
    row |= {"held": None, "seconds": np.nan, "status": "failed", "error": None}
    try:
        samples = sampler(np.random.default_rng([seed, trial, n]), n)
        start = time.perf_counter()
        since, built = solves_so_far(), build(copy.deepcopy(samples))
        problem = solved(built, since, method)
        row["seconds"] = time.perf_counter() - start
        value = float(built.value if isinstance(built, Certificate) else problem.value)
        if np.isfinite(value):
            test = sampler(np.random.default_rng([seed, trial, 0]), test_size)
            if score is None:
                cost, as_given, _ = held_out_objective(problem, test, samples, build)
                if not as_given:
                    raise unscorable()
            else:
                cost = float(score(problem, test))
            held = cost >= value if isinstance(problem.objective, cp.Maximize) else cost <= value
            row |= {"test_cost": cost, "certificate": value, "held": held}
        row["status"] = problem.status or "certified"
    except Exception as error:
        row["error"] = describe(error)
    return row
