"""How often the bands and the certificates hold, at alpha = 0.1.

A certificate is judged against the true cost of its decision, on the values as they are recorded.
An empty set counts as a miss.
"""

import sys
import warnings
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
from scipy import stats

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies
from benchmarks.columns import COLUMNS

LEVELS = (np.arange(200_000) + 0.5) / 200_000
TAILS = [(19, 1), (1, 19)]  # the prices of a unit short and of one left over


def column_trials(name, seeds):
    column = COLUMNS[name]
    outcomes = column.quantile(LEVELS)
    return [column_trial(column, outcomes, seed) for seed in seeds]


def column_trial(column, outcomes, seed):
    """Whether each tail held, the set was empty, it warned of a heavy tail, or missed unwarned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            demand, held = dro.RandomVariable(column.draw(np.random.default_rng(seed))), []
        except dro.EmptyAmbiguityError:
            return False, False, True, False, False
        warned = any("tail" in str(warning.message) for warning in caught)
        for short, left in TAILS:
            order = cp.Variable()
            cost = cp.maximum(short * (demand - order), left * (order - demand))
            value = cp.Problem(cp.Minimize(dro.max_expectation(cost))).solve()
            miss = outcomes - order.value
            held.append(value * (1 + 1e-6) >= np.maximum(short * miss, -left * miss).mean())
    return *held, False, warned, not (all(held) or warned)


def covers(band, points, density):
    lower, upper = band.bounds(points)
    return np.all((lower <= density) & (density <= upper))


def histogram_trial(make, seed):
    truth, points = stats.beta(2, 2), np.linspace(0, 1, 1000)
    return covers(
        make(truth.rvs(3000, random_state=seed), support=(0, 1), lipschitz=6),
        points,
        truth.pdf(points),
    )


def bootstrap_trial(n, seed):
    """Whether the band covers the smoothed density, and the true one."""
    band = dro.KDEBand(np.random.default_rng([seed, n]).normal(size=n), support=(-8, 8), seed=seed)
    points = np.linspace(-4, 4, 200)
    return [
        covers(band, points, stats.norm.pdf(points, scale=s))
        for s in (np.hypot(1, band.bandwidth), 1)
    ]


def ends_trial(name, seed):
    """The same for a density that is high at a stated end, where the kernels are reflected."""
    rng, line = np.random.default_rng([seed, 7]), np.linspace(0, 1, 101)
    if name == "exponential":
        band = dro.KDEBand(rng.exponential(size=1000), support=(0, None), seed=seed)
        points, smoothed = 5 * line, stats.exponnorm(1 / band.bandwidth, scale=band.bandwidth).pdf
        densities = smoothed(points) + smoothed(-points), np.exp(-points)
        return [covers(band, points, density) for density in densities]
    square = np.stack(np.meshgrid(*[np.linspace(0, 1, 15)] * 2), axis=-1).reshape(-1, 2)
    shape, points = (1000, line) if name == "uniform" else ((1000, 2), square)
    return [covers(dro.KDEBand(rng.random(shape), support=(0, 1), seed=seed), points, 1)] * 2


def main():
    arguments = studies.command_line(__doc__)
    trials = arguments.trials or (1000 if arguments.full else 2)

    def rates(function, case):
        calls = (joblib.delayed(function)(case, seed) for seed in range(trials))
        return np.mean(joblib.Parallel(arguments.jobs)(calls), axis=0)

    print(f"{trials} trials; a rate of 0.9 has a standard error of {np.sqrt(0.09 / trials):.3f}")
    print(f"{'':36}{'upper tail':>11}{'lower tail':>11}{'empty':>8}{'warned':>8}{'silent':>8}")
    for name in COLUMNS:
        batches = np.array_split(range(trials), min(trials, 4))
        calls = (joblib.delayed(column_trials)(name, seeds) for seeds in batches)
        shares = np.concatenate(joblib.Parallel(arguments.jobs)(calls)).mean(axis=0)
        print("{:36}{:11.3f}{:11.3f}{:8.3f}{:8.3f}{:8.3f}".format(name, *shares), flush=True)
    for make in (dro.HistogramBand, dro.FrequencyPolygonBand):
        print(f"{make.__name__:28} density {rates(histogram_trial, make):.3f}")
    for n in (50, 200, 1000):
        print(
            "bootstrap, N = {:<13} smoothed density {:.3f}  true density {:.3f}".format(
                n, *rates(bootstrap_trial, n)
            )
        )
    for name in ("uniform", "square", "exponential"):
        smoothed, true = rates(ends_trial, name)
        print(f"bootstrap, {name:<17} smoothed density {smoothed:.3f}  true density {true:.3f}")


if __name__ == "__main__":
    main()
