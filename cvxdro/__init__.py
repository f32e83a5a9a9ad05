"""Distributionally robust optimization in CVXPY, with confidence bands on the density.

Importing the package registers the methods "saa", "sgd" and "bundle" with `cvxpy.Problem.solve`.
"""

import sys as _sys

from cvxdro.ambiguity.by_pieces.expectation import ExpectationAmbiguity
from cvxdro.ambiguity.by_pieces.moment import MomentAmbiguity
from cvxdro.ambiguity.by_pieces.wasserstein import WassersteinAmbiguity
from cvxdro.ambiguity.discrete.stated import DiscreteAmbiguity
from cvxdro.ambiguity.on_points.cdf_band import CDFBandAmbiguity
from cvxdro.ambiguity.on_points.confidence_band import ConfidenceBandAmbiguity
from cvxdro.ambiguity.on_points.divergence import DivergenceAmbiguity
from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.ambiguity.on_points.kolmogorov_smirnov import KolmogorovSmirnovAmbiguity
from cvxdro.ambiguity.on_points.unimodal import UnimodalAmbiguity
from cvxdro.bands.function import FunctionBand
from cvxdro.bands.histogram import FrequencyPolygonBand, HistogramBand
from cvxdro.bands.kernel.kde import KDEBand
from cvxdro.bands.rank_intervals import classic_group_size
from cvxdro.bands.shape_restricted import ShapeRestrictedBand
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.routes import certify, fit_and_certify
from cvxdro.decisions.policies.policy import Policy
from cvxdro.decisions.regret.criteria import max_regret, minimize_regret
from cvxdro.decisions.regret.result import Regret
from cvxdro.errors import CvxdroWarning, DataError, EmptyAmbiguityError, ModelError
from cvxdro.evaluation.rows.evaluate import evaluate
from cvxdro.experiments.backtests.result import Backtest
from cvxdro.experiments.backtests.run import backtest
from cvxdro.experiments.comparing.benchmark_result import Benchmark
from cvxdro.experiments.comparing.benchmarks import benchmark
from cvxdro.experiments.comparing.comparison import Comparison, compare
from cvxdro.experiments.paired.decisions import compare_decisions
from cvxdro.experiments.trials import Trials, run_trials
from cvxdro.experiments.tuning import Tuning, tune
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.modeling.chance.terms import max_probability, min_probability
from cvxdro.modeling.functions import max_cvar, max_expectation, max_over_support, min_expectation
from cvxdro.reformulation.explanation import explain
from cvxdro.reformulation.plain_problem import reformulate
from cvxdro.solvers.dispatch import register as _register
from cvxdro.solvers.dispatch import solve
from cvxdro.solvers.first_order.oracle import Oracle
from cvxdro.solvers.result import Result

__version__ = "0.1.0"

__all__ = [
    "Backtest",
    "Benchmark",
    "CDFBandAmbiguity",
    "Certificate",
    "Comparison",
    "ConfidenceBandAmbiguity",
    "CvxdroWarning",
    "DataError",
    "DiscreteAmbiguity",
    "DivergenceAmbiguity",
    "EmpiricalAmbiguity",
    "EmptyAmbiguityError",
    "ExpectationAmbiguity",
    "FrequencyPolygonBand",
    "FunctionBand",
    "HistogramBand",
    "KDEBand",
    "KolmogorovSmirnovAmbiguity",
    "ModelError",
    "MomentAmbiguity",
    "Oracle",
    "Policy",
    "RandomVariable",
    "Recourse",
    "Regret",
    "Result",
    "ShapeRestrictedBand",
    "Trials",
    "Tuning",
    "UnimodalAmbiguity",
    "WassersteinAmbiguity",
    "backtest",
    "benchmark",
    "certify",
    "classic_group_size",
    "compare",
    "compare_decisions",
    "evaluate",
    "explain",
    "fit_and_certify",
    "max_cvar",
    "max_expectation",
    "max_over_support",
    "max_probability",
    "max_regret",
    "min_expectation",
    "min_probability",
    "minimize_regret",
    "reformulate",
    "run_trials",
    "solve",
    "tune",
]

# The extension points of earlier releases stay importable where they were.
_MOVED = {
    "conic": "numerics.solving.conic",
    "scaling": "numerics.solving.scaling",
    "polytope": "numerics.polytope",
    "drawing": "display.drawing",
    "progress": "display.progress",
    "tables": "display.tables",
    "modeling.program": "costs.tape",
    "modeling.rules": "costs.rules",
    "modeling.rules.base": "costs.rules.base",
    "modeling.rules.elementwise": "costs.rules.elementwise",
    "modeling.rules.reductions": "costs.rules.reductions",
}
for _old, _new in _MOVED.items():
    _parent, _, _name = f"cvxdro.{_old}".rpartition(".")
    _sys.modules[f"cvxdro.{_old}"] = _sys.modules[f"cvxdro.{_new}"]
    setattr(_sys.modules[_parent], _name, _sys.modules[f"cvxdro.{_new}"])

_register()
