"""The paper's pictures of the classic band, as alpha and the sample size change."""

import sys
from pathlib import Path

from matplotlib import pyplot

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

SETTINGS = [(100, 0.1), (100, 0.2), (100, 0.3), (10, 0.2), (100, 0.2), (1000, 0.2)]


def main():
    arguments = studies.command_line(__doc__)
    names = ["beta", "exponential"] if arguments.full else ["beta"]
    figure, axes = pyplot.subplots(
        2 * len(names), 3, figsize=(12, 5.5 * len(names)), layout="constrained"
    )
    panels = [(name, *setting) for name in names for setting in SETTINGS]
    for ax, (name, n, alpha) in zip(axes.flat, panels):
        demand, mode = studies.DEMANDS[name]
        band = dro.ShapeRestrictedBand(
            demand.rvs(n, random_state=0),
            support=studies.SUPPORT,
            mode=mode,
            alpha=alpha,
            group_size=dro.classic_group_size(n),
        )
        band.plot(ax, density=demand.pdf).set(
            title=f"{name}, N = {n}, α = {alpha}", ylim=(-0.001, 0.03)
        )
        held_down = dro.ConfidenceBandAmbiguity(band).lower_mass.sum()
        print(
            f"{name:12} N={n:<5} alpha={alpha}: the lower density holds {held_down:.2f} of the mass"
        )
    studies.save(figure, arguments, "bands.png")


if __name__ == "__main__":
    main()
