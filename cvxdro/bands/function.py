"""A band given by the user's own functions."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro.bands.base import Band
from cvxdro.bands.cells import between
from cvxdro.bands.survey import Survey, survey
from cvxdro.errors import DataError, shorten
from cvxdro.inputs import Array, Support, as_alpha, as_floats, as_support
from cvxdro.inputs.columns import in_row_order


class FunctionBand(Band):
    """The densities between two functions of your own. It has a guarantee if you state one.

    Parameters
    ----------
    lower, upper : callable
        Each maps points of shape (S,) or (S, m) to S densities, or to one for all.
    support : (low, high)
        Numbers, or arrays with one entry for each dimension.
    alpha : float, optional
        The chance that the band misses the true density anywhere, on your word. A certificate
        lists that as an assumption. The level of a pointwise interval is not that chance.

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
        alpha: float | None = None,
    ) -> None:
        self._functions = {"lower": lower, "upper": upper}
        for name, function in self._functions.items():
            if not callable(function):
                raise DataError(
                    f"{name} must be a function of the points, got {shorten(repr(function))}. "
                    "For a constant write lambda points: 0.5."
                )
        self.support = as_support(support)
        if alpha is not None:
            self.alpha, self.guarantee = as_alpha(alpha), "finite-sample"
            self.assumptions = (
                f"your band holds the true density at all points at once with probability "
                f"{1 - self.alpha:.6g}, as you stated"
            )

    @classmethod
    def from_table(
        cls, points: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, alpha: float | None = None
    ) -> "FunctionBand":
        """Return the band that runs in straight lines between the rows of a table.

        The `points` must rise, and their range is the support. Where a line is negative, the limit
        is 0. `alpha` is as for the class.
        """
        return _TableBand(_as_table(points, lower, upper), alpha)

    def cell_masses(self, edges: Array) -> tuple[Array, Array]:
        """A certificate rests on these, so a band with a level is not read at the centres alone."""
        return super().cell_masses(edges) if self.alpha is None else self._closely.masses(edges)

    @cached_property
    def _closely(self) -> Survey:
        return self._survey or survey(self._bounds, self.support)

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


class _TableBand(FunctionBand):
    def __init__(self, table: list[Array], alpha: float | None) -> None:
        points, lower, upper = table
        lines = (partial(_line_through, points, heights) for heights in (lower, upper))
        super().__init__(*lines, support=(points[0], points[-1]), alpha=alpha)
        self._kinks = np.unique(np.r_[points, _zeros(points, lower), _zeros(points, upper)])

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        lower, upper = self._call("lower", points), self._call("upper", points)
        return np.minimum(lower, upper), upper  # where the lines touch, rounding may cross them

    def cell_masses(self, edges: Array) -> tuple[Array, Array]:
        """Return the exact areas. Between two kinks, that is a width times the middle height."""
        cuts = np.union1d(edges, self._kinks[(self._kinks > edges[0]) & (self._kinks < edges[-1])])
        cell, middles = np.searchsorted(edges, cuts[:-1], side="right") - 1, between(cuts).points
        lower, upper = (
            np.bincount(cell, np.diff(cuts) * side, len(edges) - 1)
            for side in self._bounds(middles)
        )
        return lower, upper


def _line_through(points: Array, heights: Array, at: Array) -> Array:
    return np.maximum(np.interp(at, points, heights), 0.0)


def _zeros(points: Array, heights: Array) -> Array:
    """Return where the line through a table's rows crosses zero."""
    k = np.flatnonzero(np.sign(heights[:-1]) * np.sign(heights[1:]) < 0)
    return points[k] + np.diff(points)[k] * heights[k] / (heights[k] - heights[k + 1])


def _as_table(points: Any, lower: Any, upper: Any) -> list[Array]:
    given = {"points": points, "lower": lower, "upper": upper}
    given = {name: in_row_order(column, points, name) for name, column in given.items()}
    table = [as_floats(column, name) for name, column in given.items()]
    points, lower, upper = table = [k[:, 0] if k.shape[1:] == (1,) else k for k in table]
    if points.ndim != 1 or len(points) < 2 or not points.shape == lower.shape == upper.shape:
        raise DataError(
            "points, lower and upper must be three columns of one length, with at least two rows; "
            f"got the shapes {', '.join(str(each.shape) for each in table)}."
        )
    for row in np.flatnonzero(np.diff(points) <= 0) + 1:
        raise DataError(
            f"points must rise, but row {row} has {points[row]:g} after {points[row - 1]:g}. Sort "
            "the table by its points, and give each one row."
        )
    for row in np.flatnonzero(lower > upper):
        raise DataError(
            f"The limits cross: at {points[row]:g}, in row {row}, lower is {lower[row]:g} and "
            f"upper is {upper[row]:g}. Check the order of the columns."
        )
    return table
