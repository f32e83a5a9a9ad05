"""Four solvers on real columns under one norm constraint, one of them written here.

A site covers each day's wind, rain and swing in temperature, and the covers share one budget. The
data are Seattle's daily weather, 2012 to 2015 (NOAA, public domain), from the vega_datasets
package. The prices are made up. Needs: pip install ".[examples]"
"""

import cvxpy as cp
import numpy as np
import studies
from matplotlib import pyplot
from vega_datasets import local_data

import cvxdro as dro

arguments = studies.command_line(__doc__)
# This study is of solvers and claims no guarantee, so the order of the days does not matter.
days = local_data.seattle_weather().sample(300, random_state=0)
swing = (days["temp_max"] - days["temp_min"]).round(1)
bands = [
    dro.ShapeRestrictedBand(days["wind"], support=(0, 15), mode=(2, 3.5)),
    dro.ShapeRestrictedBand(days["precipitation"].round(), support=(0, 80), mode=0),
    dro.ShapeRestrictedBand(swing, support=(0, 25), mode=(4, 8)),
]


def model(points=1000, seed=0):
    cover, cost = cp.Variable(len(bands), nonneg=True, name="cover"), 0
    for k, band in enumerate(bands):
        # Each column gets points of its own.
        options = {"points": "uniform", "n_points": points, "seed": len(bands) * seed + k}
        miss = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, **options)) - cover[k]
        cost += dro.max_expectation(cp.maximum(9 * miss, -miss))
    return cp.Problem(cp.Minimize(cost), [cp.norm(cover) <= 18])


def heavy_ball(oracle, length=2.0):
    """Projected subgradient steps with momentum, on the fixed points."""
    x, velocity = oracle.start, 0.0
    for k in range(1, 301):
        _, slope = oracle(x)
        velocity = 0.7 * velocity + slope / np.linalg.norm(slope)
        x = oracle.project(x - length / k * velocity)
        if oracle.record(x):
            break
    return x


runs = {
    "Clarabel": {},
    "Algorithm 3": {"method": "sgd", "step": "published", "max_iters": 2000, "tol": 0},
    "adaptive": {"method": "sgd"},
    "heavy ball": heavy_ball,
}
comparison = dro.compare(model(), runs)
print(comparison)
print("Algorithm 3 used", comparison.results["Algorithm 3"].constants)

sizes, repeats = ([400, 1600, 6400, 25_600], 5) if arguments.full else ([400, 3200], 2)
study = dro.benchmark(model, {"points": sizes}, runs, repeats=repeats, n_jobs=arguments.jobs)
print(study)

figure, axes = pyplot.subplots(1, 3, figsize=(16, 4.5), layout="constrained")
comparison.plot(axes[0], kind="convergence")
study.plot(axes[1], kind="tradeoff")
study.plot(axes[2], kind="profile", target=0.005)
studies.save(figure, arguments, "own_solver.png")
