"""More sets for random_models.py: from constraints, intersected, and with any dependence.

Each is also given as its primal program, which is constraints on the probabilities of points.
"""

from itertools import product

import cvxpy as cp
import numpy as np

import cvxdro as dro

try:
    from . import random_sets
except ImportError:  # run as a script
    import random_sets

Drawn = random_sets.Drawn
ON_POINTS = [
    random_sets.band,
    random_sets.kolmogorov_smirnov,
    random_sets.divergence,
    random_sets.counts,
]
WITHOUT_POINTS = [random_sets.wasserstein, random_sets.deviations]
MOST_JOINT_POINTS = 250


def pick(rng, options):
    return options[rng.integers(len(options))]


def with_a_plan(p, centre, points):
    plan = cp.Variable((len(centre), len(centre)))
    distances = np.abs(points[:, None] - points).sum(axis=2)
    moved = cp.sum(cp.multiply(distances, plan))
    return [plan >= 0, cp.sum(plan, axis=1) == centre, cp.sum(plan, axis=0) == p, moved <= 0.1]


def second_moments(p, points):
    return points.T @ cp.diag(p) @ points


# Constraints on p that `centre` meets with room to spare, and whether they are linear.
NEAR = [
    (lambda p, centre, at: [cp.abs(cp.cumsum(p - centre)) <= 0.1], True),
    (lambda p, centre, at: [p @ at == centre @ at, p <= 1.8 * centre + 0.01], True),
    (with_a_plan, True),
    (lambda p, centre, at: [cp.norm(p - centre) <= 0.15], False),
    (lambda p, centre, at: [cp.sum(cp.entr(p)) >= 0.9 * cp.sum(cp.entr(centre)).value], False),
    (lambda p, centre, at: [cp.sum(cp.power(p, 1.5)) <= 1.1 * np.sum(centre**1.5)], False),
    (
        lambda p, centre, at: [
            second_moments(p, at) << second_moments(centre, at).value + 0.1 * np.eye(at.shape[1])
        ],
        False,
    ),
]


def a_member(rng, drawn):
    """Probabilities in a set, near to some that are drawn at random."""
    p, near = cp.Variable(len(drawn.points)), rng.dirichlet(np.full(len(drawn.points), 5))
    rows = [p >= 0, cp.sum(p) == 1, *drawn.allows(p)]
    cp.Problem(cp.Minimize(cp.sum_squares(p - near)), rows).solve(cp.CLARABEL)
    inside = p.value.clip(0)
    # Halfway to another member, so that it is not on the set's edge.
    cp.Problem(cp.Minimize(0), rows).solve(cp.CLARABEL)
    return (inside + p.value.clip(0)) / (inside.sum() + p.value.clip(0).sum())


def stated(rng):
    points, (near, linear) = random_sets.table(rng), pick(rng, NEAR)
    centre = rng.dirichlet(np.full(len(points), 3))

    def allows(p):
        return near(p, centre, points)

    return Drawn(lambda u: dro.DiscreteAmbiguity(u * points, allows), points, allows, linear=linear)


def on_the_same_points(rng):
    first, (near, linear) = pick(rng, [stated, *ON_POINTS])(rng), pick(rng, NEAR)
    centre = a_member(rng, first)

    def allows(p):
        return near(p, centre, first.points)

    def ambiguity(u):
        one = first.ambiguity(u)
        at = np.reshape(one.points, (len(one.points), -1)) / u
        # A set may list a point twice, once for each side of it.
        merged = np.abs(first.points[:, None] - at).max(axis=2) < 1e-9
        return one & dro.DiscreteAmbiguity(one.points, lambda p: allows(merged @ p))

    return first._replace(
        ambiguity=ambiguity,
        allows=lambda p: [*first.allows(p), *allows(p)],
        linear=linear and first.linear,
    )


def with_facts(rng):
    """Without points, an affine fact leaves the worst cases on the same corners."""
    first = pick(rng, [stated, *ON_POINTS, *WITHOUT_POINTS])(rng)
    centre = a_member(rng, first)
    mean, m = centre @ first.points, first.points.shape[1]
    spread = second_moments(centre, first.points - mean).value + 0.05 * np.eye(m)
    deviation = centre @ np.abs(first.points - mean) + 0.02
    kind = pick(rng, ["mean", "at most", *["deviation", "moments"] * (not first.piecewise)])

    def facts(p, at):
        of_the_spread = {
            "deviation": lambda: [p @ np.abs(at - mean) <= deviation],
            "moments": lambda: [second_moments(p, at - mean) << spread],
        }
        if kind == "at most":
            return [p @ at.sum(axis=1) <= mean.sum()]
        return [p @ at == mean, *of_the_spread.get(kind, list)()]

    def ambiguity(u):
        one = first.ambiguity(u)
        if kind == "moments":
            moments = (u * mean).reshape(one.shape), (u**2 * spread).reshape(one.shape * 2)
            return one & dro.MomentAmbiguity(mean=moments[0], covariance=moments[1])
        z = cp.Variable(m)
        means = [cp.sum(z) <= u * mean.sum()] if kind == "at most" else [z == u * mean]
        means += [cp.abs(z - u * mean) <= u * deviation] * (kind == "deviation")
        return one & dro.ExpectationAmbiguity(z, means=means)

    def excess(at, p):
        broken = (np.max(row.violation()) for row in facts(cp.Constant(p), at))
        return max(first.distance_of(at, p), *broken)

    return first._replace(
        ambiguity=ambiguity,
        allows=lambda p: [*first.allows(p), *facts(p, first.points)],
        linear=first.linear and kind != "moments",
        excess=excess,
    )


def couplings(margins):
    """All combinations of some tables' rows, and the matrices that sum them to each table's."""
    places = np.array(list(product(*(range(len(each)) for each in margins))))
    points = np.hstack([each[k] for each, k in zip(margins, places.T)])
    return points, [np.eye(len(each))[k].T for each, k in zip(margins, places.T)]


def any_dependence(rng):
    kinds = [stated, with_facts, random_sets.empirical, *ON_POINTS, *WITHOUT_POINTS]
    while True:
        margins = [pick(rng, kinds)(rng) for _ in range(rng.integers(2, 4))]
        count, columns = zip(*(each.points.shape for each in margins))
        if np.prod(count) <= MOST_JOINT_POINTS and sum(columns) <= 3:
            break
    points, sums = couplings([each.points for each in margins])
    return Drawn(
        lambda u: [each.ambiguity(u) for each in margins],
        points,
        lambda p: [row for each, of in zip(margins, sums) for row in each.allows(of @ p)],
        piecewise=True,
        linear=all(each.linear for each in margins),
        margins=margins,
    )


def worst_coupling(marginals, costs_at, level):
    """The joint distribution with these (points, probabilities) that has the highest risk."""
    kept = [(points[p > 1e-9], p[p > 1e-9] / p[p > 1e-9].sum()) for points, p in marginals]
    points, sums = couplings([points for points, _ in kept])
    joint, tail = cp.Variable(len(points), nonneg=True), cp.Variable(len(points), nonneg=True)
    rows = [of @ joint == p for of, (_, p) in zip(sums, kept)]
    rows += [(1 - (level or 0)) * tail <= joint, cp.sum(tail) == 1]
    cp.Problem(cp.Maximize(costs_at(points) @ tail), rows).solve(cp.CLARABEL)
    return points, joint.value


SETS = [stated, on_the_same_points, with_facts, any_dependence]
