"""Two Wasserstein models, from samples to decision, against RSOME and skfolio.

They are installed into .venv-rivals, because skfolio puts cvxpy-base over cvxpy. skfolio bounds
returns below by -1, so it is checked against our model with that support.
"""

import json
import subprocess
import sys
import timeit
import venv
from functools import partial
from pathlib import Path

import numpy as np

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies
from benchmarks import workloads

RADIUS = 0.01
ENVIRONMENT = Path(__file__).parents[2] / ".venv-rivals"


def run_rivals(returns, shop):
    python = ENVIRONMENT / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not ENVIRONMENT.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "rsome", "skfolio"], check=True)
    task = json.dumps({"returns": returns.tolist(), "radius": RADIUS, "shop": shop})
    worker = [python, "-I", Path(__file__).with_name("rivals_worker.py")]
    output = subprocess.run(
        worker, input=task, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    return json.loads(output.splitlines()[-1])


def main():
    returns = studies.asset_returns(np.random.default_rng(0), 240)
    shop = workloads.shop(30)
    rivals = run_rivals(returns, {name: np.asarray(each).tolist() for name, each in shop.items()})

    def portfolio(support):
        ball = dro.WassersteinAmbiguity(returns, radius=RADIUS, support=support)
        return studies.portfolio(ball).solve()

    for title, name, ours, alike in (
        ("portfolio", "rsome", partial(portfolio, None), True),
        ("portfolio, ours with no support", "skfolio", partial(portfolio, None), False),
        ("portfolio", "skfolio", partial(portfolio, (-1, np.inf)), True),
        ("30 items", "rsome, shop", partial(workloads.stock_shop, **shop), True),
    ):
        # Batches last about as long as a rival's one run, so both sides meet the same noise.
        seconds = min(timeit.repeat(ours, "import gc; gc.enable()", number=50, repeat=3)) / 50
        rival, value = rivals[name], ours()
        print(
            f"{title}: {name} {rival['version']} {rival['value']:.6f} in {rival['seconds']:.3g} s; "
            f"ours {value:.6f} in {seconds:.3g} s, {rival['seconds'] / seconds:.0f} times faster"
        )
        if alike:
            np.testing.assert_allclose(value, rival["value"], rtol=1e-4)


if __name__ == "__main__":
    main()
