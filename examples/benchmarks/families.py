"""Compare families of intervals, and ways of sharing alpha, on several costs and distributions.

Each figure is the unimodal set's certificate less the true optimum, as a share of the same for the
default family, averaged geometrically over the distributions and sizes. Lower is tighter.
"""

import sys
from pathlib import Path

import joblib
import numpy as np
from scipy import optimize, stats

from cvxdro.bands.column.line import Line
from cvxdro.bands.column.mass_bounds import MassBounds
from cvxdro.bands.rank_intervals import calibrate, multiscale_intervals, multiscale_ranks
from cvxdro.bands.step_densities import StepDensities

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

DISTRIBUTIONS = [*studies.DEMANDS.values(), (stats.beta(4, 14, scale=250), 250 * 3 / 16)]
COSTS = {
    "upper tail": lambda x, t: np.maximum(19 * (t - x), x - t),
    "lower tail": lambda x, t: np.maximum(19 * (x - t), t - x),
    "deviation": lambda x, t: np.abs(x - t),
    "mean": lambda x, t: t,
    "-mean": lambda x, t: -t,
}


def equal_shares(n):
    """Every interval from rank 0 or over 1, 2, 4 or 8 stretches, all at one tail probability."""
    knots = multiscale_ranks(n, 1.6, 12)
    pairs = {(0, end) for end in knots[1:-1]}
    pairs |= {pair for span in (1, 2, 4, 8) for pair in zip(knots[1:], knots[1 + span : -1])}
    return np.array(sorted(pairs)), np.ones((len(pairs), 2))


FAMILIES = {
    "default": multiscale_intervals,
    "equal shares, all spans": equal_shares,
    "CDF only": lambda n: multiscale_intervals(n, spans=(), local_share=0),
    "half of alpha local": lambda n: multiscale_intervals(n, local_share=0.5),
    "both sides alike": lambda n: multiscale_intervals(n, light_tail=1),
    "spans from 1": lambda n: multiscale_intervals(n, spans=(1, 2, 4, 8)),
    "ranks grow by 1.5": lambda n: multiscale_intervals(n, growth=1.5),
    "ranks grow by 3": lambda n: multiscale_intervals(n, growth=3),
    "20 ranks in the middle": lambda n: multiscale_intervals(n, middle=20),
}


def least(function, name):
    if "mean" in name:
        return function(0.0)
    return optimize.minimize_scalar(
        function, bounds=(0, 1), method="bounded", options={"xatol": 0.005}
    ).fun


def true_optima(distribution):
    outcomes = studies.quantiles(distribution, 2000) / 250
    return [least(lambda x, f=f: f(x, outcomes).mean(), name) for name, f in COSTS.items()]


def certificates(family, distribution, mode, seed, n):
    """One for each cost; NaN if the set is empty."""
    ends = np.r_[0, np.sort(distribution.rvs(n, random_state=seed)) / 250, 1]
    cuts = tuple(np.linspace(0, 1, 61))
    known = MassBounds(Line(0.0, 1.0, np.zeros(0)), (0.0, 1.0), ends[family.ranks], family.bounds)
    densities = StepDensities(known, (mode / 250,) * 2, np.inf, cuts)
    if not densities.splits:
        return np.full(len(COSTS), np.nan)
    centres = densities.edges[:-1] + densities.widths / 2

    def worst(costs):
        return densities.polytope.maximise(costs, densities.splits)[1] @ costs

    return [least(lambda x, f=f: worst(f(x, centres)), name) for name, f in COSTS.items()]


def excesses(make, trials, optima):
    families = {n: calibrate(*make(n), n, 0.1, 0) for n in (30, 200, 1000)}
    return [
        np.subtract([certificates(family, *case, seed, n) for seed in range(trials)], optimum)
        for n, family in families.items()
        for case, optimum in zip(DISTRIBUTIONS, optima)
    ]


def main():
    arguments = studies.command_line(__doc__)
    trials = arguments.trials or (12 if arguments.full else 2)
    optima = [true_optima(distribution) for distribution, _ in DISTRIBUTIONS]
    calls = (joblib.delayed(excesses)(make, trials, optima) for make in FAMILIES.values())
    results = np.array(joblib.Parallel(arguments.jobs)(calls))
    # Only samples that every family accepts are compared.
    means = np.nanmean(results + 0 * results.sum(axis=0), axis=2)
    logs = np.log(means / means[0]).mean(axis=1)
    print(f"{'':26}" + "".join(f"{name:>12}" for name in [*COSTS, "all"]))
    for name, row in zip(FAMILIES, logs):
        print(f"{name:26}" + "".join(f"{np.exp(value):12.3f}" for value in [*row, row.mean()]))


if __name__ == "__main__":
    main()
