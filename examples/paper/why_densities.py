"""Why densities: a cost with a narrow spike, whose true mean is 1/2 however narrow it gets.

A Wasserstein ball can move one sample onto the spike. A decreasing density cannot put more mass
there than anywhere else.
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from matplotlib import pyplot

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

N, SAFE_COST = 50, 2.0


def spike(ambiguity, width):
    return cp.pos(dro.RandomVariable(ambiguity) - 1 + width) / width**2


def share_taken(cost):
    """How much of the spiked option to take, when the other costs SAFE_COST for sure."""
    share = cp.Variable(nonneg=True)
    cp.Problem(
        cp.Minimize(dro.max_expectation(share * cost + (1 - share) * SAFE_COST)), [share <= 1]
    ).solve()
    return float(share.value)


def main():
    arguments = studies.command_line(__doc__)
    widths = np.geomspace(0.1, 0.001, 9 if arguments.full else 3)
    samples = np.random.default_rng(0).random(N)
    band = dro.ShapeRestrictedBand(
        samples, support=(0, 1), mode=0, group_size=dro.classic_group_size(N)
    )
    sets = {
        # Twenty points fall inside the narrowest spike.
        "band": dro.ConfidenceBandAmbiguity(band, n_points=20_000),
        "Wasserstein, radius 1/N": dro.WassersteinAmbiguity(samples, radius=1 / N, support=(0, 1)),
    }
    figure, ax = pyplot.subplots(layout="constrained")
    for name, ambiguity in sets.items():
        values = [dro.max_expectation(spike(ambiguity, width)).value for width in widths]
        taken = share_taken(spike(ambiguity, widths[-1]))
        print(
            f"{name}: worst mean {values[-1]:.4g} at d = {widths[-1]:g}, and takes x = {taken:.2f}"
        )
        ax.loglog(widths, values, "o-", label=name)
    ax.loglog(widths, 1 / (N * widths), ":", color="tab:orange", label="published floor, 1 / (N d)")
    ax.axhline(0.5, color="0.3", ls="--", label="true mean")
    ax.set(xlabel="width d of the spike", ylabel="worst-case mean")
    ax.legend()
    studies.save(figure, arguments, "why_densities.png")


if __name__ == "__main__":
    main()
