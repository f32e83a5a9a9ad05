"""Results as frames, as LaTeX and by name, with the user's labels and text intact."""

import pickle
import re
import sys
from html.parser import HTMLParser

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import cbook
from matplotlib.figure import Figure
from pytest import approx

import cvxdro as dro
from cvxdro.display.tables import Table
from cvxdro.display.text import as_html, as_latex
from tests.support import REFERENCE, least_mean, outcome, reference_band

LATEX = {
    "50% & up": r"50\% \& up",
    "a_b": r"a\_b",
    "<b>": r"\textless{}b\textgreater{}",
    "$5 to $9": r"\$5 to \$9",
    "[x]": "{}[x]",
    "*x": "{}*x",
    "_x": r"\_x",
    r"\(a\)": r"\textbackslash{}(a\textbackslash{})",
    "a--b\nc": "a-{}-b c",
    "Δ ≤ x²³": r"$\Delta$ $\le$ x${}^2 {}^3$",
}
DAYS = pd.Index([f"day {k}" for k in range(20)], name="day")
DEMAND = pd.Series(np.random.default_rng(0).permutation(REFERENCE) * 1.0, DAYS, name="demand")
PRICES = pd.DataFrame({"gas": [1.0, 2, 6], "$5 to $9": [3.0, 1, 4], "_oil": [5.0, 5, 7]}, DAYS[:3])


def texts_in(page):
    """The runs of text that a browser shows, outside <pre>."""
    parser, found = HTMLParser(), []
    parser.handle_data = found.append
    parser.feed(re.sub("<pre>.*?</pre>", "", page, flags=re.DOTALL))
    parser.close()
    return found


def worst_sum(ambiguity, name=None):
    return dro.max_expectation(cp.sum(dro.RandomVariable(ambiguity, name))).distribution


def test_a_table_as_a_frame(monkeypatch):
    table = Table([{"a": 1 / 3, "b": "x"}, {"a": None, "c": True}] * 40)
    frame = table.to_frame()
    assert frame.shape == (80, 3) and frame["a"][0] == 1 / 3 and np.isnan(frame["a"][1])
    assert Table().to_frame().empty
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        table.to_frame()


def test_a_table_as_latex():
    values = [-1.5, 2e-7, np.inf, np.nan, None, np.int64(3)]
    table = Table({"a_b": "[x]", 5: value, "ok": True, "unused": None} for value in values)
    cells = ["$-1.5$", r"$2 \times 10^{-7}$", r"$\infty$", "--", "", "$3$"]
    assert table.to_latex().split("\n") == [
        *(r"\begin{tabular}{lrl}", r"\hline", r"a\_b & 5 & ok \\", r"\hline"),
        *(rf"{{}}[x] & {cell} & True \\" for cell in cells),
        *(r"\hline", r"\end{tabular}"),
    ]
    assert Table([{"text": "x" * 200}] * 100).to_latex().count("x" * 200) == 100
    assert "$1.23$ & $0.02$" in Table([{"v": 1.23456, "e": 0.0234}], {"v": "e"}).to_latex()


@pytest.mark.parametrize("label", LATEX)
def test_a_label_stays_text(label):
    assert as_latex(label) == LATEX[label]
    table = Table([{label: label}], notes=[label])
    assert table.to_latex().count(LATEX[label]) == 2
    assert "".join(texts_in(table._repr_html_())).split() == (label * 3).split()

    ax = worst_sum(dro.EmpiricalAmbiguity(pd.Series([1, 2], name=label))).plot(Figure().gca())
    assert not cbook.is_math_text(ax.get_xlabel())
    assert ax.get_xlabel().replace(r"\$", "$").strip() == label


@given(st.text(r"""ab $\{}%&#_^~<>|[]*"'-α²""" + "\n\0", max_size=12))
def test_no_text_becomes_markup(text):
    runs = texts_in(as_html(text))
    assert "".join(runs) == text
    assert all(len(run) == 1 for run in runs if "$" in run or "\\" in run)
    ours = r"\\[&%$#_{}]|\\text[a-z]+\{(\\char34)?\}|\$(\\alpha|\{\}\^2| )+\$|\{\}"
    assert not set(re.sub(ours, "", as_latex(text))) & set('$\\{}%&#_^~<>|"\n\0')
    assert not as_latex(text).lstrip().startswith(("[", "*"))


def test_names_stay_text_in_explanations_and_certificates():
    name = "<b> $5 to $9 50% & a_b"
    xi = dro.RandomVariable(dro.EmpiricalAmbiguity([1.0, 2]), name)
    rule, x = dro.Recourse(rule="affine", name=name), cp.Variable(name=name)
    term = dro.max_expectation(rule, subject_to=[rule >= xi])
    problem = cp.Problem(cp.Minimize(term + x), [dro.max_expectation(xi) <= x])
    problem.solve()
    explanation, certificate = dro.explain(problem), dro.certify(problem, [1.5], support=(0, 3))
    assert r"\textless{}b\textgreater{} \$5 to \$9 50\% \& a\_b" in explanation.latex()
    for page in (explanation._repr_html_(), certificate._repr_html_()):
        assert name in "".join(texts_in(page))
        assert not any("$5" in run for run in texts_in(page))


WEIGHTS = np.arange(20) % 4  # a row with no weight is no part of a ball
AT_SAMPLES = {
    "empirical": lambda: dro.EmpiricalAmbiguity(DEMAND, weights=WEIGHTS),
    "divergence": lambda: dro.DivergenceAmbiguity(DEMAND, radius=0.1, weights=WEIGHTS),
}
BALLS = {
    "open": {},
    "walled": {"support": (0, 250)},
    "order 2": {"order": 2},
    "order inf": {"order": "inf"},
}
ELSEWHERE = {
    "band": lambda: dro.ConfidenceBandAmbiguity(reference_band(DEMAND)),
    "ks": lambda: dro.KolmogorovSmirnovAmbiguity(DEMAND, support=(0, 250), n_points=50),
    "moments": lambda: dro.MomentAmbiguity(DEMAND, support=(0, 250)),
}
TERMS = [
    lambda xi: dro.max_expectation(cp.abs(xi - 90)),
    lambda xi: dro.min_expectation(cp.minimum(xi, 90)),
    lambda xi: dro.max_probability(xi >= 140.5),
    lambda xi: dro.min_probability(xi <= 140.5),
]


def frames_under(ambiguity, terms=TERMS):
    for make in terms:
        term = make(dro.RandomVariable(ambiguity))
        frame = term.distribution.to_frame()
        assert list(frame) == ["demand", "probability", "cost"]
        assert frame["probability"] @ frame["cost"] == approx(term.value, rel=1e-4)
        yield frame


@pytest.mark.parametrize("name", AT_SAMPLES)
def test_a_worst_case_on_the_samples_has_their_labels(name):
    for frame in frames_under(AT_SAMPLES[name]()):
        pd.testing.assert_series_equal(frame["demand"], DEMAND)


@pytest.mark.parametrize("name", BALLS)
def test_a_moved_sample_keeps_its_label(name):
    ball = dro.WassersteinAmbiguity(DEMAND, radius=2, weights=WEIGHTS, **BALLS[name])
    square = [lambda xi: dro.max_expectation(cp.square(xi - 90))] * (ball.order > 1)
    for frame in frames_under(ball, TERMS + square):
        sent = frame["probability"].groupby("day").sum().reindex(DAYS, fill_value=0)
        assert sent.to_numpy() == approx(WEIGHTS / WEIGHTS.sum(), abs=1e-4)
        moves = (frame["demand"] - DEMAND[frame.index].to_numpy()).abs()
        assert frame["probability"] @ moves < 2.001


@pytest.mark.parametrize("name", ELSEWHERE)
def test_other_outcomes_are_numbered(name):
    for frame in frames_under(ELSEWHERE[name]()):
        assert isinstance(frame.index, pd.RangeIndex)


def test_the_worst_case_of_a_probability_under_moments_is_cantelli_s():
    xi = dro.RandomVariable(dro.MomentAmbiguity(mean=20, covariance=100))
    frame = dro.max_probability(xi >= 40).distribution.to_frame().sort_values("outcome")
    assert frame.to_numpy() == approx(np.array([[15, 0.8, 0], [40, 0.2, 1]]), abs=1e-3)


@pytest.mark.parametrize(
    "samples, name, columns",
    [
        ([1, 2], None, ["outcome"]),
        (pl.Series("load", [1, 2]), "x", ["load"]),
        ([[1, 2], [3, 4]], "x", ["x[0]", "x[1]"]),
        (np.arange(8).reshape(2, 2, 2), "x", ["x[0, 0]", "x[0, 1]", "x[1, 0]", "x[1, 1]"]),
        (pd.DataFrame([[1, 2], [3, 4]], columns=[2024, 2024]), None, [2024, 2024]),
        (pl.DataFrame({"cost": [1, 2], "probability": [3, 4]}), None, ["cost", "probability"]),
    ],
)
def test_the_columns_of_any_input(samples, name, columns):
    frame, rows = worst_sum(dro.EmpiricalAmbiguity(samples), name).to_frame(), np.array(samples)
    assert list(frame) == [*columns, *(n + "_" * (n in columns) for n in ("probability", "cost"))]
    rows = rows.reshape(2, -1)
    assert frame.to_numpy() == approx(np.c_[rows, [0.5, 0.5], rows.sum(axis=1)])


def test_a_frame_is_a_copy_and_keeps_levels():
    rows = pd.concat({"north": PRICES}, axis=1).set_axis(PRICES.index.copy())
    worst = worst_sum(dro.EmpiricalAmbiguity(rows))
    rows.index.name, frame = "renamed", worst.to_frame()
    frame.iloc[:, :] = 0.0
    pd.testing.assert_frame_equal(worst.to_frame()["north"], PRICES)
    assert worst.to_frame()["cost"].tolist() == [9, 8, 17]


def test_a_picture_of_chosen_columns():
    worst = worst_sum(dro.DivergenceAmbiguity(PRICES, radius=0.1))
    ax = worst.plot(Figure().gca())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("gas", r"\$5 to \$9")
    ax = worst.plot(Figure().gca(), columns=["_oil", 0])
    assert np.array_equal(ax.collections[-1].get_offsets(), PRICES[["_oil", "gas"]])
    values, masses = worst.plot(Figure().gca(), columns="_oil").lines[0].get_data()
    assert list(values) == [5, 7] and masses[1] == approx(worst.probabilities[2])
    for wrong in ("coal", 3, [], [0, 1, 2], True):
        with pytest.raises(dro.DataError, match="gas"):
            worst.plot(Figure().gca(), columns=wrong)

    many = worst_sum(dro.EmpiricalAmbiguity(np.random.default_rng(0).random((500, 2))))
    heights, edges, _ = many.plot(Figure().gca(), columns=1).patches[-1].get_data()
    assert heights == approx(np.histogram(many.points[:, 1], edges)[0] / 500)
    band = worst_sum(dro.ConfidenceBandAmbiguity(reference_band(DEMAND)))
    assert band.plot(Figure().gca()).get_xlabel() == "demand"


def test_a_decision_by_name():
    order, first, second = (cp.Variable(name=name) for name in ("order", "twin", "twin"))
    result = dro.solve(least_mean(cp.abs(outcome([1, 2, 6]) - order), first == 1, second == 2))
    decision = result.decision
    assert isinstance(decision, dict) and list(map(id, decision)) == [
        *map(id, [order, first, second])
    ]
    assert decision["order"] is decision[order] is decision.get("order") and "order" in decision
    assert decision.get("other", 0) == 0 and "other" not in decision
    assert pickle.loads(pickle.dumps(result)).decision["order"] == approx(2, abs=1e-5)
    with pytest.raises(KeyError, match="the names are"):
        decision["other"]
    for read in (decision.__getitem__, decision.get):
        with pytest.raises(KeyError, match="2 variables are named 'twin'"):
            read("twin")
