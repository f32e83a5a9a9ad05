"""Random certificates against a truth that is known.

Each model draws a cost, a support, units, labels and a distribution on finitely many outcomes, so
that its true cost is a sum in NumPy. Two things are checked. The highest cost must be at least what
dense sampling finds: one that is not makes a *false* certificate. And at alpha = 0.1, at most a
tenth of the certificates may be below the truth.
"""

import argparse
import warnings
from itertools import product

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import cvxdro as dro

ALPHA = 0.1
UNITS = [1e-6, 1e-3, 1.0, 1.0, 1e3, 1e9]

# A function of two scores s and t, in CVXPY and in NumPy.
SHAPES = {
    "piecewise": [
        (lambda s, t: cp.maximum(3 * s, -s, t), lambda s, t: np.maximum(np.maximum(3 * s, -s), t)),
        (lambda s, t: cp.abs(s) + 1e-3 * t, lambda s, t: abs(s) + 1e-3 * t),
        (lambda s, t: s - 2 * t, lambda s, t: s - 2 * t),
    ],
    "convex": [
        (lambda s, t: cp.square(s) + cp.exp(t), lambda s, t: s**2 + np.exp(t)),
        (lambda s, t: cp.norm(cp.hstack([s, t])), np.hypot),
        (lambda s, t: cp.logistic(s) + t**6, lambda s, t: np.logaddexp(0, s) + t**6),
    ],
    "concave": [
        (lambda s, t: cp.minimum(s, t), np.minimum),
        (lambda s, t: t - cp.square(s), lambda s, t: t - s**2),
        (lambda s, t: cp.sqrt(s + 9) - t**4, lambda s, t: np.sqrt(s + 9) - t**4),
    ],
    "mixed": [
        (lambda s, t: s * t, np.multiply),
        (lambda s, t: cp.abs(s) - cp.huber(t), lambda s, t: abs(s) - 2 * special.huber(1, t)),
        (lambda s, t: cp.minimum(cp.pos(s), 0.3) * t, lambda s, t: np.clip(s, 0, 0.3) * t),
        (lambda s, t: s / (1 + cp.abs(t)), lambda s, t: s / (1 + abs(t))),
    ],
    "odd powers": [
        (lambda s, t: t - s**3, lambda s, t: t - s**3),
        (lambda s, t: s**3 - 2 * s, lambda s, t: s**3 - 2 * s),
        (
            lambda s, t: cp.pos(-(s**5)) + cp.abs(t**3),
            lambda s, t: np.maximum(-(s**5), 0) + abs(t**3),
        ),
        (lambda s, t: cp.inv_pos(s - 9) + t, lambda s, t: 1 / (s - 9) + t),
    ],
}
KINDS = [*SHAPES, "second stage"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def draw_outcomes(rng, low, high):
    """Outcomes in the box and their probabilities. Some laws have a rare far corner."""
    outcomes = low + (high - low) * rng.beta(*rng.uniform(0.4, 4, 2), (60, len(low)))
    outcomes = np.round(outcomes, 3)
    outcomes[0] = np.where(rng.random(len(low)) < 0.5, low, high)
    chances = rng.dirichlet(np.full(60, pick(rng, [0.02, 1, 10])))
    chances[0] = pick(rng, [0, 0.003, 0.03])
    return np.clip(outcomes, low, high), chances / chances.sum()


def risk(costs, chances, level):
    if not level:
        return chances @ costs
    return min(t + chances @ np.maximum(costs - t, 0) / (1 - level) for t in costs)


def check(seed):
    """The kind of cost, the route, and: refused, warned, false, missed or held."""
    rng = np.random.default_rng([seed, 17])
    kind, m = KINDS[seed % len(KINDS)], rng.integers(1, 4)
    low, high = -np.round(rng.uniform(0, 1, m), 1), np.round(rng.uniform(0.5, 1, m), 1)
    outcomes, chances = draw_outcomes(rng, low, high)
    units, scale = rng.choice(UNITS, m), pick(rng, UNITS)
    names = pick(rng, [["rye", "oat", "malt"], [101, 7, 55], [("a", 1), ("a", 2), ("b", 1)]])[:m]
    slopes, shifts = rng.uniform(-1, 1, (2, m)), rng.uniform(-0.5, 0.5, 2)
    level, shape = pick(rng, [None, None, 0.8]), pick(rng, SHAPES.get(kind, [None]))
    routes = ["held out", "fit and certify", "groups"] + ["own set"] * (3 * (m == 1))
    route, count = pick(rng, routes), pick(rng, [40, 300])

    def true_costs(points):
        s, t = slopes @ points.T + shifts[:, None]
        return scale * (shape[1](s, t) if shape else (4 + t) * np.maximum(s, 0))

    def frame(count, copies=1):
        rows = outcomes[rng.choice(60, count, p=chances)].repeat(copies, axis=0) * units
        table = pd.DataFrame(rows, columns=pd.Index(names))
        return table.iloc[:, rng.permutation(m)]

    def model(rows):
        ambiguity = dro.EmpiricalAmbiguity(rows)
        if route == "own set":
            ambiguity = dro.CDFBandAmbiguity(rows, support=(low[0] * units[0], high[0] * units[0]))
        xi, held = dro.RandomVariable(ambiguity), []
        labelled = [pd.Series(each / units, pd.Index(names))[::-1] for each in slopes]
        if m == 1:
            s, t = (each.iloc[0] * xi + shift for each, shift in zip(labelled, shifts))
        else:
            s, t = shifts[0] - (-xi) @ labelled[0], labelled[1] @ (2 * xi) / 2 + shifts[1]
        if shape:
            cost = scale * shape[0](s, t)
        else:
            bought = dro.Recourse(nonneg=True)
            cost, held = scale * (4 + t) * bought, [bought >= s]
        term = (
            dro.max_cvar(cost, level, subject_to=held) if level else dro.max_expectation(cost, held)
        )
        return cp.Problem(cp.Minimize(term))

    support = {name: (low[k] * units[k], high[k] * units[k]) for k, name in enumerate(names)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if route == "own set":
                certificate, top = dro.certify(model(frame(count))), np.inf
            else:
                if route == "held out":
                    certificate = dro.certify(model(frame(30)), frame(count), support=support)
                else:
                    groups = np.arange(count).repeat(4) if route == "groups" else None
                    rows = frame(count, 1 if groups is None else 4)
                    certificate = dro.fit_and_certify(model, rows, support=support, groups=groups)
                # As alpha vanishes, the bound from one row rises to the highest cost.
                problem = certificate.problem
                top = dro.certify(problem, frame(1), support=support, alpha=1e-12).value
        except (dro.DataError, dro.ModelError) as error:
            return kind, route, "refused", str(error)
    dense = np.array(list(product(*np.linspace(low, high, [2001, 101, 31][m - 1]).T)))
    sampled, truth = true_costs(dense), risk(true_costs(outcomes), chances, level)
    slack = 1e-6 * np.abs(sampled).max()
    if top < sampled.max() - slack:
        return kind, route, "false", f"the highest cost is {top:g}, and {sampled.max():g} was found"
    if told := [each for each in caught if issubclass(each.category, dro.CvxdroWarning)]:
        return kind, route, "warned", str(told[0].message)
    return kind, route, "held" if certificate.value >= truth - slack else "missed", ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=60)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    results = joblib.Parallel(arguments.jobs)(map(joblib.delayed(check), range(arguments.models)))
    table = pd.DataFrame(results, columns=["cost", "route", "verdict", "detail"])
    for seed, row in table[~table.verdict.isin(["held", "missed"])].iterrows():
        print(f"seed {seed}, {row.cost}, {row.route}: {row.verdict}: {row.detail[:100]}")
    verdicts, failed = ["held", "missed", "warned", "refused", "false"], False
    for by in ("cost", "route"):
        counts = pd.crosstab(table[by], table.verdict).reindex(columns=verdicts, fill_value=0)
        print(counts, end="\n\n")
        too_many = stats.binom.isf(1e-3, counts["held"] + counts["missed"], ALPHA)
        failed |= bool(counts["false"].any() or (counts["missed"] > too_many).any())
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
