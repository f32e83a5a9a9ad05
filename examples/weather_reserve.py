"""A campus buys heat, cooling and pumping a day ahead, and certifies the plan on real weather.

The data are Seattle's daily weather, 2012 to 2015 (NOAA, public domain), from the vega_datasets
package. The prices and the loads are made up. Needs: pip install ".[examples]"
"""

import cvxpy as cp
import numpy as np
from vega_datasets import local_data

import cvxdro as dro

# What is thought possible in Seattle, in mm, degrees Celsius and m/s. It is not read off the data.
POSSIBLE = {
    "precipitation": (0, 130),
    "temp_max": (-10, 43),
    "temp_min": (-18, 25),
    "wind": (0, 15),
}
AHEAD, ON_THE_DAY = np.array([1.0, 1.2, 0.5]), np.array([3.0, 4.0, 2.0])


def plan(days):
    day = dro.RandomVariable(dro.DivergenceAmbiguity(days))
    heat = cp.pos(15 - day["temp_min"] + day["wind"] / 2)
    loads = cp.hstack([heat, cp.pos(day["temp_max"] - 18), day["precipitation"] / 2])
    bought = cp.Variable(3, nonneg=True, name="bought")
    cost = AHEAD @ bought + ON_THE_DAY @ cp.pos(loads - bought)
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)), [cp.sum(bought) <= 15])


# Weather lasts for days and follows the seasons, so the days are no independent draws of the
# future. Days drawn at random are independent, and the certificate is then about these four years.
days = local_data.seattle_weather()[list(POSSIBLE)].sample(1000, replace=True, random_state=0)
certificate = dro.fit_and_certify(plan, days, support=tuple(zip(*POSSIBLE.values())))

print("Buy", certificate.problem.var_dict["bought"].value.round(1), "of heat, cooling and pumping.")
print(certificate)
every_day = dro.evaluate(certificate.problem.objective.expr, local_data.seattle_weather())
print(f"Over all {len(every_day):,} days, the plan's true mean cost is {every_day.mean():.2f}.")
