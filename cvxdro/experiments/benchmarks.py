"""A study of solvers: several methods, on several settings of a model, several times over."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.display import studies
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, ModelError, describe, shorten, warn
from cvxdro.experiments import comparison
from cvxdro.experiments.comparison import Runs
from cvxdro.experiments.parallel import run_jobs
from cvxdro.experiments.tuning import settings_in
from cvxdro.inputs import Array
from cvxdro.solvers.dispatch import method_and_options

HISTORY = ("iteration", "seconds", "value", "excess")
COLUMNS = {"label", "repeat", "runs", "failures", *comparison.COLUMNS, *HISTORY} - {"method"}
QUARTILES = {"": 50, "_q1": 25, "_q3": 75}


@dataclass(frozen=True, repr=False, eq=False)
class Benchmark:
    """The outcome of `benchmark`. It prints as its summary.

    Attributes
    ----------
    table : Table
        A row for each setting, method and repeat. It has the setting, `label`, `repeat`, the
        columns of a `Comparison`, and `excess`: how far the decision's worst case on the fine
        points lies above the least on those points.
    history : Table
        Every run's history: the setting, `label`, `repeat`, `iteration`, `seconds`, and the `value`
        and `excess` of that moment's decision on the fine points.
    interrupted : bool
        Whether Ctrl-C cut the study short.

    See Also
    --------
    benchmark : Runs the study.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(n):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(range(n))) - cp.Variable()
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> dro.benchmark(median, {"n": [5, 9]}, ["saa"], repeats=2).summary["runs"]
    array([2, 2])
    """

    table: Table
    history: Table
    interrupted: bool
    _names: Sequence[str]
    _settings: Sequence[int]  # of each row of the table
    _curves: Sequence[Table]  # the history of each

    @property
    def summary(self) -> Table:
        """A row for each setting and method, with the medians of `seconds` and `excess`.

        Their quartiles end in `_q1` and `_q3`. A run that gave no decision counts in `failures`.
        """
        summary = Table()
        for (_, label), places in self._groups(lambda k: self._settings[k]).items():
            rows = [self.table[k] for k in places]
            good = Table(row for row in rows if row["excess"] is not None)
            found = {name: rows[0][name] for name in self._names} | {"label": label}
            for column in ("seconds", "excess"):
                for ending, level in QUARTILES.items():
                    figure = np.percentile(good[column], level) if good else np.nan
                    found[column + ending] = float(figure)
            summary.append(found | {"runs": len(rows), "failures": len(rows) - len(good)})
        return summary

    def _groups(self, key: Callable[[int], Any]) -> dict[tuple[Any, Any], list[int]]:
        """Return the places of the table's rows, by a key and their label."""
        groups: dict[tuple[Any, Any], list[int]] = {}
        for place, row in enumerate(self.table):
            groups.setdefault((key(place), row["label"]), []).append(place)
        return groups

    def plot(
        self, ax: Any = None, *, kind: str = "scaling", x: str | None = None, y: str | None = None
    ) -> Any:
        """Draw the medians over the repeats, with bands between the quartiles.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure.
        kind : {"scaling", "convergence", "profile"}
            "scaling" draws a column against a setting. "convergence" draws the excess as the runs
            go on. "profile" is that of Dolan and Moré: the share of the problems that each method
            solved within a factor of the best method's `y`.
        x : str, optional
            For "scaling", the setting: by default the first that varies. For "convergence",
            "seconds" (the default) or "iterations".
        y : str, optional
            A column of `table`. By default "seconds", and for "convergence" always "excess".

        Returns
        -------
        matplotlib axes
        """
        inputs.as_choice(kind, "kind", ("scaling", "convergence", "profile"))
        if kind == "convergence":
            inputs.as_choice(y or "excess", "y", ["excess"])
            x = inputs.as_choice(x or "seconds", "x", ("seconds", "iterations"))
            return studies.quartile_curves(ax, self._convergence(x), x)
        y = inputs.as_choice(y or "seconds", "y", ("seconds", "excess", *comparison.FIGURES))
        if kind == "profile":
            return studies.profile(ax, self._ratios(y), y)
        x = inputs.as_choice(x or [*self._varying(), *self._names][0], "x", self._names)
        lines: dict[str, list[tuple[Any, Array]]] = {}
        for places in self._groups(lambda k: self._settings[k]).values():
            rows = [self.table[k] for k in places]
            values = np.array([row[y] for row in rows if row["excess"] is not None], dtype=float)
            lines.setdefault(self._name_of(rows[0], without=x), []).append((rows[0][x], values))
        return studies.scaling(ax, lines, x, y)

    def _varying(self) -> list[str]:
        return [name for name in self._names if len({repr(row[name]) for row in self.table}) > 1]

    def _name_of(self, row: Mapping[str, Any], without: str = "") -> str:
        others = [f"{name}={shorten(row[name], 30)}" for name in self._varying() if name != without]
        return ", ".join([str(row["label"]), *others])

    def _convergence(self, x: str) -> dict[str, list[tuple[Array, Array]]]:
        lines: dict[str, list[tuple[Array, Array]]] = {}
        for row, curve in zip(self.table, self._curves):
            if curve and x == "iterations":
                # "saa" has one decision, at the end of the solver's iterations.
                steps = curve["iteration"] if len(curve) > 1 else np.array([row["iterations"]])
                lines.setdefault(self._name_of(row), []).append((steps, curve["excess"]))
            elif curve:
                lines.setdefault(self._name_of(row), []).append((curve[x], curve["excess"]))
        if not lines:
            raise ModelError("There is nothing to draw: no run gave a decision.")
        return lines

    def _ratios(self, column: str) -> dict[str, Array]:
        """Return each method's figure over the best one, for each problem. Unsolved is infinite."""
        problems = list(dict.fromkeys(zip(self._settings, self.table["repeat"])))
        labels = list(dict.fromkeys(self.table["label"]))
        figures = np.full((len(labels), len(problems)), np.inf)
        for setting, row in zip(self._settings, self.table):
            if row["status"] == cp.OPTIMAL and row[column] is not None:
                problem = problems.index((setting, row["repeat"]))
                figures[labels.index(row["label"]), problem] = row[column]
        least = figures.min(axis=0)
        with np.errstate(all="ignore"):
            ratios = np.where((figures == least) & np.isfinite(figures), 1.0, figures / least)
        return dict(zip(map(str, labels), np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)))

    def __repr__(self) -> str:
        return repr(self.summary)

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()


def benchmark(
    model: Callable[..., cp.Problem],
    grid: Mapping[str, Iterable[Any]],
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = ("saa", "sgd"),
    *,
    repeats: int = 5,
    n_jobs: int = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> Benchmark:
    """Run every method on every setting of a model, several times, and score all runs alike.

    Each decision is scored on fine points, as in `compare`, and that takes none of a run's time.
    A run that fails is a row with its reason. Ctrl-C keeps the runs that have finished.

    Parameters
    ----------
    model : callable
        `model(**setting)` returns a `cvxpy.Problem`. If it has a parameter `seed`, each repeat
        gives it another.
    grid : dict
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
    settings, runs = (
        settings_in(grid, sorted(COLUMNS | {"method"})),
        comparison.runs_in(methods, {}),
    )
    for method, options in runs.values():
        method_and_options({"method": method, **options})
    parameters = inspect.signature(model)
    seeded = "seed" in parameters.parameters and "seed" not in grid
    try:
        parameters.bind(**settings[0], **({"seed": 0} if seeded else {}))
    except TypeError as error:
        raise DataError(f"model cannot be called with the grid's {list(grid)}: {error}.") from None
    first, repeats = inputs.as_seed(seed), inputs.as_count(repeats, "repeats")
    # Repeat by repeat, so that a study cut short has a like number of runs for each setting.
    tasks = [(number, repeat) for repeat in range(repeats) for number in range(len(settings))]
    jobs = [(model, settings[k], seeded, runs, first + repeat) for k, repeat in tasks]
    results = run_jobs(_one_problem, jobs, n_jobs=n_jobs, description="runs", progress=progress)
    table, history, numbers, curves = Table(errors=comparison.ERRORS), Table(), [], []
    for (number, repeat), found in sorted(zip(tasks, results), key=lambda pair: pair[0]):
        for row, curve in found or []:
            head = settings[number] | {"label": row["label"], "repeat": repeat}
            table.append(head | row)
            history.extend(head | moment for moment in curve)
            numbers.append(number)
            curves.append(curve)
    if not table:
        raise KeyboardInterrupt
    if None in results:
        warn(
            f"Interrupted: keeping the {len(table)} of {len(jobs) * len(runs)} runs that finished."
        )
    return Benchmark(table, history, None in results, list(grid), numbers, curves)


def _one_problem(
    model: Callable[..., cp.Problem], setting: dict[str, Any], seeded: bool, runs: Runs, seed: int
) -> list[tuple[dict[str, Any], Table]]:
    """Return each run's row and history, for one setting and one repeat."""
    runs = {
        label: (method, ({"seed": seed} if method == "sgd" else {}) | options)
        for label, (method, options) in runs.items()
    }
    try:
        built = model(**setting, **({"seed": seed} if seeded else {}))
        found = comparison.run_all(getattr(built, "problem", built), runs, True, False)
        least = found._least_loss()
    except Exception as error:
        failed = (comparison.failed_row(k, run[0], describe(error)) for k, run in runs.items())
        return [(row | {"excess": None}, Table()) for row in failed]
    rows = []
    for row in found.table:
        curve, excess = Table(), None
        if (losses := found._curves.get(row["label"])) is not None:
            excess = max(found._sense * row["value"] - least, 0.0)
            for moment, loss in zip(found.results[row["label"]].history, losses):
                scored = {"value": float(found._sense * loss), "excess": float(loss - least)}
                curve.append({name: (moment | scored)[name] for name in HISTORY})
        rows.append((row | {"excess": excess}, curve))
    return rows
