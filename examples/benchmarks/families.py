"""The unimodal set with a budget, against the one with a band's bounds for each rank.

Each figure is the certificate less the true optimum, as a share of the same with the band's
bounds. It is a geometric mean over the distributions. Lower is tighter. The budget's weights were
chosen with --tuning, which uses other distributions.

The band's own defaults were chosen here too. Equal shares of alpha for intervals of all spans
gave 1.12, as much alpha against light tails as against heavy ones 1.03, and half of alpha on the
local intervals 1.03. The spacing of the ranks changed the figure by 0.01 at most.
"""

import sys
from pathlib import Path

import joblib
import numpy as np
from scipy import optimize, stats

from cvxdro.bands.column.budget import budget_family
from cvxdro.bands.column.line import Line
from cvxdro.bands.column.mass_bounds import MassBounds
from cvxdro.bands.rank_intervals import multiscale_family
from cvxdro.bands.step_densities import StepDensities

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

DISTRIBUTIONS = [*studies.DEMANDS.values(), (stats.beta(4, 14, scale=250), 250 * 3 / 16)]
FOR_TUNING = [
    (stats.triang(0.35, scale=250), 87.5),
    (stats.beta(7, 7, scale=250), 125),
    (stats.beta(1.3, 7, scale=250), 250 * 0.3 / 6.3),
    (stats.beta(3, 1.6, scale=250), 250 * 2 / 2.6),
    (stats.truncweibull_min(2.2, 0, 3.5, scale=250 / 3.5), 250 / 3.5 * (1.2 / 2.2) ** (1 / 2.2)),
]
COSTS = {
    "upper tail": lambda x, t: np.maximum(19 * (t - x), x - t),
    "lower tail": lambda x, t: np.maximum(19 * (x - t), t - x),
    "deviation": lambda x, t: np.abs(x - t),
    "mean": lambda x, t: t,
    "-mean": lambda x, t: -t,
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


def certificates(family, samples, mode):
    """One for each cost; NaN if the set is empty."""
    ends, line = np.r_[0, np.sort(samples) / 250, 1], Line(0.0, 1.0, np.zeros(0))
    known = MassBounds(line, (0.0, 1.0), ends[family.ranks], family.bounds, budget=family.budget)
    modes = (0.0, 1.0) if mode is None else (mode / 250,) * 2
    densities = StepDensities(known, modes, np.inf, tuple(np.linspace(0, 1, 61)))
    if not densities.splits:
        return np.full(len(COSTS), np.nan)
    centres = densities.edges[:-1] + densities.widths / 2

    def worst(costs):
        return densities.polytope.maximise(costs, densities.splits)[1] @ costs

    return [least(lambda x, f=f: worst(f(x, centres)), name) for name, f in COSTS.items()]


def ratios(distribution, mode, n, trials):
    """The budget's mean excess over the band's, for each cost."""
    families = budget_family(n, 0.1, 0), multiscale_family(n, 0.1, 0)
    draws = [distribution.rvs(n, random_state=seed) for seed in range(trials)]
    found = np.array([[certificates(each, rows, mode) for each in families] for rows in draws])
    both_fit = np.isfinite(found).all(axis=(1, 2))
    budget, band = found[both_fit].mean(axis=0) - true_optima(distribution)
    return budget / band


def main():
    arguments = studies.command_line(__doc__, "--tuning")
    trials = arguments.trials or (12 if arguments.full else 2)
    cases = FOR_TUNING if arguments.tuning else DISTRIBUTIONS
    print(f"{'':22}" + "".join(f"{name:>12}" for name in [*COSTS, "all", "highest"]))
    for known in (True, False):
        for n in (30, 200, 1000) if arguments.full else (30,):
            calls = (
                joblib.delayed(ratios)(distribution, mode if known else None, n, trials)
                for distribution, mode in cases
            )
            logs = np.log(joblib.Parallel(arguments.jobs)(calls))
            row = np.exp([*logs.mean(axis=0), logs.mean(), logs.max()])
            title = f"N = {n}, {'mode' if known else 'no mode'}"
            print(f"{title:22}" + "".join(f"{value:12.3f}" for value in row), flush=True)


if __name__ == "__main__":
    main()
