"""Three solvers on the finite program, and two other methods, as the number of points grows.

The model is the ten-asset portfolio under a kernel band. Needs: pip install ".[plot]"
"""

import numpy as np
import studies
from matplotlib import pyplot

import cvxdro as dro

RUNS = {
    "Clarabel": {},
    "SCS": {"solver": "SCS"},
    "HiGHS": {"solver": "HIGHS"},
    "bundle": {"method": "bundle"},
    "sgd": {"method": "sgd"},
}

arguments = studies.command_line(__doc__)
band = studies.boxcar_band(studies.asset_returns(np.random.default_rng(0), 240))
sizes = [300, 1000, 3000, 10_000, 30_000] if arguments.full else [300, 1000]
limits = {label: {"time_limit": 30} for label in RUNS}
comparisons = []
for size in sizes:
    problem = studies.portfolio(dro.ConfidenceBandAmbiguity(band, n_points=size))
    comparisons.append(dro.compare(problem, RUNS, options=limits))
    print(f"\n{size:,} points\n{comparisons[-1]}", flush=True)

figure, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
for k, label in enumerate(RUNS):
    rows = [comparison.table[k] for comparison in comparisons]
    seconds = np.array([row["seconds"] or np.nan for row in rows])
    short = np.array([row["status"] != "optimal" for row in rows])
    ax.loglog(sizes, seconds, "o-", label=label, markevery=list(~short))
    ax.loglog(np.array(sizes)[short], seconds[short], "x", color=f"C{k}", markersize=9)
ax.set(xlabel="points", ylabel="seconds", title="A cross marks a run that did not end as optimal")
ax.legend(fontsize="small")
studies.save(figure, arguments, "solvers.png")
