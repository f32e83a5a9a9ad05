import cvxpy as cp
import pytest

import cvxdro as dro
from tests.support import REFERENCE, flat_set, newsvendor, reference_band

SETS = {
    "band": (
        lambda: dro.ConfidenceBandAmbiguity(reference_band()),
        "(u − l)(f − λ)₊",
        "at least 0.8",
    ),
    "kernel": (
        lambda: dro.ConfidenceBandAmbiguity(dro.KDEBand(REFERENCE)),
        "1,000 grid points",
        "Asymptotic",
    ),
    "function": (flat_set, "λ =", "None"),
    "unimodal": (lambda: dro.UnimodalAmbiguity(reference_band()), "p unimodal", "one mode, at 100"),
    "empirical": (lambda: dro.EmpiricalAmbiguity(REFERENCE), "20 samples", "None"),
    "ks": (
        lambda: dro.KolmogorovSmirnovAmbiguity(REFERENCE, support=(0, 250)),
        "CDF",
        "at least 0.9",
    ),
    "ball": (lambda: dro.WassersteinAmbiguity(REFERENCE, radius=1), "λ = 19", "None"),
}


@pytest.mark.parametrize("name", SETS)
def test_explains_every_set(name):
    make, step, guarantee = SETS[name]
    problem = newsvendor(make())[0]
    assert "present decision" not in str(dro.explain(problem))
    problem.solve()
    derivation, promise = str(dro.explain(problem)).split("The guarantee")
    assert step in derivation and guarantee in promise
    assert "$$" in dro.explain(problem)._repr_html_()
    assert "demand" in str(problem) and len(str(problem)) < 150


def test_explain_gives_lambda_and_adds_the_risks():
    assert "λ = 0.5005" in str(
        dro.explain(cp.Problem(cp.Minimize(dro.max_expectation(dro.RandomVariable(flat_set())))))
    )
    terms = [
        newsvendor(dro.UnimodalAmbiguity(reference_band(alpha=alpha)))[2] for alpha in (0.1, 0.05)
    ]
    assert "at least 0.85 " in str(dro.explain(cp.Problem(cp.Minimize(sum(terms)))))


def test_names_stay_text():
    name = r"<script>$\alpha$</script>"
    xi, x = dro.RandomVariable(flat_set(), name=name), cp.Variable(name=name)
    page = dro.explain(cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi)))))._repr_html_()
    outside_pre = [piece.split("</pre>")[-1] for piece in page.split("<pre>")]
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert not any("script" in piece for piece in outside_pre)
