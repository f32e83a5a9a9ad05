"""The outcome of a study of solvers: its summary and its pictures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.display import studies
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, ModelError
from cvxdro.experiments.comparing.comparison import FIGURES
from cvxdro.experiments.grids import label_of
from cvxdro.inputs import Array

QUARTILES = {"": 50, "_q1": 25, "_q3": 75}
KINDS = ("scaling", "convergence", "tradeoff", "profile")
PLOTTED = ("seconds", "excess", *FIGURES, "violation")
EFFORTS = ("seconds", "iterations", "build_seconds", "solve_seconds")


class RunDetails(NamedTuple):
    """What the pictures need to know of a run, besides its row of the table."""

    setting: int
    history: Table
    sense: int
    least_loss: float


@dataclass(frozen=True, repr=False, eq=False)
class Benchmark:
    """The outcome of `benchmark`. It prints as its summary.

    Attributes
    ----------
    table : Table
        A row for each setting, method and repeat. It has the setting, `label`, `repeat`, the
        columns of a `Comparison`, and `excess`: how far the decision's worst case on the fine
        points lies above the least on those points. It is None if the run gave no decision, or
        one that breaks a constraint there.
    history : Table
        Every run's history: the setting, `label`, `repeat`, `iteration`, `seconds`, and the `value`
        and `excess` of that moment's decision on the fine points. The last row is that of the
        decision that was returned. `excess` is NaN where that moment's decision or the last one
        breaks a constraint.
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
    _details: Sequence[RunDetails]  # of each row of the table

    @property
    def summary(self) -> Table:
        """A row for each setting and method, with the medians of `seconds` and `excess`.

        Their quartiles end in `_q1` and `_q3`. A run with no excess counts in `failures` alone.
        """
        summary = Table()
        for rows in self._groups():
            found = {name: rows[0][name] for name in [*self._names, "label"]}
            for column in ("seconds", "excess"):
                figures = _figures(rows, column)
                for ending, level in QUARTILES.items():
                    figure = np.percentile(figures, level) if figures.size else np.nan
                    found[column + ending] = float(figure)
            failures = sum(row["excess"] is None for row in rows)
            summary.append(found | {"runs": len(rows), "failures": failures})
        return summary

    def _groups(self) -> list[list[dict[str, Any]]]:
        """Return the rows of all the repeats, for each setting and label."""
        groups: dict[tuple[int, Any], list[dict[str, Any]]] = {}
        for row, run in zip(self.table, self._details):
            groups.setdefault((run.setting, row["label"]), []).append(row)
        return list(groups.values())

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "scaling",
        x: str | None = None,
        y: str | None = None,
        target: float | None = None,
    ) -> Any:
        """Draw the medians over the repeats, with their quartiles. Failures are left out.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure.
        kind : {"scaling", "convergence", "tradeoff", "profile"}
            "scaling" draws a column against a setting. "convergence" draws the excess as the runs
            go on, and ends at the summary's. "tradeoff" draws the excess against the seconds, with
            a line for each method and a point for each setting. "profile" is that of Dolan and
            Moré: the share of the problems that each method solved within a factor of the best
            method's `y`.
        x : str, optional
            For "scaling", the setting: by default the first that varies. For "convergence" and
            "tradeoff", "seconds" (the default) or "iterations".
        y : str, optional
            A column of `table`. By default "seconds" for "scaling" and "profile", and else
            "excess", which is the only one for "convergence".
        target : float, optional
            For "profile". A run has then solved its problem when its excess is first within this
            share of the size of the least value, if it also ends within it. `y` is the seconds or
            the iterations until then. With no target, a profile of those counts only the runs that
            end as "optimal".

        Returns
        -------
        matplotlib axes
        """
        inputs.as_choice(kind, "kind", KINDS)
        if target is not None and kind != "profile":
            raise DataError(f'target is for kind="profile", and kind is {kind!r}.')
        needed = "violation" if y == "violation" else "excess"
        if kind != "profile" and not _shown(self.table, needed):
            raise ModelError(
                "There is nothing to draw: no run gave a feasible decision. The columns status, "
                "violation and error of .table say why."
            )
        if kind in ("convergence", "tradeoff"):
            x = inputs.as_choice(x or "seconds", "x", EFFORTS[:2])
            y = inputs.as_choice(y or "excess", "y", PLOTTED if kind == "tradeoff" else ["excess"])
            if kind == "tradeoff":
                return studies.tradeoff(ax, self._tradeoff(x, y), x, y)
            methods = list(dict.fromkeys(str(row["label"]) for row in self.table))
            return studies.quartile_curves(ax, self._convergence(x), methods, x)
        y = inputs.as_choice(y or "seconds", "y", PLOTTED if target is None else EFFORTS[:2])
        if kind == "profile":
            return self._profile(ax, y, target)
        x = inputs.as_choice(x or [*self._varying(), *self._names][0], "x", self._names)
        lines: dict[str, list[tuple[Any, Array]]] = {}
        others = [name for name in self._varying() if name != x]
        for rows in self._groups():
            label = ", ".join(filter(None, [str(rows[0]["label"]), _setting_of(rows[0], others)]))
            lines.setdefault(label, []).append((rows[0][x], _figures(rows, y)))
        return studies.scaling(ax, lines, x, y)

    def _varying(self) -> list[str]:
        return [name for name in self._names if len({repr(row[name]) for row in self.table}) > 1]

    def _tradeoff(self, x: str, y: str) -> dict[str, list[studies.Runs]]:
        lines: dict[str, list[studies.Runs]] = {}
        varying = self._varying()
        for rows in self._groups():
            shown = _shown(rows, y)
            across, up = (np.array([row[name] for row in shown], dtype=float) for name in (x, y))
            setting = _setting_of(rows[0], varying[:1])
            # A line follows the first setting, and each value of the others has its own.
            label = ", ".join(
                filter(None, [str(rows[0]["label"]), _setting_of(rows[0], varying[1:])])
            )
            lines.setdefault(label, []).append(
                studies.Runs(setting, across, up, len(rows) - len(shown))
            )
        return lines

    def _convergence(self, x: str) -> dict[tuple[str, str], list[tuple[Array, Array]]]:
        lines: dict[tuple[str, str], list[tuple[Array, Array]]] = {}
        varying = self._varying()
        for row, run in zip(self.table, self._details):
            if row["excess"] is not None:
                name = str(row["label"]), _setting_of(row, varying)
                lines.setdefault(name, []).append(_progress(row, run, x))
        return lines

    def _profile(self, ax: Any, column: str, target: float | None) -> Any:
        if target is not None:
            target = inputs.as_positive(target, "target")
        runs = list(zip(self.table, self._details))
        problems = list(dict.fromkeys((run.setting, row["repeat"]) for row, run in runs))
        labels = list(dict.fromkeys(row["label"] for row in self.table))
        figures = np.full((len(labels), len(problems)), np.inf)
        for row, run in runs:
            place = labels.index(row["label"]), problems.index((run.setting, row["repeat"]))
            figures[place] = _cost_of_solving(row, run, column, target)
        least = figures.min(axis=0)
        with np.errstate(all="ignore"):
            ratios = np.where(figures == least, 1.0, figures / least)
        ratios[figures == np.inf] = np.inf
        solved = ' as "optimal"' if column in EFFORTS else ""
        if target is not None:
            solved = f" to within {100 * target:g}%"
        return studies.profile(ax, dict(zip(map(str, labels), ratios)), column, f"solved{solved}")

    def __repr__(self) -> str:
        return repr(self.summary)

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()


def _setting_of(row: Mapping[str, Any], names: Sequence[str]) -> str:
    return label_of({name: row[name] for name in names})


def _shown(rows: Sequence[dict[str, Any]], column: str) -> list[dict[str, Any]]:
    """Return the runs whose figure counts. Of a failure, only the violation does."""
    known = (row for row in rows if row[column] is not None)
    return [row for row in known if row["excess"] is not None or column == "violation"]


def _figures(rows: Sequence[dict[str, Any]], column: str) -> Array:
    return np.array([row[column] for row in _shown(rows, column)], dtype=float)


def _progress(row: Mapping[str, Any], run: RunDetails, effort: str) -> tuple[Array, Array]:
    """Return the seconds or the iterations at each feasible decision of a run, and its excess."""
    spent, excess = run.history[effort.replace("iterations", "iteration")], run.history["excess"]
    # The last decision is the answer, which has cost all that the table says.
    spent = np.minimum(np.r_[spent[:-1], np.inf], row[effort])
    return spent[~np.isnan(excess)], excess[~np.isnan(excess)]


def _cost_of_solving(
    row: Mapping[str, Any], run: RunDetails, column: str, target: float | None
) -> float:
    """Return a run's figure in a profile, where less is better and unsolved is infinite."""
    if row["excess"] is None or row[column] is None:
        return np.inf
    if target is not None:
        spent, excess = _progress(row, run, column)
        # Its start may be near the optimum through no merit of its own, so it must end there too.
        is_within = excess <= target * abs(run.least_loss)
        return float(spent[is_within].min()) if is_within[-1] else np.inf
    if column in EFFORTS:  # a run that gives up early has not been quick
        return row[column] if row["status"] == cp.OPTIMAL else np.inf
    if column != "value":
        return row[column]
    if row["value"] <= 0:
        raise DataError(
            f"A profile divides one run's value by another's, and one is {row['value']:.3g}, which "
            'is not positive. In place of y="value" use target=0.05, for the time that each method '
            "takes to come within 5%."
        )
    return row["value"] ** run.sense
