"""Facts about means, E h(ξ) ≤ 0, as a price in the cost.

The worst case of f under a set and these facts is the least, over θ ≥ 0, of the worst case of
f − θᵀh under the set alone. θ is free for an equation, and semidefinite for a covariance.
"""

import warnings
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Equality, Inequality, NonNeg, NonPos, Zero

from cvxdro.ambiguity.by_pieces.moment import MomentAmbiguity
from cvxdro.ambiguity.typical import typical_outcomes
from cvxdro.costs.numeric import NumericVector
from cvxdro.costs.ranges import Ranges
from cvxdro.errors import CvxdroWarning, EmptyAmbiguityError, ModelError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import AtMost, FactMultiplier, RandomVariable
from cvxdro.inputs import Array, columns
from cvxdro.modeling import whole_support
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.constraints import values_of
from cvxdro.tolerances import ROUNDING

# Of how much a fact varies with the outcome. Each gets this much room, since the price of one that
# a set only just meets would run off. That can only raise a worst case.
ROOM = 1e-6
ON_POINTS = "Under a set a that has points, write it as a & DiscreteAmbiguity(a.points, ...)."

_checked: "WeakKeyDictionary[Any, Any]" = WeakKeyDictionary()  # each set's state at its last check


class Fact(NamedTuple):
    """E `excess` ≤ 0: in each entry, or as a matrix, or with equality, or within a `radius`."""

    excess: cp.Expression
    kind: str  # "inequality", "semidefinite" or "equation"
    radius: float = 0.0  # of a ball around zero, in which the mean of an equation may lie

    def priced_with_room(self, outcomes: Array) -> tuple[cp.Expression, cp.Variable]:
        """Return `priced` for a fact with some `ROOM`, which is measured on these outcomes."""
        price, theta = self.priced()
        variation: Any = partial(_variation, self.excess, outcomes)
        if self.excess.parameters():
            variation = cp.CallbackParam(variation, self.excess.shape, nonneg=True)
        else:
            variation = variation()
        return price + ROOM * cp.sum(cp.multiply(variation, cp.abs(theta))), theta

    def priced(self) -> tuple[cp.Expression, cp.Variable]:
        """Return what it adds to a cost, and the multiplier θ."""
        sign = {"inequality": {"nonneg": True}, "semidefinite": {"PSD": True}}.get(self.kind, {})
        theta = FactMultiplier(self.excess.shape, name="θ", **sign)
        product = cp.multiply(theta, self.excess)
        price = -cp.sum(product) if product.shape else -product
        return price + self.radius * cp.norm(trees.flat(theta)) if self.radius else price, theta


def _variation(excess: cp.Expression, outcomes: Array) -> Array:
    """Return the mean deviation of each entry. It is zero until all parameters have values."""
    if any(parameter.value is None for parameter in excess.parameters()):
        return np.zeros(excess.shape)
    table = np.ma.masked_invalid(_at(excess, outcomes))
    return np.abs(table - table.mean(axis=0)).mean(axis=0).filled(0.0).reshape(excess.shape)


def facts_about(random: RandomVariable) -> list[Fact]:
    """Return what `&` has added to a random variable's set."""
    found = [fact for each in random.ambiguity.facts for fact in _means_in(each, random)]
    # A support is a fact about a mean too: no mass lies outside it.
    for excess in _walls_that_cut(random):
        found.append(
            Fact(cp.sum(1 - AtMost(excess, cp.Constant(np.zeros(excess.shape)))), "inequality")
        )
    return found


def _outcome_for(stated: Any, random: RandomVariable) -> cp.Expression:
    """Return the outcome with its columns in the order that a set of facts has."""
    order = columns.positions_in(random.ambiguity.data.columns, stated.data.columns, "The set")
    return random if order is None else random.loc[list(stated.data.columns)]


def _means_in(stated: Any, random: RandomVariable) -> list[Fact]:
    outcome = _outcome_for(stated, random)
    if not isinstance(stated, MomentAmbiguity):
        return [_as_a_fact(row) for row in stated.rows_in(outcome)[1]]
    whitening = stated.whitening()[0]
    if not (rank := len(whitening)):
        return []
    # In standard units the multipliers are of the cost's own size.
    if not random.shape:
        z = (outcome - stated.mean.item()) * whitening.item()
    else:
        z = whitening @ (trees.flat(outcome) - stated.mean.ravel())
    mean = Fact(z, "equation", stated.mean_radius)
    if rank == 1:
        return [mean, Fact(cp.square(z) - stated.covariance_scale, "inequality")]
    column = cp.reshape(z, (rank, 1), order="C")
    return [mean, Fact(column @ column.T - stated.covariance_scale * np.eye(rank), "semidefinite")]


def _as_a_fact(row: cp.Constraint) -> Fact:
    if row.variables() or not isinstance(row, Equality | Inequality | NonNeg | NonPos | Zero | PSD):
        raise ModelError(
            f"With &, each constraint of an ExpectationAmbiguity must be an equation or an "
            f"inequality in z alone, and {shorten(row, 80)} is not. {ON_POINTS}"
        )
    if isinstance(row, PSD):
        return Fact(-row.expr, "semidefinite")
    kind = "equation" if isinstance(row, Equality | Zero) else "inequality"
    return Fact(-row.expr if isinstance(row, NonNeg) else row.expr, kind)


def require_its_whole_support(random: RandomVariable, user: str) -> None:
    """Refuse what ranges over a set's outcomes, if the facts rule some of those out."""
    if _walls_that_cut(random):
        raise ModelError(
            f"{user} would cover all outcomes of {random.base_set!r}, also those outside the "
            "support that it is intersected with. Build that set on the narrower support."
        )


def _walls_that_cut(random: RandomVariable) -> list[cp.Expression]:
    """Return the excesses of the facts' supports, where some outcome of the set may break them."""
    base: Any = random.base_set
    walls = [wall for each in random.ambiguity.facts for wall in _walls_of(each, random)]
    cutting = [wall for wall in walls if wall.parameters() or _may_be_positive(wall, base)]
    if cutting and not base.has_points:
        raise ModelError(
            f"{base!r} has outcomes outside the support of the set that it is intersected with. "
            "Give it a support that lies inside that one, or leave the other's support out."
        )
    return cutting


def _walls_of(stated: Any, random: RandomVariable) -> list[cp.Expression]:
    """Return functions of the outcome that are at most zero on the support of some facts."""
    outcome = _outcome_for(stated, random)
    if not isinstance(stated, MomentAmbiguity):
        walls = []
        for row in stated.rows_in(outcome)[0]:
            excess, kind, _ = _as_a_fact(row)
            if kind == "semidefinite":
                excess = cp.lambda_max((excess + excess.T) / 2)
            walls.append(cp.abs(excess) if kind == "equation" else excess)
        return [_with_room(wall, random) for wall in walls]
    entries, (low, high) = trees.flat(outcome), np.reshape(stated.support, (2, -1))
    sides = [(sign, end, np.flatnonzero(np.isfinite(end))) for sign, end in ((-1, low), (1, high))]
    walls = [sign * (entries[closed] - end[closed]) for sign, end, closed in sides if closed.size]
    if len(fixed := stated.whitening()[1]):  # the directions in which it has no variance
        walls.append(cp.abs(fixed @ (entries - stated.mean.ravel())))
    return [_with_room(wall, random) for wall in walls]


def _with_room(wall: cp.Expression, random: RandomVariable) -> cp.Expression:
    """Return a wall less the rounding with which outcomes meet it, as shares do their sum."""
    return wall - ROUNDING * np.abs(typical_outcomes(random.base_set)).max()


def _at(expression: cp.Expression, outcomes: Array) -> Array:
    return NumericVector(expression, [], outcomes).values(np.zeros(0))


def _may_be_positive(wall: cp.Expression, base: Any) -> bool:
    if base.only_at_points:
        return not np.all(_at(wall, base.points) <= 0)
    box = whole_support.box_around(base)
    return box is None or not np.all(Ranges(box.low[None], box.high[None])(wall)[1] <= 0)


def require_a_member(random: RandomVariable) -> None:
    """Refuse facts that no distribution of the set meets. Their multipliers would run off.

    One does if no θ of a limited size makes the worst case of −θᵀh negative.
    """
    ambiguity, base = random.ambiguity, random.base_set
    assigned = [each._assigned_at for each in ambiguity.members]
    values = values_of(ambiguity.parameters), ambiguity.edition(), assigned
    if _checked.get(ambiguity) == values:
        return
    plain, outcomes, prices, limits = RandomVariable(base), typical_outcomes(base), [], []
    for fact in facts_about(random):
        sizes = _variation(fact.excess, outcomes)
        level = np.abs(_at(fact.excess, outcomes[:1])).reshape(sizes.shape)
        sizes = np.select([sizes > 0, (level > 0) & (level < np.inf)], [sizes, level], 1.0)
        price, theta = fact.priced()
        prices.append(trees.substitute(price, {random: plain}))
        limits.append(cp.abs(cp.multiply(sizes, theta)) <= 1)
    if prices and _least(sum(prices[1:], prices[0]), limits) < -ROOM / 2:
        raise EmptyAmbiguityError(
            f"No distribution is in all of {ambiguity!r}: the first set contradicts what you state "
            f"({'; '.join(each.in_words() for each in ambiguity.facts)}). Loosen that, or widen "
            "the first set."
        )
    _checked[ambiguity] = values


def _least(cost: cp.Expression, limits: list[cp.Constraint]) -> float:
    with warnings.catch_warnings():  # they would be about a cost that the user never wrote
        warnings.simplefilter("ignore", CvxdroWarning)
        problem = cp.Problem(cp.Minimize(WorstCase("max_expectation", cost, ())), limits)
        return problem.solve(method="saa", progress=False)


def warn_if_estimated(random: RandomVariable) -> None:
    """Warn of a fact that the samples meet exactly, as they do their own mean."""
    if (weighted := random.ambiguity.data.weighted) is None:
        return
    samples, weights = weighted
    for stated in random.ambiguity.facts:
        for fact in _means_in(stated, random):
            table = _at(fact.excess, samples)
            means, sizes = weights @ table, weights @ np.abs(table)
            # A variance is mostly estimated with N − 1 for N.
            unbiased = means + 1 / len(samples) * isinstance(stated, MomentAmbiguity)
            if np.any(np.minimum(np.abs(means), np.abs(unbiased)) < ROUNDING * sizes):
                return warn(
                    f"The samples meet what you state ({shorten(stated.in_words(), 100)}) exactly. "
                    "If that was estimated from them, it is no fact, and the certificate is void. "
                    "Then leave it out, or certify on held-out rows."
                )
