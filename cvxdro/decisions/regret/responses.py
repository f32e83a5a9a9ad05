"""The convex problems in the search: the best response to a distribution, and to some cuts."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import NumericCost
from cvxdro.decisions.regret.separation import Cut, SeparationProblem
from cvxdro.errors import ModelError
from cvxdro.expressions import splitting, trees
from cvxdro.inputs import Array
from cvxdro.numerics import simplex
from cvxdro.numerics.line_search import Tangent, least_on_a_line
from cvxdro.numerics.pieces import picking
from cvxdro.numerics.solving import conic
from cvxdro.reformulation.blocks import LinearRows
from cvxdro.tolerances import ROUNDING

NO_WEIGHT = 1e-12  # a node with less probability is left out of a program
FAR_OFF = 1e3  # times the decision: where a comparator stops if too high a penalty drives it off
STRIDES = np.linspace(0.2, 1.0, 5)  # of the way to a comparator: where its saving is interpolated


class Plan(NamedTuple):
    """A decision for each block, and the least regret that the cuts show.

    That is a lower bound on the true least regret only if `proved`. Multipliers let the comparators
    meet the shared rows on average over several cuts, and no single comparator need save that much.
    """

    decisions: list[Array]
    lower: float
    multipliers: Array  # of the shared rows
    proved: bool


def best_response(separation: SeparationProblem, weights: list[Array], start: Array) -> Cut:
    """Return the cut of this distribution with the comparator that does best under it."""
    plain = [Cut(weights, start, 0.0)]
    if separation.size == 1:
        return separation.cut(weights, _on_a_line(separation, plain, separation.penalty, start)[0])
    loss, rows = _highest_of(separation, plain, np.zeros(1), start)
    if separation.penalty.any():
        rows.append(cp.abs(separation.block.flat - start) <= FAR_OFF * (np.abs(start).max() or 1.0))
    _solve(loss + separation.penalty @ separation.block.flat, rows)
    return separation.cut(weights, trees.pack(separation.block.variables))


def joint_response(
    separations: Sequence[SeparationProblem],
    weights: Sequence[list[Array]],
    shared: LinearRows,
    starts: Sequence[Array],
) -> list[Array]:
    """Return the comparators that do best under these distributions and meet the shared rows."""
    parts = [
        _highest_of(c, [Cut(w, x, 0.0)], np.zeros(1), x)
        for c, w, x in zip(separations, weights, starts)
    ]
    rows = [row for _, constraints in parts for row in constraints] + _shared_rows(
        separations, shared
    )
    _solve(cp.sum(cp.hstack([loss for loss, _ in parts])), rows)
    return [trees.pack(separation.block.variables) for separation in separations]


def towards_comparators(
    separations: Sequence[SeparationProblem],
    cuts: Sequence[Cut],
    shared: LinearRows,
    starts: Sequence[Array],
) -> list[Array]:
    """Return a point between each feasible start and its cut's comparator, within the shared rows.

    This is a quick stand-in for `joint_response`. By convexity a mix of points on the way saves at
    least the mix of their savings, so a small linear program chooses how far each block goes.
    """
    if not shared.limits.size:
        return [
            cut.comparator if cut.comparator_cost < separation.mean_cost(cut.weights, x) else x
            for separation, cut, x in zip(separations, cuts, starts)
        ]
    moves = [np.outer(STRIDES, cut.comparator - x) for cut, x in zip(cuts, starts)]
    savings = [
        [
            separation.mean_cost(cut.weights, x) - separation.mean_cost(cut.weights, y)
            for y in x + steps
        ]
        for separation, cut, x, steps in zip(separations, cuts, starts, moves)
    ]
    mixes = _best_mixes(separations, moves, savings, shared, starts)
    return [x + mix @ steps for x, mix, steps in zip(starts, mixes, moves)]


def compatible_cuts(
    separations: Sequence[SeparationProblem],
    cuts: Sequence[Sequence[Cut]],
    shared: LinearRows,
    starts: Sequence[Array],
) -> list[Cut]:
    """Return one cut for each block, whose comparators save most and about meet the shared rows.

    At the least regret a block has equally strong comparators on both sides, so the strongest of
    each could all lie on one side. The best mix has a single cut for all but a few blocks.
    """
    moves = [np.array([cut.comparator for cut in each]) - x for each, x in zip(cuts, starts)]
    savings = [
        [separation.mean_cost(cut.weights, x) - cut.comparator_cost for cut in each]
        for separation, each, x in zip(separations, cuts, starts)
    ]
    mixes = _best_mixes(separations, moves, savings, shared, starts)
    return [each[int(mix.argmax())] for each, mix in zip(cuts, mixes)]


def _best_mixes(
    separations: Sequence[SeparationProblem],
    moves: Sequence[Array],
    savings: Sequence[Sequence[float]],
    shared: LinearRows,
    starts: Sequence[Array],
) -> list[Array]:
    """Return the weights on each block's moves that save most within the shared rows.

    A block's weights add up to at most 1. The starts are feasible, so zero weights always are.
    """
    gains = np.nan_to_num(np.concatenate(savings), posinf=0.0, neginf=0.0)
    counts, ones = [len(steps) for steps in moves], np.ones(len(moves))
    totals = picking(np.repeat(np.arange(len(moves)), counts), len(moves)).T
    uses = np.hstack(
        [separation.block.shared @ steps.T for separation, steps in zip(separations, moves)]
    )
    slack = shared.limits - sum(
        separation.block.shared @ x for separation, x in zip(separations, starts)
    )
    sizes = np.abs(uses).max(axis=1)
    sizes[sizes == 0] = 1.0
    room = np.where(shared.equal, 0.0, np.maximum(slack, 0.0)) / sizes
    highs = simplex.model(
        -gains / (np.abs(gains).max() or 1.0),
        (np.zeros(len(gains)), np.ones(len(gains))),
        sp.vstack([totals, sp.csr_array(uses / sizes[:, None])]),
        (np.r_[0 * ones, np.where(shared.equal, 0.0, -np.inf)], np.r_[ones, room]),
    )
    if not simplex.solved(highs):
        raise cp.SolverError("HiGHS found no point within shared rows that the decision meets.")
    return np.split(np.clip(highs.getSolution().col_value, 0.0, 1.0), np.cumsum(counts)[:-1])


def least_regret(
    separations: Sequence[SeparationProblem],
    cuts: Sequence[Sequence[Cut]],
    shared: LinearRows,
    starts: Sequence[Array],
    fixed: bool = False,
) -> Plan:
    """Return the decisions whose highest cut is least. If `fixed`, only the multipliers are chosen.

    The comparators' shared rows A y ≤ b have the multipliers μ: minimise μᵀb + Σ_i max over the
    cuts of block i of (E f(x_i, ξ) − comparator's cost − μᵀA_i y).
    """
    if not shared.limits.size and separations[0].size == 1:
        x, lower = _on_a_line(separations[0], cuts[0], np.zeros(1), starts[0])
        return Plan([x], lower, np.zeros(0), True)
    # A row that no mix of the comparators can reach has the multiplier zero. Left to the solver,
    # the noise in that multiplier would be multiplied by the row's slack.
    uses = (
        np.array([c.block.shared @ cut.comparator for cut in block_cuts])
        for c, block_cuts in zip(separations, cuts)
    )
    active = shared.equal | (sum(each.max(axis=0) for each in uses) >= shared.limits)
    chosen, losses, rows = cp.Variable(max(active.sum(), 1)), [], []
    mu = picking(np.flatnonzero(active), len(active)).T @ chosen if active.any() else 1.0 * active
    mu = cp.Constant(0.0) + mu if shared.limits.size else chosen
    for separation, block_cuts, x in zip(separations, cuts, starts):
        offsets = np.array([cut.comparator_cost for cut in block_cuts])
        if shared.limits.size:
            offsets = (
                offsets
                + np.array([separation.block.shared @ cut.comparator for cut in block_cuts]) @ mu
            )
        if fixed:
            loss = cp.max(
                np.array([separation.mean_cost(cut.weights, x) for cut in block_cuts]) - offsets
            )
        else:
            loss, more = _highest_of(separation, block_cuts, offsets, x)
            rows += more
        losses.append(loss)
    if shared.limits.size:
        losses.append(shared.limits @ mu)
        rows += [] if fixed else _shared_rows(separations, shared)
        rows += [chosen[~shared.equal[active]] >= 0] if (active & ~shared.equal).any() else []
    lower = _solve(cp.sum(cp.hstack(losses)), rows)
    decisions = (
        list(starts) if fixed else [trees.pack(each.block.variables) for each in separations]
    )
    multipliers = (
        np.where(shared.equal, mu.value, np.maximum(mu.value, 0))
        if shared.limits.size
        else np.zeros(0)
    )
    return Plan(decisions, lower, multipliers, not (fixed or active.any()))


def _shared_rows(
    separations: Sequence[SeparationProblem], shared: LinearRows
) -> list[cp.Constraint]:
    order = np.concatenate([separation.block.entries for separation in separations])
    return shared.some(np.arange(len(shared.limits)), order).on(
        cp.hstack([c.block.flat for c in separations])
    )


def _used_nodes(separation: SeparationProblem, cuts: Sequence[Cut]) -> list[tuple[Array, Array]]:
    """Return, for each random variable, the nodes that some cut weighs, and each cut's weights."""
    found = []
    for index, outcomes in enumerate(separation.outcomes):
        table = np.array([cut.weights[index] for cut in cuts])
        used = table.max(axis=0) > NO_WEIGHT
        found.append((outcomes.nodes[used], table[:, used]))
    return found


def _highest_of(
    separation: SeparationProblem, cuts: Sequence[Cut], offsets: Array, near: Array
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return the highest of the cuts' mean costs less their offsets, and its constraints."""
    means, rows = -offsets, list(separation.constraints)
    for outcomes, (nodes, table) in zip(separation.outcomes, _used_nodes(separation, cuts)):
        lifter, epigraph = (
            Lifter(nodes, separation.block.variables, lambda: near),
            cp.Variable(len(nodes)),
        )
        rows += [
            cost <= epigraph for cost in lifter.expressions(splitting.outer_pieces(outcomes.cost))
        ]
        means = means + np.where(table > NO_WEIGHT, table, 0.0) @ epigraph
    return separation.block.deterministic + (
        cp.max(means) if len(cuts) > 1 else cp.sum(means)
    ), rows


def _solve(loss: cp.Expression, rows: list[cp.Constraint]) -> float:
    problem = cp.Problem(cp.Minimize(loss), rows)
    conic.solve(problem, ignore_dpp=True)
    if "unbounded" in problem.status:
        raise _unbounded()
    if problem.status not in conic.OPTIMAL:
        raise cp.SolverError(f"Clarabel ended as {problem.status} in the search for the regret.")
    return float(problem.value)


def _on_a_line(
    separation: SeparationProblem, cuts: Sequence[Cut], penalty: Array, start: Array
) -> tuple[Array, float]:
    """Return the one entry that makes the highest cut least, and that least.

    No solver is needed.
    """
    used, variables = _used_nodes(separation, cuts), separation.block.variables
    costs = [
        NumericCost(o.cost, variables, nodes) for o, (nodes, _) in zip(separation.outcomes, used)
    ]
    offsets = np.array([cut.comparator_cost for cut in cuts])

    def tangent(entry: float) -> Tangent:
        x = np.array([entry])
        means = sum((table @ cost.costs(x) for cost, (_, table) in zip(costs, used)), -offsets)
        top = int(np.argmax(means))
        slope = sum(cost.gradient(x, table[top]) for cost, (_, table) in zip(costs, used))
        value = means[top] + separation.deterministic(x) + penalty @ x
        return Tangent(
            entry, float(value), (slope + separation.deterministic_slope(x) + penalty).item()
        )

    (low, high), spread = separation.bounds, separation.spread(cuts[0].weights, start)
    step = spread / (abs(tangent(start.item()).slope) or np.inf)
    step = min(step, abs(start.item()) or np.inf) if 0 < step < np.inf else abs(start.item()) or 1.0
    if penalty.any():
        reach = FAR_OFF * max(step, abs(start.item()))
        low, high = np.maximum(low, start - reach), np.minimum(high, start + reach)
    with np.errstate(all="ignore"):
        best = least_on_a_line(
            tangent, (low.item(), high.item()), start.item(), step, ROUNDING * spread
        )
    if best is None:
        raise _unbounded()
    return np.array([best.x]), best.value


def _unbounded() -> ModelError:
    return ModelError(
        "Under some distribution of the set the cost falls without end, so every decision has an "
        "infinite regret. Bound the variables, or use problem.solve() for the worst case."
    )
