"""Turn past rows and today's features into weighted outcomes. The learning is scikit-learn's."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cvxdro.decisions.policies import forecasters
from cvxdro.errors import DataError, ModelError
from cvxdro.inputs import Array, frames

FOLDS = 5
LEAST_SIZE = 0.1  # of the errors' mean size, so that no error is divided by almost nothing


class Scenarios(NamedTuple):
    """One outcome for each past row, and how likely it is today."""

    outcomes: Array | None  # None for the past rows as they are
    weights: Array | None  # None if they are equal


class Residuals:
    """Today's forecast plus each past error. A row's errors stay together across the columns.

    The errors come from folds that the forecaster had not seen. On the rows that it was fitted to,
    a flexible forecaster would seem to make no errors.
    See Kannan, Bayraksan and Luedtke, arXiv:2012.01088.
    """

    def __init__(self, learner: Any, features: Any, outcomes: Array, seed: int) -> None:
        if len(outcomes) < 2:
            raise DataError("Residuals need at least 2 past rows: one to fit on, one to test on.")
        self.fitted = forecasters.fitted(learner, features, outcomes, seed)
        self.unseen = _unseen_forecasts(learner, features, outcomes, seed)
        self.usable = np.isfinite(self.unseen).all(axis=1)
        self.errors = outcomes - self.unseen

    def __call__(self, today: Any) -> Scenarios:
        forecast = np.ravel(self.fitted.predict(today))
        return Scenarios(forecast + self.errors_around(forecast), self.usable.astype(float))

    def errors_around(self, forecast: Array) -> Array:
        return self.errors


class Scaled(Residuals):
    """Residuals that grow with the forecast, so that busy days and large series err by more.

    The size of an error is fitted as a line in the forecast. Each error is divided by its own
    size, and multiplied by today's.
    """

    def __init__(self, learner: Any, features: Any, outcomes: Array, seed: int) -> None:
        super().__init__(learner, features, outcomes, seed)
        forecasts, sizes = self.unseen[self.usable], np.abs(self.errors[self.usable])
        self._centre, self._mean_size = forecasts.mean(axis=0), sizes.mean(axis=0)
        lines = zip((forecasts - self._centre).T, (sizes - self._mean_size).T)
        self._slope = np.array([np.linalg.lstsq(x[:, None], y, rcond=None)[0][0] for x, y in lines])
        self._standard = self.errors / self._size(self.unseen)

    def _size(self, forecast: Array) -> Array:
        on_the_line = self._mean_size + self._slope * (forecast - self._centre)
        floored = np.maximum(on_the_line, LEAST_SIZE * self._mean_size)
        return np.where(self._mean_size > 0, floored, 1.0)

    def errors_around(self, forecast: Array) -> Array:
        return self._standard * self._size(forecast)


class Neighbors:
    """Past rows, weighted by how often they share a leaf with today, or are among its nearest.

    See Bertsimas and Kallus, arXiv:1402.5481.
    """

    def __init__(self, learner: Any, features: Any, outcomes: Array, seed: int) -> None:
        self.fitted, self._count = (
            forecasters.fitted(learner, features, outcomes, seed),
            len(outcomes),
        )
        several = isinstance(self.fitted, forecasters.EachColumn)
        self._learners = self.fitted.estimators_ if several else [self.fitted]
        ends = [forecasters.last_step(each, features) for each in self._learners]
        self._leaves = [_leaves(*end) for end in ends]
        self._searches = [last for last, _ in ends]
        if forecasters.is_frozen(learner) and self._leaves[0] is None:
            # Its neighbours are among the rows that it was fitted to, which need not be these.
            self._searches = [
                forecasters.sklearn().base.clone(ends[0][0]).fit(ends[0][1], outcomes)
            ]

    def __call__(self, today: Any) -> Scenarios:
        weights = []
        for each, search, leaves in zip(self._learners, self._searches, self._leaves):
            learner, seen = forecasters.last_step(each, today)
            if leaves is None:
                weights.append(_nearness(search, seen, self._count))
            else:
                together = leaves == _leaves(learner, seen)
                weights.append((together / np.maximum(together.sum(axis=0), 1)).mean(axis=1))
        return Scenarios(None, np.mean(weights, axis=0))


MAKERS = {"residuals": Residuals, "scaled": Scaled, "neighbors": Neighbors}


def systematic_sample(weights: Array, order: Array, count: int, seed: int) -> Array:
    """Return `count` rows, each within one of `count` times its weight.

    They are evenly spaced along `order`, so an order by size keeps the quantiles.
    """
    totals = np.cumsum(weights[order])
    places = (np.arange(count) + np.random.default_rng(seed).random()) / count * totals[-1]
    return np.sort(order[np.searchsorted(totals[:-1], places, side="right")])


def _unseen_forecasts(learner: Any, features: Any, outcomes: Array, seed: int) -> Array:
    """Return each row's forecast from the other folds, or NaN if those cannot give one.

    That happens to a row whose category no other fold has.
    """
    splitter = forecasters.sklearn().model_selection.KFold
    folds = splitter(min(FOLDS, len(outcomes)), shuffle=True, random_state=seed)
    found, fault = np.full(outcomes.shape, np.nan), None
    for train, test in folds.split(outcomes):
        fitted = forecasters.fitted(
            learner, frames.take_rows(features, train), outcomes[train], seed
        )
        try:
            found[test] = np.reshape(
                fitted.predict(frames.take_rows(features, test)), (len(test), -1)
            )
        except ValueError as error:
            fault = error
            for row in test:
                with suppress(ValueError):
                    found[row] = np.ravel(fitted.predict(frames.take_rows(features, [row])))
    if np.isnan(found).any(axis=1).mean() > 1 / 2:
        raise DataError(
            "The forecaster cannot forecast most past rows from the others, so its errors are "
            f"unknown. Give it more rows. {fault or 'It returned NaN.'}"
        )
    return found


def _leaves(learner: Any, features: Any) -> Array | None:
    """Return the leaf of each row in each tree, or None for nearest neighbours."""
    if hasattr(learner, "apply"):
        return np.reshape(learner.apply(features), (features.shape[0], -1))
    if hasattr(learner, "kneighbors") or hasattr(learner, "radius_neighbors"):
        return None
    raise ModelError(
        f'scenarios="neighbors" needs a tree, a forest or nearest neighbours, and '
        f'{type(learner).__name__} is none of them. Use scenarios="residuals".'
    )


def _nearness(learner: Any, today: Any, count: int) -> Array:
    """Return the weight that the learner's own forecast gives to each past row."""
    search = getattr(learner, "kneighbors", None) or learner.radius_neighbors
    distances, rows = (each[0] for each in search(today))
    if not len(rows):
        raise DataError("No past row is within the forecaster's radius of today. Widen it.")
    weights = np.ones(len(rows))
    if callable(learner.weights):
        weights = np.ravel(learner.weights(distances[None]))
    elif learner.weights == "distance":
        weights = 1 / distances if distances.all() else 1.0 * (distances == 0)
    return np.bincount(rows, weights / weights.sum(), minlength=count)
