"""What version 0.1.0 stored, in `released/`, opens and gives the answers that it gave then."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fdalag
from fdalag.r_bridge import replay

FOLDER = Path(__file__).with_name("released")


def test_objects_saved_in_r(r, tmp_path):
    (tmp_path / "script.R").write_text(
        """
        library(fdalag)
        library(testthat)
        invisible(list2env(readRDS(commandArgs(TRUE)), globalenv()))
        expect_equal(predict(fit, data, level = 0.9), answers$predict)
        expect_equal(confint(fit), answers$confint)
        expect_equal(coef(fit), answers$coef)
        expect_equal(residuals(fit), answers$residuals)
        expect_equal(cumulative(fit, "rain"), answers$cumulative)
        expect_equal(window_intervals(fit), answers$ends)
        expect_equal(test_effect(fit, "rain", draws = 19)$p.value, answers$p)
        expect_equal(to_frame(read), answers$frame)
        expect_equal(predict(components, ChickWeight, "scores"), answers$scores)
        expect_output(print(fit), "soil")
        expect_output(print(summary(fit)), "rain")
        expect_equal(broom::glance(fit)$nobs, 60)
        expect_true(all(is.finite(broom::tidy(fit, conf.int = TRUE)$estimate)))
        expect_equal(c(vcov(fit)), fit$covariates$std_error^2)
        longest <- 4
        expect_error(update(fit, seed = 1), "whole formula")
        plot(fit)
        save_plot(map, "map.png")
        """
    )
    r("Rscript", "script.R", FOLDER / "objects.rds", cwd=tmp_path)
    assert (tmp_path / "map.png").stat().st_size > 5000


def test_a_curve_file():
    data = fdalag.curves(FOLDER / "curves.nc")
    rain, head = (fdalag.to_frame(data, name) for name in ("rain", "head"))
    # R's first normal numbers after set.seed(1) filled the first day.
    assert rain[rain["time"] == "2020-03-01"]["rain"].tolist()[:3] == [-0.63, 0.18, -0.84]
    assert (len(rain), len(head), head["subject"].iloc[-1]) == (500, 60, "w20")
    assert fdalag.to_frame(data, "soil")["soil"].tolist() == ["sand", "clay"] * 10


def test_a_map_is_drawn_with_its_stored_values():
    drawn = fdalag.plot_map(FOLDER / "map.nc", "cv_r2").axes[0].collections[0].get_array()
    with xr.open_dataset(FOLDER / "map.nc") as stored:
        np.testing.assert_allclose(np.ravel(drawn), stored["cv_r2"].values.ravel())


def test_a_cross_check_recording():
    then, now = pd.read_csv(FOLDER / "check.csv"), replay(FOLDER / "check.npz").table
    assert now["quantity"].tolist() == then["quantity"].tolist()
    # Our side of the lag model is fitted afresh, by today's estimator.
    same = then["peer"].str.startswith("fdapace")
    assert now["verdict"][same].tolist() == then["verdict"][same].tolist()
    np.testing.assert_allclose(
        now["plain_difference"][same], then["plain_difference"][same], atol=1e-8
    )
    assert now["plain_difference"].notna().all()
