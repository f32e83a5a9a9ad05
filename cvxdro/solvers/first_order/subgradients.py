"""Unbiased subgradients of (31), from one batch of points.

F(x, λ) = λ − ∫ l (f − λ)₋ + ∫ u (f − λ)₊
"""

from functools import cached_property

import numpy as np

from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.solvers.cuts.oracle import ExactOracle
from cvxdro.solvers.first_order.minibatch import Batch, Minibatches

NO_BOUND_ON_U = (
    "Algorithm 3 assumes a bounded upper density, and this one is infinite over a range of modes, "
    "so its steps may hardly move. Give the band a max_density or a mode"
)


def has_no_bound_on_u(model: Model) -> bool:
    return any(getattr(part.ambiguity, "is_unbounded_on_a_stretch", False) for part in model.parts)


def of_a_mean(batch: Batch, x: Array, lam: float) -> tuple[Array, float]:
    """Return g_x and g_λ, as in Lemma 4 of Chen, Lin and Xu."""
    f = batch.tape.forward(batch.bound, x)
    costs = batch.tape.costs(f, len(batch.lower))
    weights = np.where(costs < lam, batch.lower, batch.upper)
    return batch.tape.gradient(f, weights), 1 - weights.sum()


def of_a_cvar(
    batch: Batch, x: Array, lam: float, beta: float, level: float
) -> tuple[Array, float, float]:
    """Return g_x, g_λ and g_β. A CVaR is β + F / (1 − level), with (f − β)₊ as F's cost."""
    f = batch.tape.forward(batch.bound, x)
    costs = np.maximum(batch.tape.costs(f, len(batch.lower)) - beta, 0.0)
    weights = np.where(costs < lam, batch.lower, batch.upper)
    in_the_tail = weights * (costs > 0) / (1 - level)
    g_lam = (1 - weights.sum()) / (1 - level)
    return batch.tape.gradient(f, in_the_tail), g_lam, 1 - in_the_tail.sum()


class Subgradients:
    """Those of a model's loss, which may have several terms and parts, by the chain rule.

    The *multipliers* are a λ for each part, and then a β for each part of a CVaR. Only a band has a
    use for its λ.
    """

    def __init__(
        self, exact: ExactOracle, start: Array, *, stratify: bool = False, lag: int = 1
    ) -> None:
        self.exact, self.parts = exact, exact.model.parts_on_points()
        self.minibatches = Minibatches(exact, start, stratify, lag)
        cvars = [k for k, (_, part) in enumerate(self.parts) if part.level is not None]
        self.place_of_beta = {k: len(self.parts) + number for number, k in enumerate(cvars)}
        owners = [*range(len(self.parts)), *cvars]
        self.term_of_multipliers = np.array([self.parts[k][0] for k in owners], dtype=int)
        self._terms = np.zeros(len(exact.model.terms))
        # Where the terms enter the loss linearly, their weights need none of their values.
        self._needs_terms = exact.evaluator.as_solved.loss.weights is None
        self._fixed_slopes = exact.outer(start, self._terms)[1:] if exact.loss.is_affine() else None

    @cached_property
    def has_lambda(self) -> list[bool]:
        sets = (self.exact.sets[part] for _, part in self.parts)
        return [each.multiplier(np.zeros(len(each.points))) is not None for each in sets]

    def best_multipliers(self, x: Array) -> Array:
        """Return those that minimise F at x, on the fixed points."""
        found = np.zeros(len(self.term_of_multipliers))
        for k, (_, part) in enumerate(self.parts):
            lam, beta = part.multipliers(self.exact.costs[part].costs(x), self.exact.sets[part])
            found[k] = lam or 0.0
            if k in self.place_of_beta:
                found[self.place_of_beta[k]] = beta
        return found

    def __call__(
        self, x: Array, multipliers: Array, rng: np.random.Generator, size: int
    ) -> tuple[Array, Array]:
        g_x, term_weights = self.outer_slopes(x)
        g_multipliers = np.empty(len(multipliers))
        for k, batch in enumerate(self.minibatches(x, rng, size)):
            term, part = self.parts[k]
            if part.level is None:
                slope, g_multipliers[k] = of_a_mean(batch, x, multipliers[k])
            else:
                at = self.place_of_beta[k]
                slopes = of_a_cvar(batch, x, multipliers[k], multipliers[at], part.level)
                slope, g_multipliers[k], g_multipliers[at] = slopes
            g_x = g_x + term_weights[term] * slope
        return g_x, g_multipliers * term_weights[self.term_of_multipliers]

    def outer_slopes(self, x: Array) -> tuple[Array, Array]:
        """Return the loss's slopes in x, with the terms held fixed, and in the terms."""
        self.refresh(x)
        return self._fixed_slopes or self.exact.outer(x, self._terms)[1:]

    def refresh(self, x: Array) -> None:
        """Work out the terms' values at x, if they are needed. Outside the domain they stay."""
        if self._needs_terms and (found := self.exact.terms(x)):
            self._terms = found.values
