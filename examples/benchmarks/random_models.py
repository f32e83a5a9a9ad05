"""Random models under every method, against one expression for each point in plain CVXPY.

A model is drawn in units of 1, and that is how the reference solves it. cvxdro gets it in other
units, with bounds that do not bind, and with one more change that must not alter the answer: a
constant in the cost, a shifted outcome, a sign that already holds, or the items in another order.
Each worst-case distribution must lie in its set, and attain its term's value.
Each seed also draws a model of the second family, in hard_models.py.
`--together` draws the same models under sets from constraints, intersections and any dependence.
`--large`, `--special`, `--regret` and `--events` draw other kinds of model.
"""

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import joblib
import numpy as np

import cvxdro as dro

try:
    from . import (
        joint_sets,
        judging,
        large_models,
        random_events,
        random_sets,
        regret_models,
        special_models,
    )
    from .hard_models import hard_verdicts
except ImportError:  # run as a script
    import joint_sets
    import judging
    import large_models
    import random_events
    import random_sets
    import regret_models
    import special_models
    from hard_models import hard_verdicts

TOLERANCES, UNITS, pick = judging.TOLERANCES, judging.UNITS, joint_sets.pick

# A cost of the miss e = x - xi. In the unit u, each is u times what it is in the unit 1.
PIECEWISE = [
    lambda e, u: cp.norm1(e),
    lambda e, u: cp.norm_inf(e),
    lambda e, u: cp.sum(cp.maximum(-4 * e, e)),
    lambda e, u: cp.max(e) + 2 * cp.pos(-cp.sum(e)) + cp.max(-e),
    lambda e, u: cp.sum(cp.pos(cp.abs(e) - 0.2 * u)),
]
CURVED = [
    lambda e, u: cp.norm(e),
    lambda e, u: cp.sum_squares(e) / u,
    lambda e, u: cp.square(cp.sum(e)) / u + cp.norm1(e),
    lambda e, u: cp.quad_form(e, np.eye(e.size) + 0.3) / u,
    lambda e, u: cp.sum(cp.huber(e, 0.3 * u)) / u,
    lambda e, u: cp.sum(cp.power(cp.abs(e), 1.5)) / u**0.5,
    lambda e, u: u * cp.log_sum_exp(cp.hstack([e, -e]) / u),
    lambda e, u: u * cp.sum(cp.exp(e / u)) - cp.sum(e),
    lambda e, u: u * cp.sum(cp.logistic(-3 * e / u)) + cp.sum(cp.pos(e)),
    lambda e, u: cp.sum(e) - 3 * u**0.5 * cp.sum(cp.sqrt(e + 2.5 * u)),
    lambda e, u: cp.sum(e) - 3 * u * (cp.sum(cp.log(e + 2.5 * u)) - e.size * np.log(u)),
    lambda e, u: two_largest(cp.hstack([e, -e])) + cp.norm1(e),
    lambda e, u: cp.dotsort(cp.hstack([e, -e]), np.array([2.0, 1.0])) + cp.norm1(e),
]
CONSTRAINTS = [
    lambda x, u: [],
    lambda x, u: [cp.sum(x) == 0.8 * u * x.size],
    lambda x, u: [cp.sum(x) <= 0.4 * u],
    lambda x, u: [x >= 1.2 * u],
    lambda x, u: [cp.norm1(x) <= 0.6 * u],
]
CONES = [
    lambda x, u: [cp.norm(x) <= 0.7 * u],
    lambda x, u: [cp.sum_squares(x) <= 0.5 * u**2],
    lambda x, u: [cp.SOC(cp.Constant(0.3 * u), x - 1.5 * u)],
]
SLACK = [
    lambda x, top: [],
    lambda x, top: [x <= top],
    lambda x, top: [x >= -top, x <= top],
    lambda x, top: [cp.sum(x) <= top],
    lambda x, top: [cp.norm1(x) <= top],
]
FATES = ["solvable"] * 10 + ["infeasible", "unbounded", "far bound"]


CHANGES = ["none", "constant", "shift", "sign", "order"]


def two_largest(entries):
    # CVXPY 1.7 cannot compute the value of sum_largest when it takes every entry.
    if entries.is_constant() and entries.size == 2:
        return cp.sum(entries)
    return cp.sum_largest(entries, 2)


def _start(seed, together):
    """Even seeds draw from the first list, so that a longer second one leaves them as they are."""
    if together:
        rng = np.random.default_rng([seed, 17])
        return rng, joint_sets.SETS[seed % len(joint_sets.SETS)](rng)
    rng = np.random.default_rng([seed // 2, 11 + seed % 2])
    return rng, pick(rng, random_sets.MORE_SETS if seed % 2 else random_sets.SETS)(rng)


class Built(NamedTuple):
    problem: cp.Problem
    unit: float
    constant: float  # in the problem's value
    term: cp.Expression
    outcomes: list  # its random variables
    level: float | None
    true_costs: Callable  # of some points, at the decision and in the unit 1
    stated_risk: Callable  # the term's value, likewise


def build(seed, reference, together=False):
    """Both versions of a model take the same draws."""
    rng, drawn = _start(seed, together)
    unit, reach, slack = pick(rng, UNITS), pick(rng, [1e3, 1e6, 1e9, 1e12]), pick(rng, SLACK)
    kind = pick(rng, ["free", "free", "nonneg", "bounds", "matrix", "integer", "finite"])
    kind = "free" if kind in ("integer", "finite") and not drawn.linear else kind
    linear = kind in ("integer", "finite")
    shape = pick(rng, PIECEWISE + ([] if linear or drawn.piecewise else CURVED))
    rows = pick(rng, CONSTRAINTS + ([] if linear else CONES))
    level, sure, fate = pick(rng, [None, None, 0.7]), rng.integers(3), pick(rng, FATES)
    role = pick(rng, ["cost", "cost", "profit", "constraint"])
    ball = not linear and rng.random() < 0.2
    u, m = 1.0 if reference else unit, drawn.points.shape[1]

    other = np.random.default_rng([seed, 13])
    change, far = pick(other, CHANGES), pick(other, [-1e3, 1e3, 1e5]) * u
    change = "none" if reference else change
    constant, shift = far * (change == "constant"), far * (change == "shift")

    x, constraints = _written_out(kind, m) if reference else _decision(kind, m, u, shift)
    x = x[::-1] if change == "order" else x
    constraints += rows(x, u)
    if not reference:
        constraints += [cp.norm(x) <= reach * u] if ball else slack(x, reach * u)
    if reference:
        worst, added = drawn.by_points([shape(x - point, 1.0) for point in drawn.points], level)
        constraints += added
        term, outcomes = worst, []
    else:
        sets = drawn.ambiguity(u)
        outcomes = [*map(dro.RandomVariable, sets if drawn.margins else [sets])]
        outcome = cp.hstack(outcomes) if drawn.margins else outcomes[0]
        joint = {"dependence": "any"} if drawn.margins else {}
        miss = (x + shift) - (outcome + shift) if shift else x - outcome
        cost = shape(miss, u) + constant if constant else shape(miss, u)
        worst = term = (
            dro.max_cvar(cost, level, **joint) if level else dro.max_expectation(cost, **joint)
        )
        if role == "profit" and not level:
            worst = -(term := dro.min_expectation(-cost, **joint))

    def true_costs(points):
        return np.array([shape(cp.Constant(x.value / u - point), 1.0).value for point in points])

    def stated_risk(constant=constant):
        return (worst.value - constant) / u

    extra = [0, 0.2 * cp.sum(x), 0.3 * (cp.norm1(x) if linear else cp.sum_squares(x) / u)][sure]
    objective = worst + extra
    if change == "sign" and kind in ("nonneg", "bounds", "matrix", "finite"):
        constraints.append(x >= 0)
    if role == "constraint":
        objective, constraints = (
            cp.norm1(x - 2 * u),
            [*constraints, worst <= 1.5 * m * u + constant],
        )
        constant = 0.0
    if fate == "infeasible":
        constraints += [cp.sum(x) >= 9.1 * u, cp.sum(x) <= 9 * u]
    elif fate != "solvable":
        spare = cp.Variable()
        constraints.append(spare >= 0)
        objective -= spare / 1e3
        constraints += [spare <= 1e4 * u] if fate == "far bound" else []
    sense = cp.Maximize(-objective) if role == "profit" else cp.Minimize(objective)
    constant = -constant if role == "profit" else constant
    problem = cp.Problem(sense, constraints)
    return Built(problem, unit, constant, term, outcomes, level, true_costs, stated_risk)


def _decision(kind, m, u, shift=0.0):
    if kind == "free" and shift:
        return cp.Variable(m) - shift, []
    if kind == "integer":
        return 0.4 * u * cp.Variable(m, integer=True), []
    if kind == "matrix":
        return cp.sum(cp.Variable((2, m), nonneg=True), axis=0), []
    attributes = {"nonneg": {"nonneg": True}, "bounds": {"bounds": [0.1 * u, 1.3 * u]}}
    x = cp.Variable(m, **attributes.get(kind, {}))
    return x, [cp.FiniteSet(x, u * np.array([0, 0.8, 1.3]))] if kind == "finite" else []


def _written_out(kind, m):
    """The same decisions with no attributes, beside which CVXPY cannot copy a support function."""
    if kind == "integer":
        return _decision(kind, m, 1.0)
    if kind == "finite":
        chosen = cp.Variable((m, 3), boolean=True)
        return chosen @ np.array([0, 0.8, 1.3]), [cp.sum(chosen, axis=1) == 1]
    x = cp.Variable(m)
    return x, {"free": [], "bounds": [x >= 0.1, x <= 1.3]}.get(kind, [x >= 0])


def reference_value(seed, together=False):
    return judging.optimum_of(build(seed, reference=True, together=together).problem)


def verdicts(seed, together=False):
    """For each method: a word of `judging.verdict`, and the details."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            expected = reference_value(seed, together)
        except judging.Unsolved as error:
            return {"reference": ("unsolved", str(error))}
        return {method: _verdict(seed, together, method, expected) for method in TOLERANCES}


def large_verdicts(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {name: large_models.verdict(seed, name, tol) for name, tol in TOLERANCES.items()}


def special_verdicts(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind = special_models.KINDS[seed % len(special_models.KINDS)]
        return {kind.__name__: special_models.verdict(seed, UNITS)}


def regret_verdicts(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {"regret": regret_models.verdict(seed, UNITS)}


def event_verdicts(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {"events": random_events.verdict(seed, UNITS)}


def _verdict(seed, together, method, expected):
    try:
        built = build(seed, reference=False, together=together)
    except dro.ModelError as error:
        return "refused", str(error)
    drawn = _start(seed, together)[1]
    tolerance = max(TOLERANCES[method], drawn.tolerance)
    found = judging.verdict(built.problem, method, expected, tolerance, built.unit, built.constant)
    if found[0] != "right" or not np.isfinite(expected):
        return found
    try:
        worst = [*map(built.term.distribution_of, built.outcomes)]
    except (dro.ModelError, cp.SolverError) as error:
        return "failed", f"no distribution: {error}"
    marginals = [(w.points.reshape(len(w.points), -1) / built.unit, w.probabilities) for w in worst]
    distance = max(each.distance_of(*w) for each, w in zip(drawn.margins or [drawn], marginals))
    points, p = marginals[0]
    if drawn.margins:
        points, p = joint_sets.worst_coupling(marginals, built.true_costs, built.level)
    attained = judging.risk_of(built.true_costs(points), p, built.level)
    return judging.verdict_on_a_distribution(distance, attained, built.stated_risk()) or found


FAMILIES = {
    "ordinary": verdicts,
    "hard": hard_verdicts,
    "together": partial(verdicts, together=True),
    "large": large_verdicts,
    "special": special_verdicts,
    "regret": regret_verdicts,
    "events": event_verdicts,
}
COLUMNS = ["right", "refused", "warned", "failed", "crashed", "wrong"]


def report(family, seeds, jobs):
    """Print a family's faults and its table. Return whether any of them is a grave one."""
    print(f"\n{family.capitalize()} models")
    tasks = map(joblib.delayed(FAMILIES[family]), seeds)
    counts = defaultdict(Counter)
    for seed, result in zip(seeds, joblib.Parallel(jobs, return_as="generator")(tasks)):
        for method, (verdict, detail) in result.items():
            counts[method][verdict] += 1
            if verdict not in ("right", "refused"):
                print(f"seed {seed}, {method}: {verdict}: {detail[:150]}", flush=True)
    total = sum(counts.values(), Counter())
    counts.pop("reference", None)
    print(" " * 16 + "".join(f"{column:>9}" for column in COLUMNS))
    for method, count in counts.items():
        print(f"{method:<16}" + "".join(f"{count[column]:>9,}" for column in COLUMNS))
    print(f"Unsolved references: {total['unsolved']}")
    return any(total[verdict] for verdict in ("wrong", "crashed", "unsolved"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--ordinary", action="store_true", help="draw the first family alone")
    parser.add_argument("--hard", action="store_true", help="draw the second family alone")
    parser.add_argument("--together", action="store_true", help="draw stated and joint sets")
    parser.add_argument("--large", action="store_true", help="draw models of thousands of rows")
    parser.add_argument("--special", action="store_true", help="draw integers, ratios, trees...")
    parser.add_argument("--regret", action="store_true", help="draw models for minimize_regret")
    parser.add_argument("--events", action="store_true", help="draw probabilities and odd costs")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.models)
    chosen = [family for family in FAMILIES if getattr(arguments, family)] or ["ordinary", "hard"]
    faults = [report(family, seeds, arguments.jobs) for family in chosen]
    raise SystemExit(any(faults))


if __name__ == "__main__":
    main()
