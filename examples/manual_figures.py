"""Draw the pictures of the README and of the derivation. Needs: pip install ".[plot]" """

import studies
from matplotlib import pyplot

import cvxdro as dro

arguments = studies.command_line(__doc__)
demand, mode = studies.DEMANDS["normal"]
band = dro.ShapeRestrictedBand(demand.rvs(500, random_state=0), support=studies.SUPPORT, mode=mode)

problem = studies.newsvendor(dro.UnimodalAmbiguity(band))
problem.solve()
figure, ax = pyplot.subplots(figsize=(7, 3), layout="constrained")
band.plot(ax, density=demand.pdf)
worst = problem.objective.expr.distribution
ax.plot(worst.points, worst.density, color="tab:red", label="worst unimodal density")
ax.set_xlabel("demand")
ax.legend(fontsize="small")
studies.save(figure, arguments, "band.png")

ambiguity = dro.ConfidenceBandAmbiguity(band)
problem = studies.newsvendor(ambiguity)
problem.solve()
term, points = problem.objective.expr, ambiguity.points
costs = dro.evaluate(term, points)
price = ambiguity.multiplier(costs)
figure, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(7, 5.5), layout="constrained")
top.plot(points, costs, color="0.15", label="cost f at the optimal order")
top.axhline(price, color="tab:red", ls="--", label="λ")
for ax in (top, bottom):
    whole_height = ax.get_xaxis_transform()
    ax.fill_between(
        points,
        0,
        1,
        costs > price,
        transform=whole_height,
        color="gold",
        alpha=0.2,
        lw=0,
        label="f > λ, so p = u",
    )
top.set(ylabel="cost", ylim=(0, 3 * price))
top.legend(fontsize="small")
term.distribution.plot(bottom)
studies.save(figure, arguments, "derivation.png")

few = dro.ShapeRestrictedBand(demand.rvs(40, random_state=0), support=studies.SUPPORT, mode=mode)
figure, ax = pyplot.subplots(figsize=(7, 3), layout="constrained")
dro.minimize_regret(studies.newsvendor(dro.UnimodalAmbiguity(few))).plot(ax).set_xlabel("order")
ax.axvline(demand.ppf(0.95), color="0.3", ls=":", label="true optimum")
ax.legend(fontsize="small")
studies.save(figure, arguments, "regret.png")
