"""The two public ways to a certificate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.certificates.arguments import by_term, by_variable, supports_by_source
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.held_out import guards
from cvxdro.certificates.held_out.bound import certify_on_rows
from cvxdro.certificates.held_out.rows import checked_rows
from cvxdro.certificates.own_sets import certify_by_sets
from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array, frames
from cvxdro.inputs.table import GivenRows, group_numbers, renumbered
from cvxdro.modeling.model import Model
from cvxdro.modeling.priced.joint import with_joint_rows
from cvxdro.modeling.provenance import required_sources
from cvxdro.solvers.dispatch import solved_problem
from cvxdro.tolerances import FLOAT_NOISE

DEFAULT_ALPHA = 0.1


def certify(
    problem: cp.Problem,
    held_out: Any = None,
    *,
    support: Any = None,
    alpha: float | None = None,
    max_cost: Any = None,
    block: int = 1,
    groups: Any = None,
) -> Certificate:
    """Return a bound on the true objective of the decision that the variables now hold.

    With `held_out`, the decision may come from anywhere: any set, dimension or tuning. Certify one
    decision on those rows; the best of several certificates has no guarantee. Without `held_out`,
    it is what the problem's own sets guarantee, with their grids' error included.

    Parameters
    ----------
    problem : cvxpy.Problem
        A problem with worst-case terms.
    held_out : array or data frame, optional
        Independent rows that the decision has not seen; a dict for several random variables.
    support : (low, high), optional
        By default the one stated on the set. An end may be None. A dict for several variables.
    alpha : float, optional
        The chance that the certificate is false: 0.1 by default. With no `held_out` it is the sum
        of the sets', and a lower one that you ask for is refused.
    max_cost : float, optional
        The most that one outcome can cost, where it cannot be worked out. For a profit it is minus
        the least profit. For several terms, a dict by term or a list in their order.
    block : int
        For rows in time order, the length of the runs that are averaged first. The guarantee is
        then approximate.
    groups : a column's name, or a label for each row, optional
        Rows of one group, such as a customer, may depend on each other. The bound is then on the
        mean over groups of each group's mean cost. The decision must have seen none of the groups.

    Returns
    -------
    Certificate
        The bound, with its assumptions.

    See Also
    --------
    fit_and_certify : Splits the rows for you.
    backtest : For rows in time order.

    References
    ----------
    The bound is Gaffke's (2005); see E. Learned-Miller and P. Thomas, arXiv:1905.06208. Its proof
    is in a preprint by Vlassis and Thomas, arXiv:2607.08415.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> failure = dro.max_expectation(dro.RandomVariable(dro.EmpiricalAmbiguity([0, 1])))
    >>> round(dro.certify(cp.Problem(cp.Minimize(failure)), [0] * 20, support=(0, 1)).value, 4)
    0.1087
    """
    decision, block = _decided(problem), _as_block(block, groups)
    model = decision.model
    asked = None if alpha is None else inputs.as_alpha(alpha)
    if held_out is None:
        if not (
            support is None and inputs.is_unlimited(max_cost) and block == 1 and groups is None
        ):
            raise DataError(
                "support, max_cost, block and groups apply to held_out rows. Pass those too."
            )
        found = certify_by_sets(decision)
        if asked is not None and found.alpha > asked * (1 + FLOAT_NOISE):
            raise DataError(
                f"The problem's sets give alpha={found.alpha:g}, not {asked:g}. Build them with a "
                "lower alpha, or pass held_out."
            )
        return found
    randoms, held_out = _random_variables(model), frames.eager(held_out)
    given = by_variable(held_out, randoms, "held_out", shared=False)
    given = with_joint_rows(given, model.all_terms, "held_out")
    first = given[randoms[0]]
    numbers = None if groups is None else group_numbers(groups, first, len(first))
    rows = checked_rows(
        decision, given, by_variable(support, randoms, "support", shared=True), numbers
    )
    for random, outcomes in rows.rows.items():
        if numbers is not None and len(outcomes) != len(numbers):
            raise DataError("With groups, every random variable needs as many held-out rows.")
        guards.check_rows(outcomes, decision.fitted_rows(random), numbers)
    guards.warn_if_censored(randoms)
    return certify_on_rows(rows, by_term(max_cost, model), asked or DEFAULT_ALPHA, block)


def fit_and_certify(
    model: Callable[[Any], cp.Problem],
    samples: ArrayLike,
    *,
    support: Any = None,
    alpha: float = DEFAULT_ALPHA,
    fit: float = 0.2,
    max_cost: Any = None,
    block: int = 1,
    groups: Any = None,
    seed: int = 0,
) -> Certificate:
    """Find a decision on some of the rows, and certify it on the rest.

    The decision is in the variables of the certificate's `problem`. Refitting it on all the rows
    would void the certificate.

    Parameters
    ----------
    model : callable
        `model(rows)` returns a `cvxpy.Problem`, solved or not. It may tune, and pick columns, but
        its sets must hold the values as they came.
    samples : array of shape (N,) or (N, m)
        Independent observations, one in each row.
    support : (low, high), optional
        For the columns of `samples`, by name or for all that the model uses. By default the one
        stated on each set.
    alpha : float, default 0.1
        The chance that the guarantee fails.
    fit : float
        The share of the rows that the model sees: a random one, or with `block` the first.
    max_cost : float, optional
        The most that one outcome can cost, where it cannot be worked out.
    block : int, default 1
        For rows in time order, the length of the runs that are averaged first.
    groups : column or array, optional
        Rows of one group may depend on each other, and no group is split. See `certify`.
    seed : int, default 0
        Makes the random draws repeatable.

    Returns
    -------
    Certificate
        The bound. Its `problem` holds the decision.

    See Also
    --------
    certify : For rows that you split yourself.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> rows = np.random.default_rng(0).uniform(0, 1, 500)
    >>> print(0.25 < dro.fit_and_certify(median, rows, support=(0, 1)).value < 0.3)
    True
    """
    if not callable(model):
        raise ModelError(f"model must be a function of the rows, got {shorten(repr(model), 60)}.")
    table, alpha, block = GivenRows(samples), inputs.as_alpha(alpha), _as_block(block, groups)
    numbers = group_numbers(groups, table.original, len(table))
    share = inputs.as_fraction(fit, "fit", "To fit on a fifth of the rows write fit=0.2.")
    seen = _rows_to_fit(len(table), numbers, share, None if block > 1 else inputs.as_seed(seed))
    fitted_rows, other_rows = np.flatnonzero(seen), np.flatnonzero(~seen)
    fitted = _decided(solved_problem(partial(model, table.take(fitted_rows))))

    randoms = _random_variables(fitted.model)
    if any(random.ambiguity.data.n_censored for random in randoms):
        raise ModelError(
            "The held-out rows are censored like the rest, and their costs would be too low. Build "
            "the set from all the rows, and use certify(problem) with no held_out."
        )
    sources = required_sources(fitted.model, GivenRows(table.take(fitted_rows), at_least=1), model)
    rows = {}
    for random, places in sources.items():
        every_row = table.numbers(places)
        guards.check_rows(every_row, [], numbers)
        rows[random] = every_row[other_rows]
    times = other_rows if block == 1 and numbers is None else None
    supports = supports_by_source(support, table, sources)
    held_out = checked_rows(fitted, rows, supports, renumbered(numbers, other_rows), times)
    return certify_on_rows(held_out, by_term(max_cost, fitted.model), alpha, block)


def _as_block(block: Any, groups: Any) -> int:
    if inputs.as_count(block, "block") > 1 and groups is not None:
        raise DataError("block and groups are two ways to say which rows depend. Pass one of them.")
    return int(block)


def _rows_to_fit(count: int, groups: Array | None, share: float, seed: int | None) -> Array:
    """Return which rows the model sees. They are a random share, or with no seed the first."""
    groups = np.arange(count) if groups is None else groups
    n = int(groups.max()) + 1
    if n < 2:
        raise DataError("groups has one group, and it takes one to fit on and more to certify on.")
    order = np.arange(n) if seed is None else np.random.default_rng([seed, 4]).permutation(n)
    return order[groups] < np.clip(round(share * n), 1, n - 1)


def _decided(problem: cp.Problem) -> Decision:
    return repairing.required(Decision.of(Model(problem)))


def _random_variables(model: Model) -> list[RandomVariable]:
    if not model.random_variables:
        raise ModelError("The problem has no random variable, so there is nothing to certify.")
    return model.random_variables
