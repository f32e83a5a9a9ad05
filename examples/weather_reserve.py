"""A campus buys heat, cooling and pumping a day ahead, from yesterday's weather.

The data are Seattle's daily weather, 2012 to 2015 (NOAA, public domain), from the vega_datasets
package. The prices and the loads are made up. Needs: pip install ".[examples]"
"""

import cvxpy as cp
import numpy as np
import studies
from sklearn.linear_model import Ridge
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
    day = dro.RandomVariable(dro.EmpiricalAmbiguity(days))
    heat = cp.pos(15 - day["temp_min"] + day["wind"] / 2)
    loads = cp.hstack([heat, cp.pos(day["temp_max"] - 18), day["precipitation"] / 2])
    bought = cp.Variable(3, nonneg=True, name="bought")
    cost = AHEAD @ bought + ON_THE_DAY @ cp.pos(loads - bought)
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)), [cp.sum(bought) <= 25])


arguments = studies.command_line(__doc__)
weather = local_data.seattle_weather().set_index("date")[list(POSSIBLE)]
today, yesterday = weather[1:], weather.shift()[1:]
policies = {
    "past days": plan,
    "yesterday's weather": dro.Policy(plan, Ridge(), n_scenarios=100, support=POSSIBLE),
}
# Weather lasts for days and follows the seasons. The bound allows for both.
result = dro.backtest(
    policies,
    today,
    features=yesterday,
    start=365 if arguments.full else len(today) - 365,
    refit=30,
    support=POSSIBLE,
    n_jobs=arguments.jobs,
)
print(result)
studies.save(result.plot().figure, arguments, "weather_reserve.png")
