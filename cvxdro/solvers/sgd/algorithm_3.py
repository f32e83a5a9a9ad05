"""Algorithm 3 of Chen, Lin and Xu."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from cvxdro.inputs import Array
from cvxdro.solvers.first_order.oracle import Oracle


class Step(NamedTuple):
    """Where a method is after one step."""

    size: Any
    x: Array
    multipliers: Array
    average: Array


def algorithm_3(
    oracle: Oracle, lam: Array, step: Callable[[int], float], rng: np.random.Generator, size: int
) -> Iterator[Step]:
    """Yield the steps from `oracle.start` and `lam`, on batches of `size` points, without end.

    `oracle.sample` draws the points, weighs each by l or u, and gives the two gradients. Its three
    lines are `of_a_mean`, in first_order/subgradients.py.
    """
    x, weighted_sum, weight = oracle.start, 0.0 * oracle.start, 0.0
    for k in count(1):
        eta = step(k)
        weighted_sum, weight = weighted_sum + eta * x, weight + eta
        g_x, g_lam = oracle.sample(x, lam, rng, size)
        x, lam = oracle.project(x - eta * g_x), lam - eta * g_lam
        yield Step(eta, x, lam, weighted_sum / weight)


def published_step(distance: float, gradient_bound: float) -> Callable[[int], float]:
    """Return η_k = √2 D / (M √k).

    D² bounds half the squared distance to the optimum, and M² the mean squared subgradient.
    """
    return lambda k: 2**0.5 * distance / (gradient_bound * k**0.5)
