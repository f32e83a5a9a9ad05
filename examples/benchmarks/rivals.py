"""The Wasserstein portfolio at N = 240, from samples to decision, against RSOME and skfolio.

They are installed into .venv-rivals, because skfolio puts cvxpy-base over cvxpy. skfolio bounds
returns below by -1, so it is checked against our model with that support.
"""

import json
import subprocess
import sys
import timeit
import venv
from pathlib import Path

import numpy as np

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

RADIUS = 0.01
ENVIRONMENT = Path(__file__).parents[2] / ".venv-rivals"


def run_rivals(returns):
    python = ENVIRONMENT / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not ENVIRONMENT.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "rsome", "skfolio"], check=True)
    task = json.dumps({"returns": returns.tolist(), "radius": RADIUS})
    worker = [python, "-I", Path(__file__).with_name("rivals_worker.py")]
    output = subprocess.run(
        worker, input=task, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    return json.loads(output.splitlines()[-1])


def main():
    returns = studies.asset_returns(np.random.default_rng(0), 240)
    rivals = run_rivals(returns)
    for name, support in (("rsome", None), ("skfolio", None), ("skfolio", (-1, np.inf))):

        def ours(support=support):
            return studies.portfolio(
                dro.WassersteinAmbiguity(returns, radius=RADIUS, support=support)
            ).solve()

        # Batches last about as long as a rival's one run, so both sides meet the same noise.
        seconds = min(timeit.repeat(ours, "import gc; gc.enable()", number=50, repeat=3)) / 50
        rival, value = rivals[name], ours()
        print(
            f"{name} {rival['version']}: {rival['value']:.6f} in {rival['seconds']:.3g} s; "
            f"ours with support={support}: {value:.6f} in {seconds:.3g} s, "
            f"{rival['seconds'] / seconds:.0f} times faster"
        )
        if support or name == "rsome":
            np.testing.assert_allclose(value, rival["value"], atol=1e-4)


if __name__ == "__main__":
    main()
