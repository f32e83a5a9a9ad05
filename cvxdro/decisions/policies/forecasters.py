"""Make any scikit-learn regressor fit for our use: seeded, and taking any shape of table."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from cvxdro.errors import ModelError, shorten
from cvxdro.inputs import Array, frames

FROZEN = "FrozenEstimator"  # older versions of scikit-learn have no such class
WRAPS = ("regressor", "estimator")


class EachColumn:
    """One copy of a regressor for each column of the outcomes."""

    def __init__(self, estimators: list[Any]) -> None:
        self.estimators_ = estimators

    def predict(self, features: Any) -> Array:
        return np.column_stack([each.predict(features) for each in self.estimators_])


def seeded_clone(forecaster: Any, seed: int) -> Any:
    """Return an unfitted copy whose open seeds are set, so that every run gives the same."""
    base = sklearn().base
    if not hasattr(forecaster, "get_params") or base.is_classifier(forecaster):
        raise ModelError(
            f"forecaster must be a scikit-learn regressor, got {shorten(repr(forecaster), 60)}."
        )
    learner = copy.deepcopy(base.clone(forecaster))  # a frozen estimator clones to itself
    for part in _parts(learner):
        if getattr(part, "random_state", seed) is None:
            part.random_state = seed
    return learner


@contextmanager
def _shared_generator_at(seed: int) -> Iterator[None]:
    """Seed NumPy's own generator for a while. A step that has no seed of its own draws from it."""
    before = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(before)  # noqa: NPY002


def fitted(learner: Any, features: Any, outcomes: Array, seed: int) -> Any:
    """Return a fitted copy that forecasts every column of the outcomes."""
    width = outcomes.shape[1]
    if width > 1 and not (is_frozen(learner) or _takes_several_targets(learner)):
        return EachColumn(
            [fitted(learner, features, column[:, None], seed) for column in outcomes.T]
        )
    tags = filter(None, map(_tags, _layers(learner, -1)))
    takes_a_list = width == 1 and all(each.target_tags.single_output for each in tags)
    targets = outcomes[:, 0] if takes_a_list else outcomes
    with _shared_generator_at(seed):
        found = sklearn().base.clone(learner).fit(features, targets)
    if is_frozen(learner) and np.size(found.predict(frames.take_rows(features, [0]))) != width:
        raise ModelError(
            f"The model reads {width} column(s), and the frozen forecaster gives another number of "
            "them. Fit it on those columns, in the table's order, or pass it unfrozen."
        )
    return found


def is_frozen(learner: Any) -> bool:
    """Return whether a learner keeps the fit that it came with, whatever rows it is given."""
    return any(type(each).__name__ == FROZEN for each in _layers(learner, -1))


def as_it_takes(learner: Any, features: Any) -> Any:
    """Return a single feature as a table of one column, unless the learner starts from a list."""
    if len(features.shape) > 1:
        return features
    *_, first = _layers(learner, 0)
    tags, function = _tags(first), getattr(first, "func", None)
    if (function and not isinstance(function, np.ufunc)) or (
        tags and not tags.input_tags.two_d_array
    ):
        return features  # the user's own function, or a step that reads text
    return features.to_frame() if frames.library_of(features) else features[:, None]


def _layers(learner: Any, end: int) -> Iterator[Any]:
    """Yield a learner and each that it wraps. Of a pipeline that is the step at this `end`."""
    while learner is not None:
        yield learner
        if isinstance(learner, sklearn().pipeline.Pipeline):
            learner = [step for _, step in learner.steps if step not in (None, "passthrough")][end]
        else:
            inner = vars(learner)
            default = sklearn().linear_model.LinearRegression() if "regressor" in inner else None
            learner = next((inner[k] for k in WRAPS if inner.get(k) is not None), default)


def last_step(learner: Any, features: Any) -> tuple[Any, Any]:
    """Return the learner at the end of pipelines and searches, and the features that it sees."""
    if type(learner).__name__ == FROZEN:
        return last_step(learner.estimator, features)
    if hasattr(learner, "best_estimator_"):
        return last_step(learner.best_estimator_, features)
    if hasattr(learner, "regressor_"):
        return last_step(learner.regressor_, features)
    if not isinstance(learner, sklearn().pipeline.Pipeline):
        return learner, features
    seen = learner[:-1].transform(features) if len(learner) > 1 else features
    return last_step(learner[-1], seen)


def _parts(value: Any) -> Iterator[Any]:
    """Yield an estimator and all that it holds: steps, splitters and a search's candidates."""
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _parts(each)
    elif not isinstance(value, type):
        yield value
        if hasattr(value, "get_params"):
            yield from _parts(value.get_params(deep=False))


def _tags(part: Any) -> Any:
    return sklearn().utils.get_tags(part) if hasattr(part, "__sklearn_tags__") else None


def _takes_several_targets(learner: Any) -> bool:
    """A pipeline's tag speaks of its last step alone, and earlier ones may take one target."""
    if isinstance(learner, sklearn().pipeline.Pipeline):
        supervised = any(map(_may_read_targets, _parts(learner.steps[:-1])))
        return not supervised and _takes_several_targets(learner[-1])
    if (inner := getattr(learner, "regressor", None)) is not None:
        return _takes_several_targets(inner)
    tags = _tags(learner)
    return bool(tags and tags.target_tags.multi_output)


def _may_read_targets(part: Any) -> bool:
    selects_features = hasattr(part, "get_support")  # their tags do not always say so
    return selects_features or bool((tags := _tags(part)) and tags.target_tags.required)


@cache
def not_fitted_error() -> type[ModelError]:
    """Return an error that is ours, and also scikit-learn's where that is installed."""
    try:
        from sklearn.exceptions import NotFittedError
    except ImportError:
        return ModelError
    plain = {"__reduce__": lambda self: (NotFittedError, self.args)}
    return type("NotFittedError", (ModelError, NotFittedError), plain)


def sklearn() -> ModuleType:
    try:
        import sklearn.linear_model
        import sklearn.model_selection
        import sklearn.pipeline
    except ImportError as error:
        raise ImportError(
            "A forecaster needs scikit-learn, which the extra cvxdro[forecast] installs: "
            'pip install ".[forecast]" in the checkout.'
        ) from error
    return sklearn
