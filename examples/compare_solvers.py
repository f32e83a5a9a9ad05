"""When does SGD beat Clarabel? As the points, the dimension and the batch grow.

The model is a newsvendor with one item for each dimension, under a band on the unit cube that is
20% either side of a tilted density. Needs: pip install ".[plot]"
"""

import cvxpy as cp
import numpy as np
import studies
from matplotlib import pyplot

import cvxdro as dro


def model(points=1000, dimension=1, seed=0):
    def density(t):
        return np.prod(0.5 + np.reshape(t, (len(t), -1)), axis=1)

    cube = (0, 1) if dimension == 1 else (np.zeros(dimension), np.ones(dimension))
    band = dro.FunctionBand(lambda t: 0.8 * density(t), lambda t: 1.2 * density(t), support=cube)
    uniform = dro.ConfidenceBandAmbiguity(band, points="uniform", n_points=points, seed=seed)
    demand = dro.RandomVariable(uniform)
    order = cp.Variable(demand.shape, bounds=[0, 1])
    cost = cp.sum(cp.maximum(3 * (demand - order), order - demand))
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)))


arguments = studies.command_line(__doc__)
repeats, count = (5, 4) if arguments.full else (1, 2)
published = {"method": "sgd", "step": "published", "max_iters": 4000, "tol": 0}
methods = {"Clarabel": {}, "Algorithm 3": published, "adaptive SGD": {"method": "sgd"}}
batches = {f"batch {size}": published | {"batch_size": size} for size in [1, 16, 256, 4096][:count]}


def study(grid, runs):
    found = dro.benchmark(model, grid, runs, repeats=repeats, n_jobs=arguments.jobs)
    print(found, end="\n\n", flush=True)
    return found


figure, (top, bottom) = pyplot.subplots(2, 3, figsize=(13, 7), layout="constrained")
by_points = study({"points": [100, 1000, 10_000, 100_000][:count]}, methods)
by_dimension = study({"dimension": [1, 2, 5, 10][:count], "points": [4000]}, methods)
by_batch = study({"dimension": [2], "points": [4000]}, {"Clarabel": {}} | batches)
for column, found in enumerate([by_points, by_dimension]):
    found.plot(top[column], y="seconds")
    found.plot(bottom[column], y="excess")
by_batch.plot(top[2], kind="convergence")
by_batch.plot(bottom[2], kind="convergence", x="iterations")
studies.save(figure, arguments, "solvers.png")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
by_points.plot(left, kind="tradeoff")
by_dimension.plot(right, kind="profile", target=0.01)
studies.save(figure, arguments, "tradeoff.png")
