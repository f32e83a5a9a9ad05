"""Random probabilities and costs of one column, against a linear program on a fine grid.

The grid's program finds a distribution of the set, so the worst case must be at least its value,
and no further above it than the grid's spacing explains.
"""

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

import cvxdro as dro

try:
    from . import judging, random_sets
except ImportError:  # run as a script
    import judging
    import random_sets

TOLERANCE = 5e-3
SETS = ["moments", "deviation", "transport", "squared transport"]
TERMS = ["inside", "outside", "at least", "any cost", "quadratic pieces", "curved inside"]


def by_grid(kind, samples, size, grid, values):
    """The highest mean of the values. Each sample of a ball has its own row of masses."""
    if "transport" in kind:
        power, count = 1 + (kind != "transport"), len(samples)
        moves = np.abs(grid - samples[:, None]).reshape(1, -1) ** power
        totals = sparse.kron(np.eye(count), np.ones((1, len(grid))))
        rows = moves, [size**power], totals, np.full(count, 1 / count)
        return -optimize.linprog(-np.tile(values, count), *rows).fun
    power = 1 + (kind == "moments")
    rows = [np.abs(grid - samples.mean()) ** power], [size**power], [grid**0, grid]
    return -optimize.linprog(-values, *rows, [1, samples.mean()]).fun


def distance_of(kind, samples, size, points, p):
    """How far a distribution is from meeting the set's definition."""
    if "transport" in kind:
        power = 1 + (kind != "transport")
        prices = np.abs(points - samples[:, None]) ** power
        return random_sets.least_transport(prices, 1 / len(samples), p) - size**power
    power, moves = 1 + (kind == "moments"), points - samples.mean()
    return max(abs(p @ moves), p @ np.abs(moves) ** power - size**power)


def declared(kind, samples, size, support):
    if "transport" in kind:
        order = 1 + (kind != "transport")
        return dro.WassersteinAmbiguity(samples, radius=size, order=order, support=support)
    if kind == "moments":
        return dro.MomentAmbiguity(mean=samples.mean(), covariance=size**2, support=support)
    z = cp.Variable()
    means = [z == samples.mean(), cp.abs(z - samples.mean()) <= size]
    return dro.ExpectationAmbiguity(z, support=[z >= support[0], z <= support[1]], means=means)


def verdict(seed, units):
    rng = np.random.default_rng([seed, 19])
    kind, name, u = SETS[seed % 4], TERMS[seed // 4 % len(TERMS)], rng.choice(units)
    samples, size = rng.uniform(2, 8, 3), rng.uniform(0.3, 1.5)
    low, high = np.sort(rng.uniform(0.5, 9.5, 2))
    unbounded = name == "quadratic pieces" and kind in ("moments", "squared transport")
    far = np.geomspace(1e-2, 1e3, 600) if unbounded else np.zeros(0)
    beside = np.add.outer([low, high], [-1e-7, 0, 1e-7]).ravel()
    t = np.r_[np.linspace(0, 10, 1001), samples, beside, -far, 10 + far]
    xi = dro.RandomVariable(
        declared(kind, u * samples, u * size, None if unbounded else (0, 10 * u))
    )

    def between(t):
        return 1.0 * ((t >= low) & (t <= high))

    # `loss` is the function of the outcome whose highest mean is `found`.
    event = [xi >= low * u, xi <= high * u]
    if name in ("inside", "curved inside"):
        curved = [cp.exp(xi / u) >= np.exp(low), cp.sqrt(xi / u) <= np.sqrt(high)]
        term, loss = dro.max_probability(event if name == "inside" else curved), between
        found = term.value
    elif name == "outside":
        term, loss = dro.min_probability(event), lambda t: 1 - between(t)
        found = 1 - term.value
    elif name == "at least":
        term, loss = dro.min_probability(xi >= low * u), lambda t: 1.0 * (t < low)
        found = 1 - term.value
    else:
        if name == "any cost":
            cost, loss = xi.apply(lambda each: np.sin(each / u)), np.sin
        else:
            cost = cp.maximum(cp.square(xi / u - low), 3 * (high - xi / u))

            def loss(t):
                return np.maximum((t - low) ** 2, 3 * (high - t))

        # A variable makes the solve go through the dual.
        term = dro.max_expectation(cost + cp.Variable(nonneg=True))
        problem = cp.Problem(cp.Minimize(term))
        found = problem.solve()
        if problem.status != cp.OPTIMAL:
            return "warned", f"{kind}, {name}: {problem.status}"
    expected = by_grid(kind, samples, size, t, loss(t))
    close = -TOLERANCE / 10 <= (found - expected) / max(abs(expected), 1) <= TOLERANCE
    detail = f"{kind}, {name}: {found:.7g} for {expected:.7g} in the unit {u:g}"
    if not close:
        return "wrong", detail
    try:
        worst = term.distribution
    except (dro.ModelError, cp.SolverError) as error:
        return "failed", f"{detail}: no distribution: {error}"
    points, p = worst.points / u, worst.probabilities
    distance = max(distance_of(kind, samples, size, points, p), -p.min(), abs(p.sum() - 1))
    distance = distance if unbounded else max(distance, -points.min(), points.max() - 10)
    word, fault = judging.verdict_on_a_distribution(distance, p @ loss(points), found) or (
        "right",
        "",
    )
    return word, f"{detail} {fault}"
