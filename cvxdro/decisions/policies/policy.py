"""A rule from today's features to a decision."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.ambiguity.coverage import ON_SCENARIOS
from cvxdro.cvxpy_internals import KeepsIds
from cvxdro.decisions.policies.choice import Choice, stacked
from cvxdro.decisions.policies.scenarios import Neighbors, Residuals, Scenarios, systematic_sample
from cvxdro.errors import DataError, DependenceWarning, ModelError, shorten
from cvxdro.inputs import Array, columns, frames
from cvxdro.inputs.features import like_fitted, paired, require_time_order, row_of
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.guarantee import void_guarantees
from cvxdro.solvers.dispatch import solved_problem

MAKERS = {"residuals": Residuals, "neighbors": Neighbors}
DEFAULT_SCENARIOS = 200  # that stand for rows of unequal weights
PARAMETERS = ("model", "forecaster", "scenarios", "n_scenarios", "window", "support", "seed")


class Policy(KeepsIds):
    """Decides from today's features: a forecaster makes scenarios, and `model` is solved on them.

    It is a scikit-learn estimator, so `clone` and `GridSearchCV` take it. Scenarios are no
    independent draws, so a set on them guarantees nothing. `backtest` gives a bound.

    Parameters
    ----------
    model : callable
        `model(rows)` returns a problem, solved or not, or a `Regret`. If it has a parameter
        `today`, that gets the row of the features.
    forecaster : scikit-learn regressor or pipeline, optional
        It is cloned, never changed. Without one, the scenarios are the past rows.
    scenarios : {"residuals", "neighbors"}
        Today's forecast plus each past error; or the past rows that a tree, a forest or nearest
        neighbours put with today.
    n_scenarios : int, optional
        By default all, or 200 that stand for rows of unequal weights.
    window : int, optional
        Use only this many of the latest rows.
    support : (low, high), optional
        Scenarios are clipped to it.
    seed : int
        For the folds, the sampling, and any `random_state` that the forecaster leaves open.

    Examples
    --------
    >>> from cvxdro import EmpiricalAmbiguity, RandomVariable, max_expectation
    >>> def median(rows):
    ...     miss = RandomVariable(EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(max_expectation(cp.abs(miss))))
    >>> problem = Policy(median, window=3).fit(None, [50, 1, 2, 6]).decide()
    >>> round(float(problem.var_dict["x"].value), 4)
    2.0
    """

    def __init__(
        self,
        model: Callable[..., Any],
        forecaster: Any = None,
        *,
        scenarios: str = "residuals",
        n_scenarios: int | None = None,
        window: int | None = None,
        support: Any = None,
        seed: int = 0,
    ) -> None:
        self.model, self.forecaster, self.scenarios = model, forecaster, scenarios
        self.n_scenarios, self.window, self.support, self.seed = n_scenarios, window, support, seed
        self._check_parameters()

    def _check_parameters(self) -> None:
        if not callable(self.model):
            raise ModelError(
                f"model must be a function of the rows, got {shorten(repr(self.model), 60)}."
            )
        inputs.as_choice(self.scenarios, "scenarios", MAKERS)
        inputs.as_seed(self.seed)
        for name in ("n_scenarios", "window"):
            if not inputs.is_unlimited(getattr(self, name)):
                inputs.as_count(getattr(self, name), name)

    def fit(self, features: Any, outcomes: Any) -> "Policy":
        """Learn from past rows, and return the policy. `features` may be None."""
        self._check_parameters()
        table = GivenRows(outcomes, "outcomes", at_least=1)
        past = table.original if frames.library_of(table.original) else table.native
        features, kept = paired(features, past), np.arange(len(table))
        if features is None and self.forecaster is not None:
            raise DataError("A forecaster needs features, and they are None. Pass a row for each.")
        if not inputs.is_unlimited(self.window):
            require_time_order(past, "outcomes")
            require_time_order(features, "features")
            kept = kept[-int(self.window or 0) :]
        self._past = GivenRows(frames.take_rows(past, kept), "outcomes", at_least=1)
        features = None if features is None else frames.take_rows(features, kept)
        self._no_features = None if features is None else frames.take_rows(features, [])

        # A column with text or gaps cannot be forecast, and the model may not need it.
        whole = [k for k, own in self._past.numeric_columns.items() if np.isfinite(own).all()]
        self._places = whole or list(range(table.width))
        self._numbers = self._past.numbers(self._places)
        self._box = self._clipping_box()
        self._maker: Any = None
        if self.forecaster is not None:
            maker = MAKERS[self.scenarios]
            self._maker = maker(self.forecaster, features, self._numbers, self.seed)
        self.forecaster_ = self._maker and self._maker.fitted
        return self

    def _clipping_box(self) -> Array:
        """Return both ends for each column of numbers. A support with names may leave some out."""
        box = np.repeat([[-np.inf], [np.inf]], len(self._places), axis=1)
        if self.support is None:
            return box
        names = self._past.names and tuple(self._past.names[place] for place in self._places)
        given = self.support if isinstance(self.support, Mapping) and names else None
        chosen = [columns.position_of(name, names, "outcomes") for name in given or ()]
        chosen = chosen or list(range(len(self._places)))
        shape = self._past.native.shape[1:]
        ends = inputs.as_support(
            self.support,
            None,
            names and tuple(names[k] for k in chosen),
            allow_infinite=True,
            width=len(chosen),
            matrix=shape if len(shape) == 2 else None,
        )
        box[:, chosen] = np.reshape(ends, (2, -1))
        return box

    def rows_for(self, features: Any = None) -> Any:
        """Return equally likely outcomes for one row of features, typed and named as fitted."""
        return self._rows(next(self._scenarios(self._one_row(features))))[0]

    def decide(self, features: Any = None) -> cp.Problem:
        """Return the solved problem for one row of features."""
        return next(self.decisions(self._one_row(features)))().problem

    def predict(self, features: Any) -> dict[str, Array]:
        """Return each variable's values by name, with one entry for each row of the features."""
        features = self._checked(features)
        count = 1 if features is None else features.shape[0]
        values = [decide().values() for decide in self.decisions(features)]
        return stacked(values if self.reads_features else values * count)

    def score(self, features: Any, outcomes: Any) -> float:
        """Return minus the mean cost of the decisions for these rows. Higher is better."""
        table = GivenRows(outcomes, "outcomes", at_least=1)
        features = self._checked(paired(features, table.original))
        if frames.is_frame(table.native) and frames.is_frame(self._past.native):
            table = GivenRows(
                columns.selected(table.native, self._past.names, "outcomes"), at_least=1
            )
        if table.width != self._past.width:
            raise DataError(
                f"outcomes has {table.width} column(s); the policy was fitted on "
                f"{self._past.width}."
            )
        costs = []
        for row, decide in enumerate(self.decisions(features)):
            rows = [row] if self.reads_features else range(len(table))
            choice, came = decide(), GivenRows(table.take(rows), "outcomes", at_least=1)
            costs.append(choice.decision.row_losses(choice.rows(came)))
        return -float(np.mean(costs))

    @property
    def reads_features(self) -> bool:
        """Whether the decision can differ from one row of features to the next."""
        return self.forecaster is not None or self._takes_today

    @property
    def _takes_today(self) -> bool:
        return "today" in inspect.signature(self.model).parameters

    def decisions(self, features: Any) -> Iterator[Callable[[], Choice]]:
        """Yield a function that solves for each row of features, or just one if none are read."""
        for row, scenarios in enumerate(self._scenarios(features)):
            given = self._takes_today and features is not None
            today = {"today": row_of(features, row)} if given else {}
            yield lambda scenarios=scenarios, today=today: self._solved(scenarios, today)  # type: ignore[misc]

    def _solved(self, scenarios: Scenarios, today: dict[str, Any]) -> Choice:
        rows, observed = self._rows(scenarios)
        given = GivenRows(frames.take_rows(rows, range(len(rows))), at_least=1)
        with warnings.catch_warnings():
            if not observed:  # there is no guarantee left for a dependence to void
                warnings.simplefilter("ignore", DependenceWarning)
            problem = solved_problem(partial(self.model, rows, **today))
        if not observed:
            void_guarantees(problem, ON_SCENARIOS)
        return Choice(problem, given, partial(self.model, **today))

    def _scenarios(self, features: Any) -> Iterator[Scenarios]:
        if self._maker is not None:
            return self._maker(features)
        count = features.shape[0] if self.reads_features and features is not None else 1
        return iter([Scenarios(None, None)] * count)

    def _rows(self, scenarios: Scenarios) -> tuple[Any, bool]:
        """Return equally likely rows, and whether they are just the past ones."""
        numbers = self._numbers if scenarios.outcomes is None else scenarios.outcomes
        weights = np.ones(len(numbers)) if scenarios.weights is None else scenarios.weights
        chosen, count = np.flatnonzero(weights), self.n_scenarios
        if inputs.is_unlimited(count):
            count = None if np.allclose(weights[chosen], weights.max()) else DEFAULT_SCENARIOS
        if count is not None:
            sizes = (numbers / np.where(np.ptp(numbers, axis=0) > 0, numbers.std(axis=0), 1)).sum(1)
            chosen = systematic_sample(weights, np.argsort(sizes), count, self.seed)
        clipped, past = np.clip(numbers[chosen], *self._box), self._past
        if scenarios.outcomes is None and np.array_equal(clipped, numbers[chosen]):
            return frames.take_rows(past.original, chosen), self._maker is None and count is None
        table = np.full((len(chosen), past.width), np.nan)
        table[:, self._places] = clipped
        return frames.like(past.original, table.reshape(-1, *past.native.shape[1:])), False

    def _checked(self, features: Any) -> Any:
        if not self.__sklearn_is_fitted__():
            raise ModelError("The policy has not been fitted. Call fit(features, outcomes) first.")
        if features is None and self.forecaster is not None:
            raise DataError("The policy has a forecaster, so it needs today's features.")
        return like_fitted(features, self._no_features)

    def _one_row(self, features: Any) -> Any:
        features = self._checked(features)
        if features is not None and features.shape[0] != 1:
            raise DataError(
                f"features has {features.shape[0]:,} rows, and one decision takes one. For "
                "several, use predict."
            )
        return features

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments by name, and if `deep` the forecaster's as `forecaster__name`."""
        found = {name: getattr(self, name) for name in PARAMETERS}
        if deep and self.forecaster is not None:
            found |= {f"forecaster__{k}": v for k, v in self.forecaster.get_params().items()}
        return found

    def set_params(self, **parameters: Any) -> "Policy":
        """Change arguments, and return the policy, which must then be fitted again."""
        nested = {}
        for name, value in parameters.items():
            if name in PARAMETERS:
                setattr(self, name, value)
            elif name.startswith("forecaster__"):
                nested[name.removeprefix("forecaster__")] = value
            else:
                raise DataError(f"Policy has no parameter {name!r}; it has {list(PARAMETERS)}.")
        if nested:
            from sklearn.base import clone

            self.forecaster = clone(self.forecaster).set_params(**nested)
        vars(self).pop("forecaster_", None)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "forecaster_")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=True))

    def __repr__(self) -> str:
        fields = [getattr(self.model, "__name__", shorten(repr(self.model), 60))]
        if self.forecaster is not None:
            fields += [shorten(repr(self.forecaster), 60), f"scenarios={self.scenarios!r}"]
        return f"Policy({', '.join(fields)})"
