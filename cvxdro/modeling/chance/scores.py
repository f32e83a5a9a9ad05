"""Find the one number, its *score*, through which an event depends on the outcome."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.costs.domains import with_known_signs, with_true_curvature
from cvxdro.costs.pieces.slopes import SlopeReader
from cvxdro.expressions import monotonicity, trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.whole_support import box_around
from cvxdro.tolerances import FLOAT_NOISE


def in_one_score(
    g: cp.Expression, random: RandomVariable, symbolic: bool
) -> Iterator[tuple[cp.Expression, cp.Expression]]:
    """Yield ways to write g, each with a part of it whose quantile the set can work out.

    Unless `symbolic`, parameters may count as their present values.
    """
    yield from _ways(with_true_curvature(g, random.base_set.region), random, symbolic)
    # The signs on the support can show more, but a box around it may take a solver to find.
    if (box := box_around(random.base_set)) is not None:
        yield from _ways(with_known_signs(with_true_curvature(g, box), box), random, symbolic)


def _ways(
    true: cp.Expression, random: RandomVariable, symbolic: bool
) -> Iterator[tuple[cp.Expression, cp.Expression]]:
    ambiguity = random.base_set
    if random.size == 1:
        yield true, random
    if ambiguity.only_at_points:
        yield from ((true, each) for each in monotonicity.scores_in(true)[:1] if each.size == 1)
    if random.size > 1 and (ambiguity.only_at_points or not ambiguity.has_points):
        numbers = {} if symbolic else {p: cp.Constant(p.value) for p in true.parameters()}
        yield from _in_one_sum(trees.substitute(true, numbers), random)


def _in_one_sum(
    g: cp.Expression, random: RandomVariable
) -> Iterator[tuple[cp.Expression, cp.Expression]]:
    """Yield g written in aᵀξ, if its slopes in the outcome are all multiples of one a."""
    slopes = _fixed_slopes(g, SlopeReader(np.ones(random.size, dtype=bool)), random.size)
    if not slopes or trees.find(
        RandomVariable, *(k for n in trees.walk([g]) for k in trees.hidden(n))
    ):
        return
    rows = np.vstack(list(slopes.values()))
    a = rows[np.abs(rows).sum(axis=1).argmax()]
    rest = rows - np.outer(rows @ a / (a @ a), a) if a.any() else np.inf
    if np.any(np.abs(rest) > FLOAT_NOISE * np.abs(rows)):
        return
    a = a * np.sign(a[np.abs(a).argmax()])
    score, swaps = a @ trees.flat(random), {}
    for node, table in slopes.items():
        at_zero = trees.substitute(node, {random: cp.Constant(np.zeros(random.shape))})
        multiples = (table @ a / (a @ a)).reshape(node.shape)
        swaps[node] = trees.signed_like(node, at_zero + cp.multiply(multiples, score))
    yield trees.substitute(g, swaps), score


def _fixed_slopes(node: Any, reader: SlopeReader, width: int) -> dict[Any, Array]:
    """Return the largest parts that are affine in the outcome with numbers for their slopes."""
    if not trees.find(RandomVariable, node):
        return {}
    slopes = reader(node)
    if slopes is None or slopes.factors:
        below = (_fixed_slopes(arg, reader, width) for arg in node.args)
        return {part: table for found in below for part, table in found.items()}
    table = np.zeros((node.size, width))
    table[slopes.rows, slopes.columns] = slopes.constant
    return {node: table}


def direction_of(score: cp.Expression, width: int) -> Array:
    """Return a, for the score aᵀξ."""
    return _fixed_slopes(score, SlopeReader(np.ones(width, dtype=bool)), width)[score][0]
