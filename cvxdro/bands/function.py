"""A band given by the user's own functions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cvxdro.bands.base import Band
from cvxdro.errors import DataError, shorten
from cvxdro.inputs import Array, Support, as_floats, as_support


class FunctionBand(Band):
    """The densities between two functions of your own. It carries no statistical guarantee.

    Parameters
    ----------
    lower, upper : callable
        Each maps points of shape (S,) or (S, m) to S densities, or to one for all.
    support : (low, high)
        Numbers, or arrays with one entry for each dimension.

    See Also
    --------
    ConfidenceBandAmbiguity : Turns a band into a set.

    Examples
    --------
    >>> import cvxdro as dro
    >>> dro.FunctionBand(lambda t: 0.5, lambda t: 1 + t, support=(0, 1)).bounds([0.25])
    (array([0.5]), array([1.25]))
    """

    guarantee = "none"
    assumptions = "the true density lies between your two functions"

    def __init__(
        self,
        lower: Callable[[Array], ArrayLike],
        upper: Callable[[Array], ArrayLike],
        *,
        support: Support,
    ) -> None:
        self._functions = {"lower": lower, "upper": upper}
        for name, function in self._functions.items():
            if not callable(function):
                raise DataError(
                    f"{name} must be a function of the points, got {shorten(repr(function))}. "
                    "For a constant write lambda points: 0.5."
                )
        self.support = as_support(support)

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        lower, upper = self._call("lower", points), self._call("upper", points)
        bad = np.flatnonzero((lower < 0) | (lower > upper))
        if bad.size:
            raise DataError(
                f"The band needs 0 <= lower <= upper, which fails at {bad.size} point(s); at "
                f"{shorten(points[bad[0]])} lower is {lower[bad[0]]:g} and upper is "
                f"{upper[bad[0]]:g}. Clip them with np.maximum."
            )
        return lower, upper

    def _call(self, name: str, points: Array) -> Array:
        result = self._functions[name](points.copy())
        values = as_floats(result, f"{name}(points)", allow_infinite=name == "upper")
        if values.shape not in ((), (len(points),), (len(points), 1)):
            raise DataError(
                f"{name} must return one density for each of the {len(points)} points, "
                f"but returned shape {values.shape}."
            )
        return np.broadcast_to(values.ravel(), (len(points),))
