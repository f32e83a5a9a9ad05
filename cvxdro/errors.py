"""The errors and warnings that cvxdro raises."""

import sys
import warnings
from types import FrameType

from cvxpy import SolverError


class DataError(ValueError):
    """The samples, or an argument that describes them, cannot be used.

    See Also
    --------
    EmptyAmbiguityError : The data contradict the assumptions.

    Examples
    --------
    >>> import cvxdro as dro
    >>> try:
    ...     dro.EmpiricalAmbiguity([1.0, float("nan")])
    ... except dro.DataError:
    ...     print("refused")
    refused
    """


class EmptyAmbiguityError(DataError):
    """No distribution fits the data and the stated assumptions.

    See Also
    --------
    DataError : Its base class.

    Examples
    --------
    >>> import cvxdro as dro
    >>> try:
    ...     dro.MomentAmbiguity(mean=5, covariance=1, support=(0, 4))
    ... except dro.EmptyAmbiguityError:
    ...     print("nothing fits")
    nothing fits
    """


class ModelError(ValueError):
    """The model is malformed, or the chosen method cannot solve it.

    See Also
    --------
    DataError : The fault is in the samples or an argument.

    Examples
    --------
    >>> import cvxdro as dro
    >>> pair = dro.RandomVariable(dro.EmpiricalAmbiguity([[1, 2], [3, 4]]))
    >>> try:
    ...     dro.max_expectation(pair)  # a cost must be one number
    ... except dro.ModelError:
    ...     print("refused")
    refused
    """


class MethodError(ModelError, SolverError):
    """A user's own method failed. A study takes that as it takes any solver's failure."""


class CvxdroWarning(UserWarning):
    """The result stands, but is slow to get, uninformative or less accurate than asked.

    See Also
    --------
    ModelError : Raised when no result can be given.

    Examples
    --------
    >>> import warnings, cvxdro as dro
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", dro.CvxdroWarning)  # stop at any doubt
    ...     dro.EmpiricalAmbiguity([1, 2]).guarantee
    'none'
    """


class DependenceWarning(CvxdroWarning):
    """The samples are not independent, which a set's guarantee needs and a backtest does not."""


def warn(message: str, category: type[Warning] = CvxdroWarning) -> None:
    """Warn from the caller's own line, however deep in the package the cause is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("cvxdro", "cvxpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def shorten(value: object, width: int = 120) -> str:
    """Return one line of text for a message, whatever the size of the value."""
    text = " ".join(str(value).split())
    return text if len(text) <= width else f"{text[: width - 25]} ... {text[-20:]}"


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
