import pickle
import re
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from designs import TRUE, daily, quietly

import fdalag
from fdalag import FdalagError
from fdalag.model.storage.schema import KINDS


@pytest.fixture(scope="module")
def fit():
    return fdalag.fit(daily(12), "y", {"x": fdalag.search(0, 16)})


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "model.nc")
    return tmp_path / "model.nc"


def seasonal():
    data = fdalag.example("fulda").rename(precip="rain / <µm>")
    options = {"period": "year", "anomalies": ["discharge", "tmean"], "detrend": "discharge"}
    return data, "discharge", {"rain / <µm>": (0, 10), "tmean": (0, "1 week")}, options


def sparse(method):
    return fdalag.simulate("rich", 20, seed=1), "y", TRUE, {"method": method}


@pytest.mark.parametrize("case", [seasonal, lambda: sparse("spline"), lambda: sparse("liu2019")])
def test_a_loaded_model_answers_identically(case, tmp_path):
    data, response, lags, options = case()
    name = next(iter(lags))
    with quietly():
        saved = fdalag.fit(data, response, lags, **options)
        saved.save(tmp_path / "model.nc")
        loaded = fdalag.load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.predict(data, level=0.9), saved.predict(data, level=0.9))
    xr.testing.assert_identical(loaded.fitted, saved.fitted)
    xr.testing.assert_allclose(loaded.confint(name), saved.confint(name), rtol=1e-12)
    assert loaded.test(name, 19).statistic == pytest.approx(saved.test(name, 19).statistic)
    assert loaded.summary() == saved.summary()
    assert loaded.settings == saved.settings
    observed = fdalag.to_frame(data, response)[response].values
    assert loaded.fitted["observed"].values == pytest.approx(observed)


def test_the_file_is_flat_and_readable_without_fdalag(fit, path):
    with netCDF4.Dataset(path) as file:
        assert not file.groups
        assert file.fdalag_format_version == 2
        assert np.array_equal(file["coef_x"][:], fit.coef("x"))
        assert file["coef_x"].window.tolist() == [3, 9]


def test_the_data_can_be_left_out(fit, tmp_path):
    fit.save(tmp_path / "model.nc", keep_data=False)
    loaded = fdalag.load(tmp_path / "model.nc")
    assert loaded.predict(daily()).identical(fit.predict(daily()))
    assert daily(12)["y"].values[0, -1].tobytes() not in (tmp_path / "model.nc").read_bytes()
    with pytest.raises(FdalagError, match="not saved"):
        loaded.test("x")


def test_a_fit_crosses_to_another_process(fit):
    assert pickle.loads(pickle.dumps(fit)).confint("x").identical(fit.confint("x"))


def test_a_newer_file_is_refused(path):
    with netCDF4.Dataset(path, "a") as file:
        file.fdalag_format_version = np.int32(99)
    with pytest.raises(FdalagError, match=r"version 99.*Upgrade"):
        fdalag.load(path)


def test_a_changed_number_is_noticed(path):
    with netCDF4.Dataset(path, "a") as file:
        file["state_float64"][5] += 1e-9
    with pytest.raises(FdalagError, match="damaged"):
        fdalag.load(path)


@pytest.mark.parametrize("share", [0, 0.01, 0.9])
def test_a_truncated_file_is_refused(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(FdalagError, match="damaged"):
        fdalag.load(path)


def test_other_files_are_refused(tmp_path):
    daily().to_netcdf(tmp_path / "data.nc")
    with pytest.raises(FdalagError, match="not an fdalag model"):
        fdalag.load(tmp_path / "data.nc")
    with pytest.raises(FdalagError, match="no model file"):
        fdalag.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch):
    def disk_full(self, target, **options):
        target.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(xr.Dataset, "to_netcdf", disk_full)
    with pytest.raises(FdalagError, match="No space"):
        fit.save(path)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [before]


def test_without_its_data_a_model_of_two_predictors_is_small(tmp_path):
    lags = dict.fromkeys(TRUE, fdalag.search(0, 0.5))
    with quietly():
        fit = fdalag.fit(fdalag.simulate("rich", 40, seed=1), "y", lags)
    fit.save(tmp_path / "model.nc", keep_data=False)
    assert (tmp_path / "model.nc").stat().st_size < 500_000


def test_the_papers_estimator_refits_for_a_file_only_if_the_data_are_left_out(tmp_path):
    with quietly():
        fit = fdalag.fit(daily(12), "y", {"x": (3, 9)}, method="liu2019", bandwidth=3, rho=10)
    fit.save(tmp_path / "whole.nc")
    assert not fit.stored.drawn
    fit.save(tmp_path / "bare.nc", keep_data=False)
    for name in ("whole.nc", "bare.nc"):
        xr.testing.assert_allclose(fdalag.load(tmp_path / name).confint("x"), fit.confint("x"))


def test_the_manual_lists_the_keys_that_are_written():
    page = (Path(__file__).parents[2] / "docs" / "model-file.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^\| `(\w+)` \| `([a-z_ ]+)`", page, re.MULTILINE))
    assert {"fit", "model", "lag_term", "frame", "draws"} <= listed.keys()
    assert listed == {kind: " ".join(KINDS[kind].attributes) for kind in listed}
