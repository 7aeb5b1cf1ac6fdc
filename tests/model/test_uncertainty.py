import numpy as np
import pytest
import xarray as xr
from designs import FREE, TRUE, daily, quietly

import fdalag
from fdalag import FdalagError, FdalagWarning

FIXED = {"x": (3, 9)}


def with_levels(data, seed, size=1.5):
    """Errors that are strongly correlated within a subject."""
    levels = np.random.default_rng(seed).normal(size=data.sizes["subject"])
    return data.assign(y=data["y"] + size * xr.DataArray(levels, dims="subject"))


def inside(low, truth, high):
    return np.asarray((low <= truth) & (truth <= high))


def test_bands_cover_the_truth_and_are_as_wide_as_the_estimates_vary():
    covered, together, estimates, widths = [], [], [], []
    for seed in range(30):
        data = with_levels(daily(30, seed), 100 + seed)
        fit = fdalag.fit(data, "y", FIXED)
        low, high = fit.confint("x")
        covered.append(inside(low, 1, high).mean())
        wide_low, wide_high = fit.confint("x", simultaneous=True)
        together.append(inside(wide_low, 1, wide_high).all())
        assert (wide_low <= low).all()
        sums = fdalag.fit(data, "y", FIXED, time_varying=False).cumulative("x").isel(time=0)
        estimates.append(sums["effect"])
        widths.append(sums["upper"] - sums["lower"])
    assert np.mean(covered) > 0.9
    assert np.mean(together) > 0.85
    assert 0.75 < np.mean(widths) / (2 * 1.96 * np.std(estimates)) < 1.6


def test_window_and_prediction_intervals_on_correlated_errors():
    fit = fdalag.fit(fdalag.simulate("correlated", 100, seed=1), "y", FREE)
    for name, intervals in fit.window_intervals().items():
        for end, (low, high), narrow in zip(
            TRUE[name], intervals, fit.window_intervals(0.5)[name], strict=True
        ):
            assert low <= end <= high < low + 0.2
            assert low <= narrow[0] < narrow[1] <= high
    new = fdalag.simulate("correlated", 400, seed=2)
    predicted = fit.predict(new, level=0.9)
    hits = inside(predicted["lower"], fdalag.to_frame(new, "y")["y"].values, predicted["upper"])
    assert hits[predicted["predicted"].notnull()].mean() == pytest.approx(0.9, abs=0.035)


def test_liu2019_intervals_come_from_resampling():
    data = fdalag.simulate("rich", 50, seed=1)
    fit = fdalag.fit(
        data, "y", {"x1": [(0.1, 0.2), (0.1, 0.4)], "x2": (0.1, 0.4)}, method="liu2019"
    )
    assert fit.window_intervals() == {"x1": ((0.1, 0.1), (0.4, 0.4))}
    low, high = fit.confint("x1")
    assert inside(low, fit.coef("x1"), high).all()
    assert 0.02 < float((high - low).mean()) < 1


def test_pvalues_are_uniform_beside_a_correlated_predictor_and_small_for_a_real_effect():
    pvalues, lags = [], {"x": (3, 9), "z": fdalag.search(0, 12, step=4)}
    for seed in range(40):
        data = with_levels(daily(20, seed, days=40), 100 + seed)
        with quietly():
            fit = fdalag.fit(data.assign(z=data["z"] + data["x"]), "y", lags)
        pvalues.append(fit.test("z", draws=99).pvalue)
    assert np.sum(np.array(pvalues) <= 0.05) <= 5
    assert np.mean(pvalues) == pytest.approx(0.5, abs=0.14)
    assert fit.test("x", draws=99).pvalue == 0.01


def test_a_single_predictor_is_tested_without_noise_from_lapack(capfd):
    assert fdalag.fit(daily(), "y", FIXED).test("x").pvalue == 0.005
    assert capfd.readouterr() == ("", "")


def in_plots(trees):
    plots = with_levels(daily(12), 5)
    data = plots.isel(subject=np.arange(12).repeat(trees)).assign_coords(
        subject=np.arange(12 * trees)
    )
    return data.assign(plot=("subject", np.arange(12).repeat(trees)))


@pytest.mark.parametrize("groups", ["plot", None])
def test_copies_of_a_subject_buy_no_certainty(groups):
    def width(fit):
        sums = fit.cumulative("x")
        return float((sums["upper"] - sums["lower"]).mean())

    alone, copied = (fdalag.fit(in_plots(k), "y", FIXED, groups=groups) for k in (1, 9))
    assert width(copied) == pytest.approx(width(alone), rel=0.35)
    assert copied.cv_rmse == pytest.approx(alone.cv_rmse, rel=0.02)
    assert any("identical" in note for note in copied.notes) == (groups is None)


def test_groups_that_split_identical_subjects_are_warned_of():
    data = in_plots(3).assign(row=("subject", np.arange(36) % 3 + 3 * (np.arange(36) // 18)))
    with pytest.warns(FdalagWarning, match="identical"):
        fdalag.fit(data, "y", FIXED, groups="row")


def test_covariates_match_least_squares_on_the_subjects_means():
    rng, data = np.random.default_rng(3), daily(90)
    age, soil = rng.uniform(20, 80, 90), rng.choice(["clay", "loam", "sand"], 90)
    levels = 0.05 * age + 2.0 * (soil == "sand") + rng.normal(size=90)
    data = data.assign(age=("subject", age), soil=("subject", soil))
    data["y"] += xr.DataArray(levels, dims="subject")
    fit = fdalag.fit(data, "y", FIXED, covariates=["age", "soil"])
    design = np.column_stack([np.ones(90), age, soil == "loam", soil == "sand"])
    slopes, squares = np.linalg.lstsq(design, levels)[:2]
    errors = np.sqrt(squares / 86 * np.linalg.inv(design.T @ design).diagonal())
    assert fit.covariates.index.tolist() == ["age", "soil[loam]", "soil[sand]"]
    assert (np.abs(fit.covariates["estimate"] - slopes[1:]) < 0.4 * errors[1:]).all()
    assert fit.covariates["std_error"].values == pytest.approx(errors[1:], rel=0.25)
    assert fit.intercept.values == pytest.approx(2 + slopes[0], abs=0.25)
    with pytest.raises(FdalagError, match=r"'peat'.*clay, loam, sand"):
        fit.predict(data.assign(soil=("subject", ["peat"] * 90)))


def test_subjects_without_a_covariate_are_left_out_and_counted():
    data = daily().assign(age=("subject", np.r_[np.nan, np.arange(39.0)]))
    with pytest.warns(FdalagWarning, match="no value of 'age'.* 40 rows"):
        fit = fdalag.fit(data, "y", FIXED, covariates="age")
    assert (fit.n_subjects, fit.n_rows) == (39, 39 * 40)
    assert int(fit.predict(data)["predicted"].isnull().sum()) == 40


def test_nested_folds_equal_refitting_without_each_subject():
    data = daily(6, noise=2)
    lags = {"x": [(3, 9), (2, 9), (3, 10)]}
    with quietly():
        fit = fdalag.fit(data, "y", lags, nested=True)
        refit = fdalag.fit(data.isel(subject=slice(1, None)), "y", lags)
    expected = refit.predict(data.isel(subject=[0]))["predicted"].values
    assert fit.fitted["cross_validated"].values[:40] == pytest.approx(expected)


def test_too_few_subjects_get_no_confident_number():
    with quietly():
        four, seven = (fdalag.fit(daily(n), "y", {"x": fdalag.search(0, 16)}) for n in (4, 7))
    for ask in (
        lambda fit: fit.window_intervals(),
        lambda fit: fit.confint("x"),
        lambda fit: fit.cumulative("x"),
        lambda fit: fit.test("x"),
        lambda fit: fit.predict(daily(), level=0.9),
    ):
        with pytest.raises(FdalagError, match="Too few subjects"):
            ask(four)
        with pytest.warns(FdalagWarning, match="Only 7"):
            ask(seven)


@pytest.mark.parametrize(
    ("lags", "message"),
    [
        ({"x": fdalag.search(0, 6)}, "'x' reaches the edge of the search, 6"),
        ({"x": fdalag.search(5, 16)}, "'x' starts at the edge of the search, 5"),
        ({"x": (3, 9), "z": fdalag.search(0, 16)}, "'z' adds nothing"),
    ],
)
def test_doubtful_findings_are_warned_of_and_kept(lags, message):
    with pytest.warns(FdalagWarning, match=message):
        fit = fdalag.fit(daily(), "y", lags)
    assert len(fit.warnings) == 1


def test_only_the_papers_design_is_called_unidentifiable():
    assert fdalag.fit(fdalag.simulate("rich", 100, seed=1), "y", FREE).warnings == ()
    with pytest.warns(FdalagWarning, match="not identifiable"):
        fit = fdalag.fit(fdalag.simulate("liu2019", 100, seed=1), "y", FREE)
    with pytest.warns(FdalagWarning, match="not identifiable"):
        assert fit.window_intervals() == dict.fromkeys(TRUE, ((0, 0.5), (0, 0.5)))


def test_a_dense_predictor_gets_no_credit_for_what_a_sparse_one_leaves_unseen():
    pvalues = []
    for seed in range(6):
        data = fdalag.simulate("rich", 60, seed)
        other = fdalag.simulate("rich", 60, 100 + seed)["x1"]
        seen = fdalag.to_frame(data, "x1").groupby("subject").sample(5, random_state=seed)
        twin = (0.6 * data["x1"] + 0.8 * other).rename("twin")
        with quietly():
            fit = fdalag.fit(
                [fdalag.to_frame(data, "y"), seen, twin],
                "y",
                {"x1": (0.1, 0.4), "twin": (0.1, 0.4)},
            )
        with pytest.warns(FdalagWarning, match="less power"):
            pvalues.append(fit.test("twin").pvalue)
    assert np.median(pvalues) > 0.1
