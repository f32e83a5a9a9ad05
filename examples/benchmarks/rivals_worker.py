"""The Wasserstein portfolio in RSOME and in skfolio. rivals.py runs this in their environment."""

import json
import sys
import time
from importlib.metadata import version

import numpy as np
import rsome
from rsome import dro
from skfolio.optimization import DistributionallyRobustCVaR


def by_rsome(returns, radius):
    n, m = returns.shape
    model = dro.Model(n)
    outcome, distance = model.rvar(m), model.rvar()
    ball = model.ambiguity()
    for i, row in enumerate(returns):
        ball[i].suppset(rsome.norm(outcome - row, 1) <= distance)
    ball.exptset(rsome.E(distance) <= radius)
    ball.probset(model.p == 1 / n)
    weights, threshold = model.dvar(m), model.dvar()
    gain = outcome @ weights
    model.minsup(rsome.E(rsome.maxof(-gain + 10 * threshold, -51 * gain - 40 * threshold)), ball)
    model.st(weights >= 0, weights.sum() == 1)
    model.solve(display=False)
    return model.get()


def by_skfolio(returns, radius):
    model = DistributionallyRobustCVaR(
        risk_aversion=10, cvar_beta=0.8, wasserstein_ball_radius=radius
    )
    return model.fit(returns).problem_values_["objective"]


def main():
    task, report = json.load(sys.stdin), {}
    for name, solve in (("rsome", by_rsome), ("skfolio", by_skfolio)):
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            value = solve(np.array(task["returns"]), task["radius"])
            seconds.append(time.perf_counter() - start)
        report[name] = {"value": float(value), "seconds": min(seconds), "version": version(name)}
    print(json.dumps(report))


if __name__ == "__main__":
    main()
