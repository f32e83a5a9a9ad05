"""The paper's newsvendor study, by its Algorithm 3 and by Clarabel, beside our unimodal set."""

import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
from matplotlib import pyplot

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

ALGORITHM_3 = {"method": "sgd", "step": "published", "max_iters": 2000, "tol": 0}


def classic_band(samples, c, alpha, *, mode):
    size = dro.classic_group_size(len(samples), c)
    band = dro.ShapeRestrictedBand(
        samples, support=studies.SUPPORT, mode=mode, alpha=alpha, group_size=size
    )
    demand = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, points="uniform", n_points=500))
    order = cp.Variable(bounds=list(studies.SUPPORT))  # Algorithm 3 is for a bounded decision
    return cp.Problem(cp.Minimize(dro.max_expectation(studies.newsvendor_cost(order, demand))))


def kolmogorov_smirnov(samples, alpha):
    return studies.newsvendor(
        dro.KolmogorovSmirnovAmbiguity(samples, support=studies.SUPPORT, alpha=alpha, n_points=2)
    )


def unimodal(mode, samples):
    return studies.newsvendor(dro.UnimodalAmbiguity(samples, support=studies.SUPPORT, mode=mode))


def models(mode, factors, alphas):
    tuned = partial(dro.tune, progress=False)
    band = partial(tuned, partial(classic_band, mode=mode), grid={"c": factors, "alpha": alphas})
    return {
        "band, Algorithm 3": partial(band, method=ALGORITHM_3),
        "band, Clarabel": band,
        "Kolmogorov-Smirnov": partial(tuned, kolmogorov_smirnov, grid={"alpha": alphas}),
        "unimodal set": partial(unimodal, mode),
        "empirical": lambda samples: studies.newsvendor(dro.EmpiricalAmbiguity(samples)),
    }


def main():
    arguments = studies.command_line(__doc__)
    if arguments.full:
        sizes, trials, grid = (
            [10, 20, 40, 80],
            100,
            ([0.5, 0.75, 1, 1.25, 1.5], [0.25, 0.2, 0.15, 0.05]),
        )
    else:
        sizes, trials, grid = [10, 80], 1, ([0.5, 1], [0.25])
    figure, axes = pyplot.subplots(1, 3, figsize=(13, 4.6), layout="constrained")
    for ax, (name, (demand, mode)) in zip(axes, studies.DEMANDS.items()):
        result = dro.run_trials(
            models(mode, *grid),
            lambda rng, n, demand=demand: demand.rvs(n, random_state=rng),
            sizes,
            arguments.trials or trials,
            n_jobs=arguments.jobs,
        )
        optimum = studies.newsvendor_cost(demand.ppf(0.95), studies.quantiles(demand)).value.mean()
        print(f"\n{name} demand; the true optimum is {optimum:.1f}\n{result}", flush=True)
        ax.axhline(optimum, color="0.3", ls=":", label="true optimum")
        result.plot(ax).set_title(name)
        ax.get_legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    studies.save(figure, arguments, "newsvendor.png")


if __name__ == "__main__":
    main()
