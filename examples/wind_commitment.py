"""A wind farm commits to tomorrow's output before it knows the wind.

The data are Seattle's daily mean wind speeds, 2012 to 2015 (NOAA, public domain), from the
vega_datasets package. Needs: pip install ".[examples]"
"""

import cvxpy as cp
import numpy as np
from vega_datasets import local_data

import cvxdro as dro

PRICE, PENALTY, SPILL_PRICE = 60, 90, 15  # for each MWh sold ahead, not delivered, or left over


def power(speed):
    """MW at a ground-level wind speed in m/s: nothing, then cubic, then flat, then shut down."""
    rising = np.clip((speed**3 - 1.0**3) / (4.0**3 - 1.0**3), 0, 1)
    return 100 * rising * (speed < 9)


def commit_under(ambiguity):
    output = dro.RandomVariable(ambiguity, name="wind").apply(power)
    commitment = cp.Variable(bounds=[0, 100], name="commitment")
    surplus = output - commitment
    revenue = PRICE * commitment + cp.minimum(PENALTY * surplus, SPILL_PRICE * surplus)
    return cp.Problem(cp.Maximize(dro.min_expectation(revenue))), commitment, revenue


def report(name, problem, commitment, revenue):
    certificate = dro.certify(problem).value
    print(
        f"{name}: commit {commitment.value:.1f} MW, certificate {certificate:.0f} an hour, "
        f"held-out revenue {dro.evaluate(revenue, held_out).mean():.0f}"
    )


weather = local_data.seattle_weather()
early = weather["date"].dt.year < 2015
# One day's wind is much like the last, and the guarantee needs independent samples.
past, held_out = weather["wind"][early].iloc[::3], weather["wind"][~early]

# The cap assumes that no range of 0.1 m/s holds more than one day in twenty.
band = dro.ShapeRestrictedBand(past, support=(0, 12), alpha=0.1, max_density=0.5)
print(band, "\nThe mode lies between {:.1f} and {:.1f} m/s.\n".format(*band.mode_range))

upper = band.program(5.0, "upper", mode=2.7)
print(f"With the mode at 2.7 m/s, the density at 5 m/s is at most {upper.solve():.3f}.\n")

model = commit_under(dro.ConfidenceBandAmbiguity(band, points="uniform"))
published = {"method": "sgd", "step": "published", "max_iters": 5000, "tol": 0}
print(dro.compare(model[0], {"Clarabel": {}, "Algorithm 3": published}), end="\n\n")
report("Confidence band", *model)

model = commit_under(dro.UnimodalAmbiguity(past, support=(0, 12), max_density=0.5))
model[0].solve()
report("Unimodal set   ", *model)
print("A certificate is a 90% lower bound on expected revenue, if every third day is independent")
print("and the wind's density has one peak, below the cap.")
