"""A separable problem, solved block by block: many terms, each in one or two decision entries.

Each block's worst case is a small problem of its own, and gives a cut on its cost. One small linear
program holds the cuts and the user's constraints, such as a budget, and so gives their dual values.

Where a set is a union of cases, such as modes, the cuts come from the few that have mattered so
far. The whole set is searched only once those have settled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro import cvxpy_internals
from cvxdro.ambiguity import abilities
from cvxdro.costs.numeric import NumericCost
from cvxdro.display.progress import progress_bar
from cvxdro.evaluation.outer import weights_in_the_loss
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part, PartSolution, spread_of
from cvxdro.modeling.parts.on_points import PartOnPoints, worst_of
from cvxdro.numerics.solving import conic
from cvxdro.reformulation import blocks
from cvxdro.solvers.result import Outcome, Recorder
from cvxdro.tolerances import SOLVER_NOISE, allowance

FEWEST_BLOCKS, MOST_ENTRIES, MOST_ROUNDS = 10, 2, 150
FEWEST_POINTS = 500  # in a block: with fewer, the whole program is as quick
MOST_IN_ALL = 50_000  # points: beyond that, the whole program is slower and takes much memory
FURTHER = 30.0  # each time the cuts leave the loss unbounded, probes go this much further out
WIDENINGS = 6
ROUGH = 1e-3  # of the loss: the gap at which the whole sets are first searched


@dataclass(eq=False)
class _Block:
    part: PartOnPoints
    weight: float
    entries: Array  # its places in the whole decision
    cost: NumericCost
    cases: set[int]
    cuts: list[tuple[Array, float, Array]] = field(default_factory=list)  # slope, height, masses
    costs: Array | None = None  # at which its worst case was last worked out
    spread: float = 0.0  # of those
    whole: bool = False  # whether that was over its whole set
    cuts_in_master: int = 0  # how many of its cuts the last linear program held


def suits(model: Model) -> bool:
    """Return whether the model is separable, with piecewise linear costs."""
    if len(model.parts) < FEWEST_BLOCKS or model.obstacle_to_subgradients():
        return False
    counts = [len(part.points) for part in model.parts]
    if np.mean(counts) < FEWEST_POINTS and sum(counts) <= MOST_IN_ALL:
        return False
    plain = all(part.cost.is_pwl() and not part.constraints for part in model.parts)
    if not plain or model.robust_constraints or weights_in_the_loss(model) is None:
        return False
    places = blocks.Places(model.variables)
    used = [set(places.used_by(part.cost)) for part in model.parts]
    return max(map(len, used)) <= MOST_ENTRIES and len(set().union(*used)) >= FEWEST_BLOCKS


def solve(
    model: Model, recorder: Recorder, n_jobs: int | None, progress: bool | None
) -> Outcome | None:
    """Return the solution, or None if it takes the whole program to say what is wrong."""
    import joblib  # slow to import, and seldom needed

    separable, size = _blocks_of(model), sum(variable.size for variable in model.variables)
    reach = np.zeros(size)
    for block in separable:
        reach[block.entries] = np.abs(block.part.points).max() or 1.0
    tolerance, widenings = ROUGH, 0

    def probe(x: Array) -> Array:
        """Return a point with the variables' signs. Without those a cost need not be convex."""
        places = blocks.Places(model.variables)
        return np.clip(x, np.where(places.nonneg, 0, -np.inf), np.where(places.nonpos, 0, np.inf))

    with joblib.Parallel(n_jobs) as parallel, progress_bar(None, "saa: items", progress) as bar:
        for start in (0 * reach, np.where(probe(reach) > 0, reach, -reach)):
            _add_cuts(separable, probe(start), parallel)
        for _ in range(MOST_ROUNDS):
            master, cuts = _master(model, separable)
            report = conic.solve(master, ignore_dpp=True)
            if "unbounded" in master.status and widenings < WIDENINGS:
                widenings, ray = widenings + 1, np.sign(trees.pack(model.variables))
                _add_cuts(separable, probe(ray * reach * FURTHER**widenings), parallel)
                continue
            if master.status != cp.OPTIMAL:
                return None
            x, lower = probe(trees.pack(model.variables)), cvxpy_internals.solver_objective(master)
            _add_cuts(separable, x, parallel)
            loss, spread = _loss(model, separable, x)
            close = loss - lower <= allowance(tolerance, loss, spread) + report.error
            if close or recorder.out_of_time:
                _add_cuts(separable, x, parallel, whole=True)
                tolerance, (loss, spread) = SOLVER_NOISE, _loss(model, separable, x)
                recorder.record(recorder.iterations + 1, loss, lower - report.error, x)
            bar.update()
            exact = all(block.whole for block in separable)
            if exact and loss - lower <= allowance(SOLVER_NOISE, loss, spread) + report.error:
                duals = [
                    (original, cvxpy_internals.read_duals(used))
                    for original, used in model.constraints_in_use.items()
                ]
                saddles = _saddle_points(separable, cuts.dual_value, SOLVER_NOISE * abs(loss))
                decision = trees.by_variable(model.variables, x)
                found = cp.OPTIMAL, loss, None, master.solver_stats, decision, saddles, duals
                return Outcome(*found, lower=lower - report.error, error=report.error)
            if exact and recorder.out_of_time:
                remedy = "The solver reached its limit, so a better decision may exist. Raise it."
                return recorder.proposal(model, cp.USER_LIMIT, remedy=remedy)
    return None


def _blocks_of(model: Model) -> list[_Block]:
    places, weights, found = blocks.Places(model.variables), weights_in_the_loss(model), []
    assert weights is not None
    for index, part in model.parts_on_points():
        entries = np.unique(places.used_by(part.cost) or [0])
        variable = places.variable_for(entries)
        cost = NumericCost(places.restricted(part.cost, variable, entries), [variable], part.points)
        found.append(
            _Block(part, weights[index], entries, cost, {*abilities.first_cases(part.ambiguity)})
        )
    return found


def _loss(model: Model, separable: list[_Block], x: Array) -> tuple[float, float]:
    """Return the loss at x by each block's latest cut, and its spread."""
    values = [b.weight * (b.cuts[-1][0] @ x[b.entries] + b.cuts[-1][1]) for b in separable]
    deterministic = trees.dense(blocks.deterministic_part(model).value).item()
    return float(sum(values) + deterministic), sum(b.weight * b.spread for b in separable)


def _add_cuts(separable: list[_Block], x: Array, parallel: Any, whole: bool = False) -> None:
    """Add a cut at x for each block that has moved, or that has yet to search its `whole` set."""
    every = {block: block.cost.costs(x[block.entries]) for block in separable}
    due = [
        block
        for block, costs in every.items()
        if block.costs is None
        or (whole and not block.whole)
        or np.abs(costs - block.costs).max() > SOLVER_NOISE * block.spread
    ]
    costs = [every[block] for block in due]
    sets = [b.part.ambiguity if whole else abilities.among(b.part.ambiguity, b.cases) for b in due]
    jobs = zip(costs, sets, (block.part.level for block in due))
    found = parallel((_worst, job, {}) for job in jobs)
    for block, block_costs, used, (masses, weights, cases) in zip(due, costs, sets, found):
        at, block.whole = x[block.entries], used is block.part.ambiguity
        block.costs, block.spread = block_costs, spread_of(block_costs, masses, used)
        slope = block.cost.gradient(at, weights)
        block.cuts.append((slope, weights @ block_costs - slope @ at, masses))
        block.cases |= cases


def _worst(costs: Array, ambiguity: Any, level: float | None) -> tuple[Array, Array, set[int]]:
    """Return the worst case, the weights that give its value, and the cases that attain it."""
    masses, weights = worst_of(costs, ambiguity, level)
    if len(abilities.all_cases(ambiguity)) < 2 or not hasattr(ambiguity, "among"):
        return masses, weights, set()
    counted = np.maximum(costs - costs[weights > 0].min(), 0.0) if level else costs
    return masses, weights, ambiguity.dearest_cases(counted)


def _master(model: Model, separable: list[_Block]) -> tuple[cp.Problem, Any]:
    """Return the model with each block's cost above its cuts, and that constraint."""
    x, t = cp.hstack([trees.flat(v) for v in model.variables]), cp.Variable(len(separable))
    cuts = [(k, block, cut) for k, block in enumerate(separable) for cut in block.cuts]
    for block in separable:
        block.cuts_in_master = len(block.cuts)
    starts = np.cumsum([0, *(len(block.entries) for _, block, _ in cuts)])
    columns = np.concatenate([block.entries for _, block, _ in cuts])
    slopes = sp.csr_array(
        (np.concatenate([cut[0] for *_, cut in cuts]), columns, starts), (len(cuts), x.size)
    )
    above = slopes @ x + np.array([cut[1] for *_, cut in cuts]) <= t[[k for k, _, _ in cuts]]
    loss = np.array([block.weight for block in separable]) @ t + blocks.deterministic_part(model)
    return cp.Problem(cp.Minimize(loss), [*model.constraints, above]), above


def _saddle_points(
    separable: Sequence[_Block], multipliers: Array, tolerance: float
) -> dict[Part, PartSolution]:
    """Return each block's worst cases, mixed by the multipliers of their cuts."""
    found: dict[Part, PartSolution] = {}
    for block in separable:
        count = block.cuts_in_master
        weights, multipliers = np.maximum(multipliers[:count], 0.0), multipliers[count:]
        masses = weights @ np.array([cut[2] for cut in block.cuts[:count]])
        found[block.part] = PartSolution(
            None, None, masses / weights.sum() if weights.any() else None, tolerance
        )
    return found
