"""The two public ways to a certificate."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.certificates import guards
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.evidence import Evidence, random_variables
from cvxdro.certificates.held_out import HeldOut
from cvxdro.certificates.own_sets import certify_by_sets
from cvxdro.errors import DataError, ModelError, shorten, warn
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array, columns
from cvxdro.modeling.model import Model
from cvxdro.modeling.provenance import row_keys, source_columns
from cvxdro.solvers.dispatch import solve

DEFAULT_ALPHA = 0.1


def certify(
    problem: cp.Problem,
    held_out: Any = None,
    *,
    support: Any = None,
    alpha: float = DEFAULT_ALPHA,
    max_cost: Any = None,
    block: int = 1,
) -> Certificate:
    """A bound on the true objective of the decision that the variables now hold.

    With `held_out`, the decision may come from anywhere: any set, dimension or tuning. Certify one
    decision on those rows; the best of several certificates has no guarantee. Without `held_out`,
    it is what the problem's own sets guarantee, with their grids' error included.

    Parameters
    ----------
    held_out : array or data frame, optional
        Independent rows that the decision has not seen; a dict for several random variables.
    support : (low, high), optional
        By default the one stated on the set. An end may be None. A dict for several variables.
    alpha : float
        The chance that the certificate is false. With no `held_out`, that is the sum of the sets'.
    max_cost : float, optional
        The most that one outcome can cost, where it cannot be worked out. For a profit it is minus
        the least profit. For several terms, a dict by term or a list in their order.
    block : int
        For rows in time order, the length of the runs that are averaged first. The guarantee is
        then approximate.

    References
    ----------
    The bound is Gaffke's (2005); see E. Learned-Miller and P. Thomas, arXiv:1905.06208. Its proof
    is in a preprint by Vlassis and Thomas, arXiv:2607.08415.

    Examples
    --------
    >>> from cvxdro import EmpiricalAmbiguity, max_expectation
    >>> failure = max_expectation(RandomVariable(EmpiricalAmbiguity([0, 1])))
    >>> round(certify(cp.Problem(cp.Minimize(failure)), [0] * 20, support=(0, 1)).value, 4)
    0.1087
    """
    model, alpha = _decided(problem), inputs.as_alpha(alpha)
    block = inputs.as_count(block, "block")
    if held_out is None:
        if support is not None or max_cost is not None or block > 1:
            raise DataError("support, max_cost and block apply to held_out rows. Pass those too.")
        found = certify_by_sets(model)
        if alpha != DEFAULT_ALPHA and found.alpha > alpha * (1 + 1e-9):
            raise DataError(
                f"The problem's sets give alpha={found.alpha:g}, not {alpha:g}. Build them with a "
                "lower alpha, or pass held_out."
            )
        return found
    randoms = random_variables(model)
    rows = _by_variable(held_out, randoms, "held_out", shared=False)
    evidence = Evidence(model, rows, _by_variable(support, randoms, "support", shared=True))
    for random in randoms:
        guards.refuse_reused(evidence.rows[id(random)], random.ambiguity.samples)
        if random.ambiguity.n_censored:
            warn(
                "The set was built from censored samples. The certificate holds only if the "
                "held-out rows are whole outcomes: demand, not sales."
            )
    return HeldOut(model, evidence, _by_term(max_cost, model), block).certificate(alpha)


def fit_and_certify(
    model: Callable[[Any], cp.Problem],
    samples: ArrayLike,
    *,
    support: Any = None,
    alpha: float = DEFAULT_ALPHA,
    fit: float = 0.2,
    max_cost: Any = None,
    block: int = 1,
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
    support : (low, high), optional
        For the columns of `samples`. By default the one stated on each set.
    fit : float
        The share of the rows that the model sees: a random one, or with `block` the first.
    alpha, max_cost, block
        As for `certify`.
    """
    if not callable(model):
        raise ModelError(f"model must be a function of the rows, got {shorten(repr(model), 60)}.")
    clean, alpha = inputs.as_samples(samples, must_vary=False), inputs.as_alpha(alpha)
    share = inputs.as_fraction(fit, "fit", "To fit on a fifth of the rows write fit=0.2.")
    block, n = inputs.as_count(block, "block"), len(clean)
    order = np.random.default_rng([inputs.as_seed(seed), 4]).permutation(n)
    seen = (order if block == 1 else np.arange(n)) < np.clip(round(share * n), 1, n - 1)
    built: Any = model(columns.some_rows(samples, clean, np.flatnonzero(seen)))
    problem = getattr(built, "problem", built)
    if not isinstance(problem, cp.Problem):
        raise ModelError(
            f"The model must return a cvxpy.Problem, but returned {shorten(repr(built))}."
        )
    if problem.status is None:
        solve(problem, progress=False)
    fitted, table = _decided(problem), clean.reshape(n, -1)
    names, randoms = columns.names_of(samples), random_variables(fitted)
    if support is not None:
        support = np.reshape(inputs.as_support(support, clean, names, allow_infinite=True), (2, -1))
    given = columns.some_rows(samples, clean, np.flatnonzero(seen))
    rows, supports = {}, {}
    for random in randoms:
        own = _columns_of(random, given, table[seen], alone=len(randoms) == 1)
        rows[id(random)] = table[~seen][:, own]
        supports[id(random)] = None if support is None else tuple(support[:, own])
    evidence = Evidence(fitted, rows, supports)
    held_out = HeldOut(fitted, evidence, _by_term(max_cost, fitted), block, np.flatnonzero(~seen))
    return held_out.certificate(alpha)


def _decided(problem: cp.Problem) -> Model:
    model = Model(problem)
    guards.require_a_decision(model)
    return model


def _columns_of(random: RandomVariable, given: Any, table: Array, alone: bool) -> list[int]:
    """Which of the given columns the random variable stands for."""
    own, names = random.ambiguity, columns.names_of(given)
    if own.n_censored:
        raise ModelError(
            "The held-out rows are censored like the rest, and their costs would be too low. Build "
            "the set from all the rows, and use certify(problem) with no held_out."
        )
    by_name = bool(own.columns and names and set(own.columns) <= set(names))
    found = source_columns(own, given)
    if own.samples is None and by_name:
        return [columns.position_of(name, names, "samples") for name in own.columns or ()]
    if own.samples is None and alone and random.size == table.shape[1]:
        return list(range(random.size))
    if found is not None and own.samples is not None and (by_name or found == sorted(found)):
        kept, counts = np.unique(row_keys(own.samples), return_counts=True)
        keys, available = np.unique(row_keys(table[:, found]), return_counts=True)
        if np.all(counts <= available[np.searchsorted(keys, kept)]):
            return found
    raise ModelError(
        f"The set of {random.name()} does not hold the rows as they came, so the held-out rows "
        "cannot be put in its terms. Rescale, reorder or derive columns before fit_and_certify; or "
        "split the rows yourself and use certify."
    )


def _by_variable(
    given: Any, randoms: list[RandomVariable], name: str, shared: bool
) -> dict[int, Any]:
    """If `shared`, one value serves all and a variable may be left out."""
    if isinstance(given, Mapping) and all(isinstance(key, RandomVariable) for key in given):
        found = {id(key): value for key, value in given.items()}
        for random in randoms:
            if id(random) not in found and not shared:
                raise DataError(f"{name} has no entry for the random variable {random.name()}.")
        return {id(random): found.get(id(random)) for random in randoms}
    named = columns.is_frame(given) and all(random.ambiguity.columns for random in randoms)
    if len(randoms) > 1 and not (shared or named):
        raise DataError(
            f"The problem has {len(randoms)} random variables. Pass {name} as a dict from each to "
            "its rows, or as a data frame with their columns' names."
        )
    return dict.fromkeys(map(id, randoms), given)


def _by_term(max_cost: Any, model: Model) -> dict[int, float]:
    terms = model.all_terms
    if inputs.is_unlimited(max_cost):
        return {}
    if isinstance(max_cost, Mapping):
        pairs = list(max_cost.items())
    else:
        pairs = list(zip(terms, max_cost if isinstance(max_cost, list | tuple) else [max_cost]))
    known = set(map(id, terms))
    whole = isinstance(max_cost, Mapping) or np.size(max_cost) == len(terms)
    if not whole or any(id(term) not in known or np.ndim(top) for term, top in pairs):
        raise DataError(
            f"The problem has {len(terms)} term(s), so max_cost must be a dict from some of them "
            f"to numbers, or one number for each; got {shorten(max_cost, 60)}."
        )
    return {
        id(t): float(inputs.as_floats(top, "max_cost"))
        for t, top in pairs
        if not inputs.is_unlimited(top)
    }
