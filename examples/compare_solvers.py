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
studies_to_run = [
    ({"points": [100, 1000, 10_000, 100_000][:count]}, methods, "scaling"),
    ({"dimension": [1, 2, 5, 10][:count], "points": [4000]}, methods, "scaling"),
    ({"dimension": [2], "points": [4000]}, {"Clarabel": {}} | batches, "convergence"),
]
figure, axes = pyplot.subplots(2, 3, figsize=(13, 7), layout="constrained")
for (grid, runs, kind), (top, bottom) in zip(studies_to_run, axes.T):
    found = dro.benchmark(model, grid, runs, repeats=repeats, n_jobs=arguments.jobs)
    print(found, end="\n\n", flush=True)
    found.plot(top, kind=kind)
    found.plot(bottom, kind=kind, y="excess", x=None if kind == "scaling" else "iterations")
studies.save(figure, arguments, "solvers.png")
