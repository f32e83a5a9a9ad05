"""The Wasserstein models in RSOME and in skfolio. rivals.py runs this in their environment."""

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


def shop_by_rsome(samples, high, shortage, radius, capacity):
    """A recourse for each item that is affine in its demand and its distance, which is exact."""
    n, m = samples.shape
    model = dro.Model(n)
    demand, distance = model.rvar(m), model.rvar(m)
    ball = model.ambiguity()
    for i, row in enumerate(samples):
        ball[i].suppset(demand >= 0, demand <= high, abs(demand - row) <= distance)
    ball.exptset(rsome.E(distance).sum() <= float(radius))
    ball.probset(model.p == 1 / n)
    order, cost = model.dvar(m), model.dvar(m)
    for j in range(m):
        cost[j].adapt(demand[j])
        cost[j].adapt(distance[j])
    for i in range(n):
        cost.adapt(i)
    model.minsup(rsome.E(cost.sum()), ball)
    model.st(cost >= shortage * (demand - order), cost >= order - demand)
    model.st(order >= 0, order.sum() <= float(capacity))
    model.solve(display=False)
    return model.get()


def by_skfolio(returns, radius):
    model = DistributionallyRobustCVaR(
        risk_aversion=10, cvar_beta=0.8, wasserstein_ball_radius=radius
    )
    return model.fit(returns).problem_values_["objective"]


def main():
    task, report = json.load(sys.stdin), {}
    portfolio = {"returns": task["returns"], "radius": task["radius"]}
    for name, solve, data in (
        ("rsome", by_rsome, portfolio),
        ("skfolio", by_skfolio, portfolio),
        ("rsome, shop", shop_by_rsome, task["shop"]),
    ):
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            value = solve(**{key: np.array(each)[()] for key, each in data.items()})
            seconds.append(time.perf_counter() - start)
        report[name] = {
            "value": float(value),
            "seconds": min(seconds),
            "version": version(name.split(",")[0]),
        }
    print(json.dumps(report))


if __name__ == "__main__":
    main()
