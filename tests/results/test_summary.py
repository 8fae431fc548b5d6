"""The printed summary, the repr and the notebook's HTML."""

import re
import sys
from types import SimpleNamespace

import pytest

from lifelines_iph import MatrixWeibullPIFitter

MARKED = "<b>dose</b> & 50% [mg_1]"


@pytest.fixture(scope="module")
def marked(trial):
    df = trial.rename(columns={"karno": MARKED, "time": "<i>days</i>"})
    return MatrixWeibullPIFitter(1).fit(df, "<i>days</i>", "status")


def test_repr(trial_model):
    assert repr(MatrixWeibullPIFitter(1)) == (
        "<MatrixWeibullPIFitter: 1 phase, coxian, weibull clock, not fitted>"
    )
    assert repr(trial_model) == (
        "<MatrixWeibullPIFitter: 2 phases, coxian, weibull clock; fitted to 137 observations "
        "with 128 events, log-likelihood -717.21>"
    )


def test_effects_lead_and_phases_follow_without_p_values(trial_model, capsys):
    trial_model.print_summary(study="veterans")
    header, effects, ratios, clock, phases, footer = capsys.readouterr().out.split("\n\n")
    assert "study = veterans" in header and "number of events observed = 128" in header
    assert "not a hazard ratio" in effects
    # The figures follow from the reference coefficients.
    assert re.search(r"karno +-0.06 +0.94 +0.01 +-0.08 +-0.04 +\d\.\de-\d\d", effects)
    assert re.search(r"karno +1.04 ", ratios) and re.search(r"theta +1.51 ", clock)
    assert "exit rate" in phases and "p" not in phases.split()
    assert "AIC = 1448.41" in footer and "on 3 df" in footer
    assert "p-values from = a proportional hazards fit" in footer


def test_columns_and_decimals(trial_model, capsys):
    trial_model.print_summary(decimals=4, columns=["coef", "-log2(p)"])
    effects = capsys.readouterr().out.split("\n\n")[1].splitlines()
    assert effects[1].split() == ["coef", "-log2(p)"] and "-0.1848" in effects[3]


def test_an_unknown_style(marked):
    with pytest.raises(ValueError, match="style must be"):
        marked.print_summary(style="markdown")


def test_html_escapes_names(marked, capsys):
    marked.print_summary(style="html")
    for html in (capsys.readouterr().out, marked._repr_html_()):
        assert "&lt;b&gt;dose&lt;/b&gt; &amp; 50%" in html and "&lt;i&gt;days" in html
        assert "<b>dose" not in html and "<i>" not in html
    assert MatrixWeibullPIFitter()._repr_html_() is None


def test_latex_escapes_names(marked, capsys):
    marked.print_summary(style="latex")
    text = capsys.readouterr().out
    assert r"$<$b$>$dose$<$/b$>$ \& 50\% {[}mg\_1]" in text
    tables = re.findall(r"\\begin\{tabular\}\{(\w+)\}\n(.*?)\\end\{tabular\}", text, re.DOTALL)
    assert len(tables) == 4
    for columns, body in tables:
        assert {len(row.split(" & ")) for row in body.splitlines()} == {len(columns)}


def test_a_notebook_is_handed_html(marked, monkeypatch, capsys):
    shown = []
    notebook = SimpleNamespace(get_ipython=object, display=SimpleNamespace(display=shown.append))
    monkeypatch.setitem(sys.modules, "IPython", notebook)
    marked.print_summary()
    assert "<table" in shown[0]._repr_html_() and not capsys.readouterr().out
