"""Draw the pictures of the derivation and of regret. Needs: pip install ".[plot]" """

import studies
from matplotlib import pyplot

import cvxdro as dro

arguments = studies.command_line(__doc__)
demand, mode = studies.DEMANDS["normal"]
band = dro.ShapeRestrictedBand(demand.rvs(500, random_state=0), support=studies.SUPPORT, mode=mode)

problem = studies.newsvendor(dro.ConfidenceBandAmbiguity(band))
problem.solve()
figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
problem.objective.expr.distribution.plot(ax).set_xlabel("demand")
studies.save(figure, arguments, "derivation.png")

few = dro.ShapeRestrictedBand(demand.rvs(40, random_state=0), support=studies.SUPPORT, mode=mode)
figure, ax = pyplot.subplots(figsize=(7, 3), layout="constrained")
dro.minimize_regret(studies.newsvendor(dro.UnimodalAmbiguity(few))).plot(ax).set_xlabel("order")
ax.axvline(demand.ppf(0.95), color="0.3", ls=":", label="true optimum")
ax.legend(fontsize="small")
studies.save(figure, arguments, "regret.png")
