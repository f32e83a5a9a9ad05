"""Mean newsvendor certificates at alpha = 0.1 with a known mode: how tight each set is."""

import sys
from functools import partial
from pathlib import Path

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies


def kolmogorov_smirnov(samples):
    return studies.newsvendor(dro.KolmogorovSmirnovAmbiguity(samples, support=studies.SUPPORT))


def model(make_set, c, mode, samples):
    size = dro.classic_group_size(len(samples), c) if c else None
    band = dro.ShapeRestrictedBand(samples, support=studies.SUPPORT, mode=mode, group_size=size)
    return studies.newsvendor(make_set(band))


def from_samples(mode, samples):
    return studies.newsvendor(dro.UnimodalAmbiguity(samples, support=studies.SUPPORT, mode=mode))


def no_shape(samples):
    return studies.newsvendor(dro.CDFBandAmbiguity(samples, support=studies.SUPPORT))


def report(name, demand, models, sizes, arguments):
    result = dro.run_trials(
        models,
        lambda rng, n: demand.rvs(n, random_state=rng),
        sizes,
        arguments.trials or (50 if arguments.full else 1),
        test_size=10_000,
        n_jobs=arguments.jobs,
    )
    optimum = studies.newsvendor_optimum(demand)
    print(f"\n{name}, whose true optimum is {optimum:.1f}\n{result}", flush=True)


def main():
    arguments = studies.command_line(__doc__)
    for name, (demand, mode) in studies.DEMANDS.items():
        models = {
            "classic band, c = 1": partial(model, dro.ConfidenceBandAmbiguity, 1, mode),
            "Kolmogorov-Smirnov": kolmogorov_smirnov,
            "multiscale band": partial(model, dro.ConfidenceBandAmbiguity, None, mode),
            "unimodal set from a band": partial(model, dro.UnimodalAmbiguity, None, mode),
            "unimodal set from samples": partial(from_samples, mode),
            "CDF band": no_shape,
        }
        report(name, demand, models, [80, 1000], arguments)


if __name__ == "__main__":
    main()
