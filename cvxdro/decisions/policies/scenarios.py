"""Turn past rows and today's features into weighted outcomes. The learning is scikit-learn's."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.inputs import Array

FOLDS = 5


class Scenarios(NamedTuple):
    """One outcome for each past row, and how likely it is today."""

    outcomes: Array | None  # None for the past rows as they are
    weights: Array | None  # None if they are equal


class Residuals:
    """Today's forecast plus each past error. A row's errors stay together across the columns.

    The errors come from folds that the forecaster had not seen, or a flexible one would seem sure.
    See Kannan, Bayraksan and Luedtke, arXiv:2012.01088.
    """

    def __init__(self, forecaster: Any, features: Any, outcomes: Array, seed: int) -> None:
        sklearn, learner = _sklearn(), _seeded_clone(forecaster, seed)
        if len(outcomes) < 2:
            raise DataError("Residuals need at least 2 past rows: one to fit on, one to test on.")
        if outcomes.shape[1] > 1 and not sklearn.utils.get_tags(learner).target_tags.multi_output:
            learner = sklearn.multioutput.MultiOutputRegressor(learner)
        folds = sklearn.model_selection.KFold(
            min(FOLDS, len(outcomes)), shuffle=True, random_state=seed
        )
        targets = _targets(outcomes)
        unseen = sklearn.model_selection.cross_val_predict(learner, features, targets, cv=folds)
        self._errors = outcomes - np.reshape(unseen, outcomes.shape)
        self.fitted = learner.fit(features, targets)

    def __call__(self, features: Any) -> Iterator[Scenarios]:
        forecasts = np.reshape(self.fitted.predict(features), (features.shape[0], -1))
        return (Scenarios(forecast + self._errors, None) for forecast in forecasts)


class Neighbors:
    """Past rows, weighted by how often they share a leaf with today, or are among its nearest.

    See Bertsimas and Kallus, arXiv:1402.5481.
    """

    def __init__(self, forecaster: Any, features: Any, outcomes: Array, seed: int) -> None:
        self.fitted = _seeded_clone(forecaster, seed).fit(features, _targets(outcomes))
        self._count = len(outcomes)
        learner, past = _last_step(self.fitted, features)
        if not hasattr(learner, "kneighbors") and not hasattr(learner, "apply"):
            raise ModelError(
                f'scenarios="neighbors" needs a tree, a forest or nearest neighbours, and '
                f'{type(learner).__name__} is none of them. Use scenarios="residuals".'
            )
        self._leaves = _leaves(learner, past) if hasattr(learner, "apply") else None

    def __call__(self, features: Any) -> Iterator[Scenarios]:
        learner, today = _last_step(self.fitted, features)
        if self._leaves is None:
            for nearest in learner.kneighbors(today, return_distance=False):
                yield Scenarios(None, np.bincount(nearest, minlength=self._count) / len(nearest))
        else:
            for leaves in _leaves(learner, today):
                together = self._leaves == leaves
                yield Scenarios(None, (together / np.maximum(together.sum(axis=0), 1)).mean(axis=1))


def systematic_sample(weights: Array, order: Array, count: int, seed: int) -> Array:
    """Return `count` rows, each within one of `count` times its weight.

    They are evenly spaced along `order`, so an order by size keeps the quantiles.
    """
    totals = np.cumsum(weights[order])
    places = (np.arange(count) + np.random.default_rng(seed).random()) / count * totals[-1]
    return np.sort(order[np.searchsorted(totals[:-1], places, side="right")])


def _targets(outcomes: Array) -> Array:
    return outcomes[:, 0] if outcomes.shape[1] == 1 else outcomes


def _leaves(learner: Any, features: Any) -> Array:
    """Return the leaf of each row in each tree."""
    return np.reshape(learner.apply(features), (features.shape[0], -1))


def _last_step(fitted: Any, features: Any) -> tuple[Any, Any]:
    """Return the learner at the end of pipelines and searches, and the features that it sees."""
    if hasattr(fitted, "best_estimator_"):
        return _last_step(fitted.best_estimator_, features)
    if not isinstance(fitted, _sklearn().pipeline.Pipeline):
        return fitted, features
    return _last_step(fitted[-1], fitted[:-1].transform(features) if len(fitted) > 1 else features)


def _seeded_clone(forecaster: Any, seed: int) -> Any:
    """Return an unfitted copy whose open seeds are set, so that every run gives the same."""
    sklearn = _sklearn()
    if not hasattr(forecaster, "get_params") or sklearn.base.is_classifier(forecaster):
        raise ModelError(
            f"forecaster must be a scikit-learn regressor, got {shorten(repr(forecaster), 60)}."
        )
    learner = sklearn.base.clone(forecaster)
    unset = [name for name, value in learner.get_params().items() if value is None]
    return learner.set_params(**{name: seed for name in unset if name.endswith("random_state")})


def _sklearn() -> ModuleType:
    try:
        import sklearn.model_selection
        import sklearn.multioutput
        import sklearn.pipeline
    except ImportError as error:
        raise ImportError(
            "A forecaster needs scikit-learn, which the extra cvxdro[forecast] installs: "
            'pip install ".[forecast]" in the checkout.'
        ) from error
    return sklearn
