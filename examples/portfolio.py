"""A mean-CVaR portfolio under a kernel band, on simulated and on real returns.

The real returns come from the vega_datasets package. Needs: pip install ".[examples]"
"""

import numpy as np
import studies
from vega_datasets import local_data

import cvxdro as dro


def invest(title, band, held_out, names):
    problem = studies.portfolio(dro.ConfidenceBandAmbiguity(band))
    comparison = dro.compare(problem)
    weights = problem.var_dict["weights"].value
    fresh = comparison.results[comparison.best].on_fresh_points()
    print(f"{title}\n{band}\n{comparison}")
    print("Weights:", ", ".join(f"{name} {weight:.2f}" for name, weight in zip(names, weights)))
    print(f"Worst case on fresh points: {fresh.value:.4f} +/- {fresh.standard_error:.4f}")
    print(f"Mean-CVaR on held-out returns: {studies.mean_cvar(weights, held_out):.4f}\n")


rng = np.random.default_rng(0)
band = studies.boxcar_band(studies.asset_returns(rng, 240))
invest("Ten simulated assets", band, studies.asset_returns(rng, 100_000), range(1, 11))

prices = local_data.stocks().pivot(index="date", columns="symbol", values="price")
returns = prices[["AAPL", "AMZN", "IBM", "MSFT"]].pct_change().dropna()
# Seven years in four dimensions are too few for the bootstrap's delta to say anything.
band = dro.KDEBand(returns.iloc[:84], kernel="epanechnikov", delta=0.05)
invest("Four stocks, monthly, 2000 to 2010", band, returns.iloc[84:].to_numpy(), returns.columns)
print("Both deltas are chosen by hand, so these worst cases are not certificates.")
