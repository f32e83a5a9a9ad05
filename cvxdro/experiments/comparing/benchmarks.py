"""A study of solvers: several methods, on several settings of a model, several times over."""

import inspect
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.display.tables import Table
from cvxdro.errors import ModelError, describe, shorten, warn
from cvxdro.experiments.comparing import comparison, optima
from cvxdro.experiments.comparing.benchmark_result import Benchmark, RunDetails
from cvxdro.experiments.comparing.fingerprint import fingerprint
from cvxdro.experiments.comparing.reference_points import Curve
from cvxdro.experiments.comparing.runs import Methods, Runs, runs_in
from cvxdro.experiments.grids import Grid, as_columns, require_callable_with, settings_in
from cvxdro.experiments.parallel import run_jobs
from cvxdro.solvers.dispatch import method_and_options, problem_in

HISTORY = ("iteration", "seconds", "value", "excess")
COLUMNS = {"label", "repeat", "runs", "failures", *comparison.COLUMNS, *HISTORY}


class Job(NamedTuple):
    """What the runs on one setting found in one repeat."""

    rows: list[dict[str, Any]]
    histories: Mapping[str, tuple[Table, Curve]] = {}  # by label, of the runs with a decision
    sense: int = 1
    fingerprint: bytes | None = None
    optimum: float = np.inf  # the least loss that a solve on the fine points found


def benchmark(
    model: Callable[..., cp.Problem],
    grid: Grid,
    methods: Methods = ("saa", "sgd"),
    *,
    repeats: int = 5,
    n_jobs: int = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> Benchmark:
    """Run every method on every setting of a model, several times, and score all runs alike.

    Each decision is scored on fine points, as in `compare`, and that takes none of a run's time.
    Its excess is measured from a solve on those points. Settings and repeats that make the same
    problem there share that solve, as when they differ only in a set's own points.

    A run that fails is a row with its reason. Ctrl-C keeps the runs that have finished.

    Parameters
    ----------
    model : callable
        `model(**setting)` returns a `cvxpy.Problem`. If it has a parameter `seed`, each repeat
        gives it another.
    grid : dict, or a list of them
        The values to try for each argument of `model`. Every combination is a setting.
    methods : list of methods, or dict
        As for `compare`. "sgd" gets each repeat's seed, unless its options have one.
    repeats : int
        How often to run each method on each setting.
    n_jobs : int
        Workers, through joblib. More workers than free cores distort the times.
    seed : int
        The seed of the first repeat. The others count up from it.
    progress : bool, optional
        Whether to show a bar. By default it shows on a terminal and in a notebook.

    Returns
    -------
    Benchmark
        The table of all runs, their summary and their histories.

    See Also
    --------
    compare : One run of each method on one problem.
    run_trials : Compares models on fresh samples.

    References
    ----------
    E. Dolan and J. Moré, "Benchmarking optimization software with performance profiles", 2002.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, cvxdro as dro
    >>> def median(n, seed):
    ...     rows = np.random.default_rng(seed).normal(size=n)
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable()
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> study = dro.benchmark(median, {"n": [11, 101]}, ["saa", "bundle"], repeats=2)
    >>> len(study.table), bool(study.table["excess"].max() < 1e-5)
    (8, True)
    """
    if not callable(model):
        raise ModelError(f"model must be a function of a setting, got {shorten(repr(model), 60)}.")
    settings, runs = settings_in(grid, sorted(COLUMNS)), runs_in(methods, {})
    for method, options in runs.values():
        method_and_options({"method": method, **options})
    takes_a_seed, columns = "seed" in inspect.signature(model).parameters, as_columns(settings)
    require_callable_with(
        model, "model", (), [{"seed": 0} | s for s in settings] if takes_a_seed else settings
    )
    first, repeats = inputs.as_seed(seed), inputs.as_count(repeats, "repeats")
    # Repeat by repeat, so that a study cut short has a like number of runs for each setting.
    tasks = [(number, repeat) for repeat in range(repeats) for number in range(len(settings))]
    one_job, jobs = partial(_one_job, model, runs, uuid.uuid4().hex), []
    for place, (number, repeat) in enumerate(tasks):
        arguments = ({"seed": first + repeat} if takes_a_seed else {}) | settings[number]
        jobs.append((place, arguments, first + repeat))
    results = run_jobs(one_job, jobs, n_jobs=n_jobs, description="runs", progress=progress)
    done = {task: job for task, job in zip(tasks, results) if job is not None}
    if not done:
        raise KeyboardInterrupt
    interrupted = len(done) < len(jobs)
    if interrupted:
        kept, asked = len(done) * len(runs), len(jobs) * len(runs)
        warn(f"Interrupted: keeping the {kept} of {asked} runs that finished.")

    least_losses = dict(zip(done, _least_losses(list(done.values()))))
    table, history, details = Table(errors=comparison.ERRORS), Table(), []
    for number, repeat in sorted(done):
        job, least = done[number, repeat], least_losses[number, repeat]
        for row in job.rows:
            head = columns[number] | {"label": row["label"], "repeat": repeat}
            moments = _history(job, row["label"], least)
            excess = None if row["regret"] is None else moments[-1]["excess"]
            table.append(head | row | {"excess": excess})
            history.extend(head | moment for moment in moments)
            details.append(RunDetails(number, moments, job.sense, least))
    return Benchmark(table, history, interrupted, list(columns[0]), details)


def _one_job(
    model: Callable[..., cp.Problem],
    runs: Runs,
    study: str,
    place: int,
    arguments: dict[str, Any],
    seed: int,
) -> Job:
    runs = {
        label: (method, ({"seed": seed} if method == "sgd" else {}) | options)
        for label, (method, options) in runs.items()
    }
    try:
        found = comparison.run_all(problem_in(model(**arguments)), runs, True, False)
        points, curves = found._reference_points, found._curves
        histories = {label: (found.results[label].history, curves[label]) for label in curves}
        job = Job(list(found.table), histories, points.model.sense, fingerprint(points))
        start = next((found.results[label]._frozen for label in found._scores), None)
        if start is None:
            return job
        search = partial(points.least_loss, start)
        return job._replace(optimum=optima.optimum(study, place, job.fingerprint, search))
    except Exception as error:
        return Job([comparison.failed_row(k, run[0], describe(error)) for k, run in runs.items()])


def _least_losses(jobs: list[Job]) -> list[float]:
    """Return the least loss of each job's model: its optimum, or any feasible one below that."""
    models = [job.fingerprint or place for place, job in enumerate(jobs)]
    least = dict.fromkeys(models, np.inf)
    for model, job in zip(models, jobs):
        if least[model] == np.inf:  # only the first search is made on any number of workers
            least[model] = job.optimum
    for model, job in zip(models, jobs):
        for _, curve in job.histories.values():
            least[model] = float(curve.losses[curve.feasible].min(initial=least[model]))
    return [least[model] for model in models]


def _history(job: Job, label: str, least: float) -> Table:
    if label not in job.histories:
        return Table()
    history, curve = job.histories[label]
    values, excesses = (job.sense * curve.losses).tolist(), curve.above(least).tolist()
    return Table(
        dict(zip(HISTORY, (row["iteration"], row["seconds"], value, excess)))
        for row, value, excess in zip(history, values, excesses)
    )
