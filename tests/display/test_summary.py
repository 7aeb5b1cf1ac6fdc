import io
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdalag
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.units import ratio, typeset
from fdalag.wording import number


def flat(text):
    return " ".join(text.split())


def figures_after(label, text):
    line = re.search(rf"^ +{re.escape(label)} +(.*)", text, re.M)[1]
    return [float(each.replace(",", "")) for each in re.findall(r"-?\d[\d,.]*(?![\d%])", line)]


def test_the_summary_gives_the_figures_of_the_fit(fit_quietly):
    # With few subjects the end may be unclear, and a fading effect has other rows.
    lags = {"x1": fdalag.search(0, 0.5, step=0.05), "x2": (0.1, 0.4)}
    searched = fit_quietly(fdalag.simulate("rich", 150), "y", lags)
    text = searched.summary()
    assert "x1: window 0.1 to 0.4" in text.splitlines()
    assert "none: the window was given" in text
    assert figures_after("95% limits", text) == list(np.ravel(searched.window_intervals()["x1"]))
    lags = list(searched.effect_lags("x1").values())
    assert figures_after("effect", text) == pytest.approx(lags, rel=0.05)
    assert figures_after("R2", text)[:2] == pytest.approx(
        [searched.cv_r2, searched.cv_r2_baseline], abs=5e-4
    )
    assert figures_after("NPE", text) == pytest.approx([searched.npe], rel=5e-3)
    mean, lower, upper = figures_after("cumulative", text)
    assert mean == pytest.approx(searched.cumulative("x1")["effect"].mean().item(), rel=5e-3)
    assert lower < mean < upper
    assert "search was not inside the folds" in flat(text)
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 88


def test_a_known_effect_and_a_useless_predictor(one_value):
    _, lower, upper = figures_after("cumulative", one_value.summary())
    assert lower < 2 < upper
    useful, useless = one_value.summary().split("\n\n")[1:3]
    assert "window 10 to 20" in useful
    assert "adds nothing" not in useful
    assert "on average" not in useful
    assert "adds nothing" in useless


def test_rows_left_out_are_counted_with_their_reasons(awkward, rich):
    rows = fdalag.to_frame(rich, "y")
    incomplete = rows["subject"] == 0
    early = ~incomplete & (rows["time"] < awkward.windows.popitem()[1][1])
    assert (
        f"of {len(rows):,} fitted; left out {early.sum()} without the predictors' history and "
        f"{incomplete.sum()} without a covariate"
    ) in flat(awkward.summary())
    assert figures_after("height", awkward.summary()) == pytest.approx(
        awkward.covariates.loc["height", ["estimate", "std_error"]].tolist(), rel=5e-3
    )


def test_too_few_subjects_give_words_and_no_limits(four_years):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        text = flat(four_years.summary() + repr(four_years) + four_years._repr_html_())
    assert "95% limits none: too few years" in text
    assert "(no limits: too few years)" in text
    assert "Only 4 independent years" in text


def test_short_lags_are_in_hours_and_an_unstable_npe_is_withheld(storm):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        text = storm.summary()
    assert "v_anom: window 0 to 24 hours" in text
    assert re.search("NPE +unstable", text)
    assert "grid are the subjects" in text


def test_nested_folds_and_the_papers_bandwidths_are_reported(rich, fit_quietly):
    lags = {"x1": [(0.1, 0.4), (0.1, 0.2)]}
    nested = fit_quietly(rich, "y", lags, nested=True, folds=2)
    assert "2-fold cross-validation over subjects, with the search inside" in flat(nested.summary())
    options = {"bandwidth": 0.07, "mean_bandwidth": 0.06, "curve_bandwidth": 0.02, "rho": 3}
    paper = fit_quietly(rich, "y", {"x1": (0.1, 0.4)}, method="liu2019", folds=2, **options)
    assert (
        "mean bandwidth y 0.06, x1 0.06 covariance bandwidth y 0.07, x1 0.07 "
        "curve bandwidth x1 0.02 relative rho x1 3"
    ) in flat(paper.summary())


def test_names_cannot_break_a_terminal_or_a_notebook(awkward, monkeypatch):
    assert "Größe" in awkward.summary()
    assert "\x1b" not in awkward.summary() + repr(awkward)
    assert "<script>" not in awkward._repr_html_()
    assert "&lt;script&gt;" in awkward._repr_html_()
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert (awkward.summary() + repr(awkward)).isascii()


def test_r2_of_anomalies_is_called_that(four_years, fit_quietly):
    river, remark = fdalag.example("fulda"), "without its climatology"
    options = {"period": "year", "time_varying": False, "anomalies": "Discharge"}
    assert remark in fit_quietly(river, "discharge", {"precip": (0, 5)}, **options).summary()
    assert remark not in four_years.summary()


def test_a_loaded_model_has_the_same_summary(searched, tmp_path):
    searched.save(tmp_path / "model.nc", keep_data=False)
    assert fdalag.load(tmp_path / "model.nc").summary() == searched.summary()


@given(st.floats(-1e12, 1e12, allow_subnormal=False), st.integers(1, 5))
def test_numbers_keep_the_digits_asked_for(value, digits):
    shown = float(number(value, digits).replace(",", ""))
    assert abs(shown - value) <= 0.5001 * 10.0 ** (1 - digits) * abs(value)


def test_units_and_lags_as_people_write_them():
    assert typeset("m3 s-1") == "m³ s⁻¹"
    assert typeset("degC per kg m**-2") == "°C per kg m⁻²"
    assert typeset(ratio("1", "mm day-1")) == "per mm day⁻¹"
    assert typeset(ratio("", "degC")) == "per °C"
    assert typeset(ratio("K", "m s-1")) == "K per m s⁻¹"
    assert typeset("mm H2O") == "mm H2O"
    assert LagScale.of("days", 0.5, 1 / 24).span((1 / 24, 0.5)) == "1 to 12 hours"
    assert LagScale.of("days", 3, 1).amount(1) == "1 day"
    assert LagScale.of("ms", 400).amount(1) == "1 ms"
