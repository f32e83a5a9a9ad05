"""How often the bands and the certificates hold, at alpha = 0.1."""

import sys
from pathlib import Path

import joblib
import numpy as np
from scipy import stats

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

N = 80
CASES = {  # distribution, the mode that is stated, rounding step
    "bell, known mode": (*studies.DEMANDS["normal"], None),
    "skewed, known mode": (*studies.DEMANDS["beta"], None),
    "monotone": (*studies.DEMANDS["exponential"], None),
    "flat, mode stated": (stats.uniform(0, 250), 125, None),
    "skewed, unknown mode": (stats.beta(2, 8, scale=250), None, None),
    "rounded to 10, known mode": (*studies.DEMANDS["normal"], 10),
}


def shape_trial(name, seed):
    """Whether the mass bounds held, and the certificate. An empty set counts as a miss for both."""
    distribution, mode, step = CASES[name]
    samples, outcomes = (
        distribution.rvs(N, random_state=seed),
        studies.quantiles(distribution, 4000),
    )
    cdf = distribution.cdf
    if step:
        samples, outcomes = (step * np.round(values / step) for values in (samples, outcomes))
        edges = np.clip(np.arange(-step / 2, 250 + step, step), 0, 250)

        def cdf(points):  # of the spread variable
            return np.interp(points, edges, distribution.cdf(edges))

    try:
        band = dro.ShapeRestrictedBand(
            samples, support=studies.SUPPORT, mode=mode, seed=seed if step else 0
        )
    except dro.EmptyAmbiguityError:
        return False, False, True
    masses = np.diff(cdf(band.intervals)).ravel()
    # The band's set holds the unimodal set, so its certificate holds whenever this one does.
    problem = studies.newsvendor(dro.UnimodalAmbiguity(band))
    held = problem.solve() >= dro.evaluate(problem.objective.expr, outcomes).mean()
    return (
        np.all((band.mass_bounds[:, 0] <= masses) & (masses <= band.mass_bounds[:, 1])),
        held,
        False,
    )


def covers(band, points, density):
    lower, upper = band.bounds(points)
    return np.all((lower <= density) & (density <= upper))


def histogram_trial(make, seed):
    truth, points = stats.beta(2, 2), np.linspace(0, 1, 1000)
    return covers(
        make(truth.rvs(3000, random_state=seed), support=(0, 1), lipschitz=6),
        points,
        truth.pdf(points),
    )


def bootstrap_trial(n, seed):
    """Whether the band covers the smoothed density, and the true one."""
    band = dro.KDEBand(np.random.default_rng([seed, n]).normal(size=n), support=(-8, 8), seed=seed)
    points = np.linspace(-4, 4, 200)
    return [
        covers(band, points, stats.norm.pdf(points, scale=s))
        for s in (np.hypot(1, band.bandwidth), 1)
    ]


def main():
    arguments = studies.command_line(__doc__)
    trials = arguments.trials or (1000 if arguments.full else 5)

    def rates(function, case):
        calls = (joblib.delayed(function)(case, seed) for seed in range(trials))
        return np.mean(joblib.Parallel(arguments.jobs)(calls), axis=0)

    print(f"{trials} trials; a rate of 0.9 has a standard error of {np.sqrt(0.09 / trials):.3f}")
    for name in CASES:
        print(
            "{:28} mass bounds {:.3f}  certificate {:.3f}  empty {:.3f}".format(
                name, *rates(shape_trial, name)
            ),
            flush=True,
        )
    for make in (dro.HistogramBand, dro.FrequencyPolygonBand):
        print(f"{make.__name__:28} density {rates(histogram_trial, make):.3f}")
    for n in (50, 200, 1000):
        print(
            "bootstrap, N = {:<13} smoothed density {:.3f}  true density {:.3f}".format(
                n, *rates(bootstrap_trial, n)
            )
        )


if __name__ == "__main__":
    main()
