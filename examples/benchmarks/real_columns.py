"""Which route gives the cheapest order, and the least stock for a service level, on real columns?

Each column stands for a population, and a trial draws N rows from it. The support is twice the
largest value, as someone might state it who had not seen the data. No mode is given. Costs are in
percent above the population's optimum. Needs: pip install ".[examples]"
"""

import sys
import warnings
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
from sklearn import datasets
from vega_datasets import local_data

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies


def real_columns():
    return {
        "Seattle's wind": local_data.seattle_weather()["wind"].to_numpy(),
        "cars' acceleration": local_data.cars()["Acceleration"].to_numpy(),
        "cars' fuel economy": local_data.cars()["Miles_per_Gallon"].dropna().to_numpy(),
        "diabetes progression": datasets.load_diabetes().target,
        "wines' magnesium": datasets.load_wine().data[:, 4],
    }


def sets_from(rows, top):
    support = (0, top)
    band = dro.ShapeRestrictedBand(rows, support=support)
    return dro.UnimodalAmbiguity(rows, support=support), dro.UnimodalAmbiguity(band)


def order_under(ambiguity, regret=False):
    problem = studies.newsvendor(ambiguity)
    bound = (
        dro.minimize_regret(problem, tol=0.02, time_limit=5).value if regret else problem.solve()
    )
    return float(problem.variables()[0].value), bound


def stock_for(ambiguity):
    stock = cp.Variable()
    covered = dro.min_probability(dro.RandomVariable(ambiguity) <= stock) >= 0.9
    return cp.Problem(cp.Minimize(stock), [covered]).solve()


def trial(column, n, seed):
    def cost(order):
        return np.maximum(19 * (column - order), order - column).mean()

    rows = np.random.default_rng([n, seed]).choice(column, n)
    best, quantile = min(map(cost, np.unique(column))), np.quantile(column, 0.9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dro.CvxdroWarning)  # a far end matters, as intended here
        try:
            budget, ranks = sets_from(rows, 2 * column.max())
        except dro.EmptyAmbiguityError:
            return None
        found = {
            "empirical": order_under(dro.EmpiricalAmbiguity(rows)),
            "divergence ball": order_under(dro.DivergenceAmbiguity(rows)),
            "worst case, budget": order_under(budget),
            "worst case, band": order_under(ranks),
            "regret, budget": order_under(budget, regret=True),
            "regret, band": order_under(ranks, regret=True),
        }
        stocks = {"budget": stock_for(budget), "band": stock_for(ranks)}
    return (
        {f"cost: {name}": cost(order) / best - 1 for name, (order, _) in found.items()}
        | {f"bound: {name}": found[name][1] / best for name in found if "regret" in name}
        | {f"stock for 90%: {name}": stock / quantile - 1 for name, stock in stocks.items()}
    )


def main(columns):
    arguments = studies.command_line(__doc__)
    sizes, trials = ([20, 80, 300], 8) if arguments.full else ([80], 1)
    columns = list(columns.values())[: None if arguments.full else 1]
    for n in sizes:
        seeds = range(arguments.trials or trials)
        calls = (joblib.delayed(trial)(column, n, seed) for column in columns for seed in seeds)
        results = joblib.Parallel(arguments.jobs)(calls)
        found = [each for each in results if each]
        print(f"N = {n}: {len(found)} trials, and {len(results) - len(found)} with an empty set")
        for name in found[0]:
            values = 100 * np.array([each[name] for each in found])
            error = values.std() / np.sqrt(len(values))
            print(f"  {name:30}{values.mean():8.1f}% ± {error:.1f}", flush=True)


if __name__ == "__main__":
    main(real_columns())
