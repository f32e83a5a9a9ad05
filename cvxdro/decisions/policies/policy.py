"""A way from what is known this morning to a decision."""

import copy
import inspect
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp

from cvxdro import inputs
from cvxdro.ambiguity.coverage import ON_SCENARIOS
from cvxdro.cvxpy_internals import KeepsIds
from cvxdro.decisions.policies.choice import Choice, stacked
from cvxdro.decisions.policies.forecasters import not_fitted_error
from cvxdro.decisions.policies.past import Past
from cvxdro.decisions.policies.reading import columns_held
from cvxdro.decisions.policies.rules import ruled
from cvxdro.decisions.policies.scenarios import MAKERS
from cvxdro.errors import DataError, DependenceWarning, ModelError, shorten, warn
from cvxdro.evaluation.decision import row_count
from cvxdro.evaluation.rows.shares import pooled_loss, shares_of
from cvxdro.evaluation.rows.tallies import Tallies
from cvxdro.expressions import trees
from cvxdro.inputs import Array, columns, frames
from cvxdro.inputs.features import like_fitted, paired, row_of
from cvxdro.inputs.table import GivenRows, require_one_spelling
from cvxdro.inputs.timeline import Timeline, series_in
from cvxdro.modeling.guarantee import void_guarantees
from cvxdro.modeling.terms import WorstCase
from cvxdro.solvers.dispatch import problem_in, solved_problem

PARAMETERS = (
    *("model", "forecaster", "rule", "scenarios"),
    *("n_scenarios", "window", "support", "seed"),
)


class NoPastError(DataError):
    """A series has no row yet to decide from."""


class Policy(KeepsIds):
    """Decide from today's features: a forecaster makes scenarios, and a model is solved on them.

    It is a scikit-learn estimator, so `clone` and `GridSearchCV` take it. Scenarios are not
    independent draws, so a set that is built on them guarantees nothing. `backtest` gives a bound.

    Parameters
    ----------
    model : callable
        ``model(rows)`` returns a problem, solved or not, or a `Regret`. If it has a parameter
        `today`, that gets today's row of the features. If it has `state`, that gets the state.
    forecaster : scikit-learn regressor or pipeline, optional
        It is cloned, and forecasts only the columns that the model reads. Without one, the
        scenarios are the past rows.
    rule : callable, optional
        A rule of thumb. ``rule(rows)`` gets the past rows and returns values by variable name,
        which the model prices and checks. It may ask for `today` and `state` as the model may.
    scenarios : {"residuals", "scaled", "neighbors"}, default "residuals"
        Today's forecast plus each past error; the same with errors that grow with the forecast;
        or the past rows that a tree, a forest or nearest neighbours put with today.
    n_scenarios : int, optional
        By default all, or 200 for rows of unequal weights, or 500 for the rows of many series.
    window : int, optional
        Use only this many of the latest periods.
    support : (low, high) or dict of such pairs by column, optional
        Scenarios are clipped to it.
    seed : int, default 0
        For the folds, the sampling, and any `random_state` that the forecaster leaves open.

    See Also
    --------
    backtest : Run policies through history, and bound their costs.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> problem = dro.Policy(median, window=3).fit(None, [50, 1, 2, 6]).decide()
    >>> round(float(problem.var_dict["x"].value), 4)
    2.0
    """

    def __init__(
        self,
        model: Callable[..., Any],
        forecaster: Any = None,
        *,
        rule: Callable[..., Any] | None = None,
        scenarios: str = "residuals",
        n_scenarios: int | None = None,
        window: int | None = None,
        support: Any = None,
        seed: int = 0,
    ) -> None:
        self.model, self.forecaster, self.rule, self.scenarios = model, forecaster, rule, scenarios
        self.n_scenarios, self.window, self.support, self.seed = n_scenarios, window, support, seed

    def fit(self, features: Any, outcomes: Any, *, time: Any = None, by: Any = None) -> "Policy":
        """Learn from past rows.

        Parameters
        ----------
        features : array or frame, or None
            What was known before each outcome.
        outcomes : array or frame
            One row for each observation.
        time, by : column or index level, optional
            What holds each row's time, and the name of its series. See `backtest`.

        Returns
        -------
        Policy
            The policy itself.
        """
        window = self._checked_window()
        rows = Timeline.of(features, outcomes, time, by, order_matters=window is not None)
        self._learn(rows.before(len(rows.times.labels), window), None)
        self._by = by
        return self

    def _checked_window(self) -> int | None:
        """Check the parameters, which scikit-learn wants done at a fit, and return the window."""
        for name, function in ("model", self.model), ("rule", self.rule):
            if not callable(function) and (name == "model" or function is not None):
                raise ModelError(
                    f"{name} must be a function of the rows, got {shorten(repr(function), 60)}."
                )
        inputs.as_choice(self.scenarios, "scenarios", MAKERS)
        inputs.as_seed(self.seed)
        if self.scenarios == "scaled" and self.forecaster is None:
            raise ModelError('scenarios="scaled" scales the errors of a forecaster. Pass one.')
        if self.rule is not None and self.forecaster is not None:
            raise ModelError("A rule decides from the past rows, so it takes no forecaster.")
        if not inputs.is_unlimited(self.n_scenarios):
            inputs.as_count(self.n_scenarios, "n_scenarios")
        return None if inputs.is_unlimited(self.window) else inputs.as_count(self.window, "window")

    def _learn(self, rows: Timeline, state: Any) -> "Policy":
        """Fit on rows that are all known. `state` only lets the model be built on them."""
        if rows.features is None and self.forecaster is not None:
            raise DataError("A forecaster needs features, and they are None. Pass a row for each.")
        self._rows, self._pooled, self.forecaster_ = rows, None, None
        if self.forecaster is not None:
            known = _asked(self.model, rows.features_at([len(rows) - 1]), state)
            self._pooled = Past(self, rows, partial(self.model, **known))
            self.forecaster_ = self._pooled.maker.fitted
        if rows.features is not None and len(rows.features.shape) == 2:
            self.n_features_in_ = rows.features.shape[1]
        return self

    def rows_for(self, features: Any = None, *, series: Hashable = None) -> Any:
        """Return the scenarios that the model would get.

        Parameters
        ----------
        features : one row, optional
            Today's features.
        series : label, optional
            Which series, if the policy was fitted with `by`.

        Returns
        -------
        array or frame
            Equally likely outcomes, with the type and the names of those that were fitted on.
        """
        today = self._one_row(features)
        series = self._series(series, today)
        build = partial(self.model, **_asked(self.model, today, None))
        return self._past(series, build).scenarios(today, series)[0]

    def decide(
        self, features: Any = None, *, state: Any = None, series: Hashable = None
    ) -> cp.Problem:
        """Decide one period.

        Parameters
        ----------
        features : one row, optional
            Today's features, as a dict, a series, a list or a table of one row.
        state : object, optional
            The present state, for a model or a rule that asks for it.
        series : label, optional
            Which series, if the policy was fitted with `by`.

        Returns
        -------
        cvxpy.Problem
            Its variables hold the decision, and ``objective.value`` is the cost that it foresees.
        """
        today = self._one_row(features)
        if state is not None and not self._asks_for("state"):
            raise ModelError("A state was given, but the model has no parameter named `state`.")
        if state is not None and self._pooled and self._pooled.read is None:
            self._learn(self._rows, state)  # without a state, the fit could not build the model
        return self._choose(today, state, self._series(series, today)).problem

    def predict(self, features: Any) -> dict[str, Array]:
        """Decide several rows, each on its own.

        Parameters
        ----------
        features : array or frame
            One row for each decision.

        Returns
        -------
        dict
            Each variable's values by name, with one entry for each row.
        """
        given, features = features, self._checked(features)
        count = 1 if features is None else features.shape[0]
        return stacked([each.values() for each in self._choices(features, count, given)])

    def score(self, features: Any, outcomes: Any) -> float:
        """Score the decisions for some rows, as scikit-learn's searches ask.

        Parameters
        ----------
        features, outcomes : arrays or frames
            Rows that the policy was not fitted on.

        Returns
        -------
        float
            Minus the model's own objective over these rows, so higher is better.
        """
        table = GivenRows(outcomes, "outcomes", at_least=1)
        features, past = self._checked(paired(features, table.original)), self._rows.table()
        if frames.is_frame(table.native) and frames.is_frame(past.native):
            table = GivenRows(columns.selected(table.native, past.names, "outcomes"), at_least=1)
        if table.width != past.width:
            raise DataError(
                f"outcomes has {table.width} column(s); the policy was fitted on {past.width}."
            )
        shares = []
        for row, choice in enumerate(self._choices(features, len(table), outcomes)):
            came = choice.rows(GivenRows(table.take([row]), "outcomes", at_least=1))
            shares += shares_of(Tallies(choice.decision, came, row_count(came)))
        if trees.find(WorstCase, *choice.problem.constraints):
            warn(
                "This score is the objective alone, so a setting that breaks the model's "
                "worst-case constraints may look best. Choose one with tune or backtest."
            )
        return -pooled_loss(shares)

    @property
    def reads_features(self) -> bool:
        """Whether the decision can differ from one row of features to the next."""
        return self.forecaster is not None or self._asks_for("today")

    def _asks_for(self, name: str) -> bool:
        functions = (each for each in (self.model, self.rule) if each is not None)
        return any(name in inspect.signature(each).parameters for each in functions)

    def _choices(self, features: Any, count: int, labelled: Any) -> Iterator[Choice]:
        """Yield a decision for each row. A forecaster gets one row at a time, never the next."""
        made: dict[Hashable, Choice] = {}
        named = series_in(self._by, labelled, features) or [None] * count
        for row, series in enumerate(named):
            today = None if features is None else frames.take_rows(features, [row])
            if self.reads_features or series not in made:
                made[series] = self._choose(today, None, self._series(series, None))
            yield made[series]

    def _series(self, series: Hashable, today: Any) -> Hashable:
        """Return the series to decide for, which today's features may name."""
        if series is not None and self._by is None:
            raise DataError(f"series={series!r} needs a policy that was fitted with by=.")
        series = (series_in(self._by, today, None) or [None])[0] if series is None else series
        if series is None and self._by is not None and self._pooled is None:
            raise DataError(f"Pass series=, one of {shorten(self._rows.names, 80)}.")
        if series is not None and series not in self._rows.names:
            require_one_spelling([*self._rows.names, series], "With this series, the policy")
        return series

    def _past(self, series: Hashable, build: Callable[[Any], Any]) -> Past:
        """Return all series' rows for a forecaster, and else the series' own."""
        return self._pooled or Past(self, self._rows_of_series(series), build)

    def _rows_of_series(self, series: Hashable) -> Timeline:
        rows = self._rows
        if series is not None:
            place = rows.names.index(series) if series in rows.names else None
            rows = rows.take([]) if place is None else rows.before(len(rows.times[0]), None, place)
        if not len(rows):
            raise NoPastError(f"The series {series!r} has no past row to decide from.")
        return rows

    def _choose(self, today: Any, state: Any, series: Hashable, past: Past | None = None) -> Choice:
        build = partial(self.model, **_asked(self.model, today, state))
        past = past or self._past(series, build)
        rows, observed = past.scenarios(today, series)
        labels = list(self._rows.labels.values())
        given = GivenRows(frames.copy_of(rows), at_least=1, labels=labels)
        with warnings.catch_warnings():
            if not observed:  # there is no guarantee left for a dependence to void
                warnings.simplefilter("ignore", DependenceWarning)
            if self.rule is None:
                choice = Choice.solved(solved_problem(partial(build, rows)), given, build)
            else:
                seen = frames.copy_of(self._rows_of_series(series).outcomes)
                values = self.rule(seen, **_asked(self.rule, today, state))
                choice = Choice(*ruled(problem_in(build(rows)), values), given, build)
        if observed:
            return choice
        left_out = set(past.candidates) - set(past.places)
        if left_out and (more := left_out & columns_held(choice.decision.model, given)):
            # Which columns a model reads may depend on the day.
            return self._choose(today, state, series, past.also_reading(more))
        void_guarantees(choice.problem, ON_SCENARIOS)
        return choice

    def _checked(self, features: Any) -> Any:
        if not self.__sklearn_is_fitted__():
            raise not_fitted_error()("The policy is not fitted. Call fit(features, outcomes).")
        if features is None and self.forecaster is not None:
            raise DataError("The policy has a forecaster, so it needs today's features.")
        return like_fitted(features, self._rows.features_at([]))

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
        if deep and hasattr(self.forecaster, "get_params"):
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
        fields = [_name(self.model)]
        if self.forecaster is not None:
            fields += [shorten(repr(self.forecaster), 60), f"scenarios={self.scenarios!r}"]
        if self.rule is not None:
            fields += [f"rule={_name(self.rule)}"]
        return f"Policy({', '.join(fields)})"


def _name(function: Any) -> str:
    return getattr(function, "__name__", shorten(repr(function), 60))


def _asked(function: Callable[..., Any], today: Any, state: Any) -> dict[str, Any]:
    """Return those of today's features and the state that a function has a parameter for."""
    wanted, found = inspect.signature(function).parameters, {}
    if "today" in wanted and today is not None:
        found["today"] = row_of(today, 0)
    if "state" in wanted and state is not None:
        found["state"] = copy.deepcopy(state)
    return found
