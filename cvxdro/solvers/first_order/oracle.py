"""A model as a solver of one's own sees it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.cvxpy_internals import atom_domain
from cvxdro.errors import DataError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.solvers.first_order.setting import Setting
from cvxdro.solvers.first_order.subgradients import NO_BOUND_ON_U, Subgradients, has_no_bound_on_u
from cvxdro.tolerances import NUDGE


class NotFinite(DataError):
    """A step has overflowed, or has met an infinite slope."""


class Oracle:
    """What a function that stands as a method is given. It returns the decision x.

    x is one flat array: the problem's variables in turn, each with its entries row by row. The
    *loss* is the objective, with its sign turned for `Maximize`, so a method always minimises.

    Parameters
    ----------
    setting, record, subgradients
        The solve that makes the oracle gives these. You never make one yourself.

    Attributes
    ----------
    start : array
        A feasible x. With `warm_start=True` it is the one nearest the variables' values.

    See Also
    --------
    solve : Takes such a function as its `method`.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def descent(oracle):
    ...     x = oracle.start
    ...     while not oracle.record(x):
    ...         x = oracle.project(x - 0.25 * oracle(x)[1])
    ...     return x
    >>> miss = dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6])) - cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.square(miss))))
    >>> round(dro.solve(problem, descent, max_iters=50).value, 4)
    4.6667
    """

    def __init__(
        self,
        setting: Setting,
        record: Callable[[Array], bool] = lambda x: False,
        subgradients: Subgradients | None = None,
    ) -> None:
        self._exact, self._start, self._project = setting.exact, setting.start.x, setting.project
        self._record = record
        if subgradients is not None:
            self._subgradients = subgradients

    @cached_property
    def _subgradients(self) -> Subgradients:
        if has_no_bound_on_u(self._exact.model):
            warn(f"{NO_BOUND_ON_U}, or take exact subgradients from oracle(x).")
        return Subgradients(self._exact, self._start)

    @property
    def start(self) -> Array:
        return self._start.copy()

    def __call__(self, x: ArrayLike) -> tuple[float, Array]:
        """Return the loss at x and a subgradient, exact on the sets' points.

        x may break the constraints. Outside an atom's domain the loss is inf, and the subgradient
        is nan.
        """
        values, slopes = self._exact.functions(self._flat(x))
        return float(values[0]), slopes[0]

    def constraints(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return the excess of each constraint with a worst case in it, and a subgradient in a row.

        Such a constraint holds where its excess is at most 0. `project` sees to all the others,
        and to the chance constraints.
        """
        values, slopes = self._exact.functions(self._flat(x))
        return values[1:], slopes[1:]

    def multipliers(self, x: ArrayLike) -> Array:
        """Return the best multipliers at x: a λ for each random variable of each term in turn,
        and then a threshold β for each of those that is under a CVaR.
        """
        return self._subgradients.best_multipliers(self._flat(x))

    def sample(
        self, x: ArrayLike, multipliers: Any, rng: np.random.Generator, size: int
    ) -> tuple[Array, Any]:
        """Return Algorithm 3's (g_x, g_λ) for the loss, from `size` independent points.

        `multipliers` is an array like that of `multipliers(x)`, or one number for them all. A set
        that is no band has no λ: its points come from its worst case at x, and its g_λ is 0.
        """
        count, given = len(self._subgradients.term_of_multipliers), np.asarray(multipliers, float)
        if given.shape not in ((), (count,)):
            raise DataError(
                f"multipliers must be a number, or {count} of them as from oracle.multipliers(x); "
                f"got the shape {given.shape}."
            )
        if not isinstance(rng, np.random.Generator):
            raise DataError(f"rng must come from np.random.default_rng, got {shorten(rng, 60)}.")
        size = size if type(size) is int and size > 0 else inputs.as_count(size, "size")
        with np.errstate(all="ignore"):
            each = given if given.ndim else np.full(count, given)
            g_x, g_lam = self._subgradients(self._flat(x), each, rng, size)
        return g_x, float(g_lam[0]) if count == 1 and not given.ndim else g_lam

    def project(self, x: ArrayLike) -> Array:
        """Return the nearest point that meets the constraints with no worst case in them.

        On the edge of an atom's domain a cost or its slope is infinite. So if the model has such an
        atom, a point that had to move goes a millionth of the way on, towards `start`.
        """
        point = self._flat(x)
        if not np.isfinite(point).all():
            raise NotFinite(f"Only a finite x can be projected, got {shorten(point, 60)}.")
        nearest = self._project(point)
        if self._has_a_domain and (nearest != point).any():
            return nearest + NUDGE * (self._start - nearest)
        return nearest

    @cached_property
    def _has_a_domain(self) -> bool:
        model = self._exact.model
        roots = [self._exact.loss, *self._exact.excesses, *(part.cost for part in model.parts)]
        return any(row.variables() for node in trees.walk(roots) for row in atom_domain(node))

    def unpack(self, x: ArrayLike) -> dict[cp.Variable, Array]:
        """Return each variable's value, in its own shape."""
        return self._exact.evaluator.layout.values(self._flat(x).copy())

    def record(self, x: ArrayLike, state: Any = None) -> bool:
        """Add a row to the history, off the clock, and return whether it is time to stop.

        That is so once `time_limit` has passed, or after `max_iters` rows. The value of an x that
        breaks a constraint is infinite. `state` is ignored: some of SciPy's callbacks pass one.
        """
        return self._record(self._flat(x).copy())

    def _flat(self, x: ArrayLike) -> Array:
        point = np.asarray(x, dtype=float)
        if point.shape == self._start.shape:
            return point
        if point.shape == () and len(self._start) == 1:
            return point[None]
        raise DataError(
            f"x must be one flat array of {len(self._start)} numbers, like oracle.start; got the "
            f"shape {point.shape}."
        )
