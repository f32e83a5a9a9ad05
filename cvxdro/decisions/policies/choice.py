"""One decision of a policy, tied to the columns of the rows that its model was given."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.errors import ModelError, warn
from cvxdro.evaluation.decision import Decision, Rows
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.model import Model, is_ratio
from cvxdro.modeling.plug_ins import PLUG_IN, differs_between_halves, shows_samples
from cvxdro.modeling.provenance import required_sources, weighs_by_the_rows


class Choice:
    """`build` made the problem from the rows `given`. Later outcomes have the same columns."""

    def __init__(
        self, problem: cp.Problem, decision: Decision, given: GivenRows, build: Callable[[Any], Any]
    ) -> None:
        self.problem, self.decision, self._given, self._build = problem, decision, given, build
        self._solved_value: float | None = None

    @classmethod
    def solved(cls, problem: cp.Problem, given: GivenRows, build: Callable[[Any], Any]) -> "Choice":
        if problem.status not in cp.settings.SOLUTION_PRESENT or problem.value is None:
            raise ModelError(f"There is no decision: the problem is {problem.status}.")
        choice = cls(problem, Decision.of(model_of(problem)), given, build)
        choice._solved_value = float(problem.value)
        return choice

    @property
    def expected_loss(self) -> float:
        """The loss that the model foresees."""
        decision, value = self.decision, self._solved_value
        return decision.score().loss if value is None else decision.model.sense * value

    @cached_property
    def given_outcomes(self) -> Rows:
        """The outcomes among the rows that the model was given, without those that have gaps."""
        table = self._given.numeric_columns
        rows = {
            r: np.column_stack([table[k] for k in columns]) for r, columns in self.sources.items()
        }
        whole = np.isfinite(np.hstack(list(rows.values()))).all(axis=1)
        return {random: outcomes[whole] for random, outcomes in rows.items()}

    @cached_property
    def sources(self) -> dict[RandomVariable, list[int]]:
        """The columns that each random variable stands for."""
        return required_sources(self.decision.model, self._given, self._build)

    def warn_of_what_periods_cannot_test(self, by_halves: bool) -> None:
        """`by_halves` builds the model twice more, for want of other fits to compare with."""
        model = self.decision.model
        if weighs_by_the_rows(model, self._given, self._build):
            warn(
                "A set weighs its rows, but a backtest counts all tested rows alike. If they need "
                "weights too, as a survey's do, use tune with folds in time order."
            )
        with self.decision.held():
            if shows_samples(model.problem, model.random_variables) or (
                by_halves and differs_between_halves(model.problem, self._given, self._build)
            ):
                warn(PLUG_IN)

    def rows(self, outcomes: GivenRows) -> Rows:
        return {random: outcomes.numbers(places) for random, places in self.sources.items()}

    def values(self) -> dict[str, Array]:
        return {name: np.array(self.decision.values[v]) for name, v in named(self.problem).items()}


def model_of(problem: cp.Problem) -> Model:
    if is_ratio(problem):
        raise ModelError(
            "A policy's objective cannot be a ratio, since one period has no cost of its own then. "
            "Put one side of the ratio in a constraint, or use tune or compare_decisions."
        )
    return Model(problem)


def named(problem: cp.Problem) -> dict[str, cp.Variable]:
    """Return the variables by name. One without a name of its own is var0, var1 and so on."""
    found: dict[str, cp.Variable] = {}
    for place, variable in enumerate(problem.variables()):
        name = f"var{place}" if variable.name() == f"var{variable.id}" else variable.name()
        found[f"{name}{place}" if name in found else name] = variable
    return found


def stacked(values: Sequence[Mapping[str, Array] | None]) -> dict[str, Array]:
    """Return each variable's values with one entry for each decision, or NaN where it has none."""
    found = {}
    for name in dict.fromkeys(name for by_name in values for name in by_name or ()):
        entries = [(by_name or {}).get(name) for by_name in values]
        shapes = {entry.shape for entry in entries if entry is not None}
        if len(shapes) == 1:
            gap = np.full(shapes.pop(), np.nan)
            found[name] = np.array([gap if entry is None else entry for entry in entries])
        else:  # its shape follows the number of scenarios
            found[name] = np.fromiter(entries, dtype=object, count=len(entries))
    return found
