"""The paper's portfolio study: a kernel band against a Wasserstein ball, both tuned."""

import sys
from functools import partial
from pathlib import Path

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies


def kernel_band(samples, c, delta):
    return studies.portfolio(dro.ConfidenceBandAmbiguity(studies.boxcar_band(samples, c, delta)))


def wasserstein(samples, radius):
    return studies.portfolio(dro.WassersteinAmbiguity(samples, radius=radius))


def score(problem, returns):
    return studies.mean_cvar(problem.var_dict["weights"].value, returns)


def main():
    arguments = studies.command_line(__doc__)
    if arguments.full:
        sizes, trials, widths = [30, 60, 120, 240, 480, 960], 100, [0.02, 0.04, 0.06, 0.08, 0.1]
        radii = [0.0] + [b * 10.0**e for e in (-3, -2, -1) for b in range(1, 10)]
    else:
        sizes, trials, widths, radii = [30, 240], 3, [0.02, 0.1], [0.0, 0.001, 0.01, 0.1]
    tune = partial(dro.tune, score=score, progress=False)
    models = {
        "kernel band, tuned": partial(
            tune, kernel_band, grid={"c": widths, "delta": widths}, method="bundle"
        ),
        "Wasserstein, tuned": partial(tune, wasserstein, grid={"radius": radii}),
        "empirical": lambda samples: studies.portfolio(dro.EmpiricalAmbiguity(samples)),
    }
    result = dro.run_trials(
        models,
        studies.asset_returns,
        sizes,
        arguments.trials or trials,
        score=score,
        n_jobs=arguments.jobs,
    )
    print(result)
    studies.save(result.plot().figure, arguments, "portfolio.png")


if __name__ == "__main__":
    main()
