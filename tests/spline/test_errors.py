"""The errors' covariance and its estimate, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from fdalag.core.spline.errors.covariance import ErrorModel, Rows, Whitener
from fdalag.core.spline.errors.folds import training_products
from fdalag.core.spline.errors.variances import estimate_errors

VARIANCES = st.sampled_from([0.0, 0.3, 40.0])


def rows_of(rng, records=3, periods=2, each=9, effects=True):
    subjects = np.arange(records * periods).repeat(each)
    times = np.sort(rng.random((records * periods, each)), axis=1).ravel()
    functions = np.column_stack([times**0, times, subjects % periods])[:, : 3 * effects]
    precision = rng.uniform(0.5, 2, len(times))
    kinds, nests = np.eye(3)[: 3 * effects], subjects // periods % 2
    dates = subjects % periods + times
    return Rows(dates, subjects, subjects // periods, precision, functions, kinds, nests)


def dense(errors, rows):
    subject, record, nest = (c[:, None] == c for c in (rows.subjects, rows.records, rows.nests))
    decay = np.exp(-np.abs(rows.dates[:, None] - rows.dates) / errors.memory)
    own = rows.kinds @ [errors.record, errors.course, errors.drift]
    return (
        np.diag(errors.noise / rows.precision)
        + errors.serial * decay * (record if errors.persists else subject)
        + errors.subject * subject
        + record * (rows.functions * own @ rows.functions.T)
        + errors.nest * nest
    )


@given(st.integers(0, 99), st.booleans(), st.booleans(), *[VARIANCES] * 5)
def test_whitening_inverts_the_covariance(seed, persists, effects, serial, subject, a, b, nest):
    rng = np.random.default_rng(seed)
    rows = rows_of(rng, effects=effects)
    errors = ErrorModel(0.7, serial, 0.4, persists, 0, subject * (not persists), a, b, a, nest)
    covariance, whiten = dense(errors, rows), Whitener(errors, rows)
    columns = rng.normal(size=(len(covariance), 20))
    white, weighed = (
        whiten.beside(columns[:, :-1], columns[:, -1]),
        np.linalg.solve(covariance, columns),
    )
    assert_allclose(white.T @ white, columns.T @ weighed, atol=1e-8)
    assert_allclose(whiten.weigh(columns[:, :2]), weighed[:, :2], atol=1e-8)
    assert whiten.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


@given(st.integers(0, 99), st.integers(1, 40), st.sampled_from([1, 3, 30, 400]), VARIANCES)
def test_few_columns_and_many_are_whitened_alike(seed, each, width, record):
    rng = np.random.default_rng(seed)
    rows = rows_of(rng, each=each)
    errors = ErrorModel(0.7, 3.0, 0.4, seed % 2 == 0, subject=seed % 2, record=record, course=0.2)
    columns = rng.normal(size=(len(rows.dates), width))
    white = Whitener(errors, rows).beside(columns, columns[:, 0])[:, :-1]
    expected = columns.T @ np.linalg.solve(dense(errors, rows), columns)
    assert_allclose(white.T @ white, expected, atol=1e-8)
    assert_allclose(white[:, :1], Whitener(errors, rows)(columns[:, :1]), atol=1e-10)


@given(
    st.integers(0, 99),
    st.booleans(),
    st.sampled_from([1e-4, 0.7, 50.0]),
    st.sampled_from(["period", "record"]),
    *[VARIANCES] * 2,
)
def test_a_fold_is_left_out_as_if_its_rows_had_never_been_there(
    seed, persists, noise, unit, record, nest
):
    rng = np.random.default_rng(seed)
    rows = rows_of(rng, records=3, periods=5, each=12)
    errors = ErrorModel(noise, 2, 0.6, persists, 0, 1 - persists, record, record, 0, nest)
    folds = (rows.subjects % 5 if unit == "period" else rows.records) % 3
    columns, covariance = rng.normal(size=(len(folds), 4)), dense(errors, rows)
    for fold, found in enumerate(training_products(errors, rows, columns, folds, 3)):
        kept = folds != fold
        expected = columns[kept].T @ np.linalg.solve(covariance[kept][:, kept], columns[kept])
        assert_allclose(found, expected, rtol=1e-7, atol=1e-7 * expected.max())


def test_neighbouring_gains_share_the_error_of_a_reading():
    readings = np.array([0.0, 3, 10, 12, 20])
    widths, zeros = np.diff(readings), np.zeros(4, int)
    rows = Rows(
        readings[1:], zeros, zeros, widths, np.zeros((4, 0)), np.zeros((0, 3)), None, widths
    )
    rates = np.diff(np.eye(5), axis=0) / widths[:, None]
    covariance = 2 * rates @ rates.T + np.diag(0.5 / widths)
    inverse = Whitener(ErrorModel(0.5, reading=2), rows).weigh(np.eye(4))
    assert_allclose(inverse @ covariance, np.eye(4), atol=1e-10)


@pytest.mark.parametrize(
    "truth",
    [
        ErrorModel(0.5),
        ErrorModel(0.5, subject=2.0),
        ErrorModel(0.5, serial=2.0, memory=1.0, persists=True),
    ],
)
def test_the_kind_and_the_size_of_correlation_are_recovered(truth):
    rng = np.random.default_rng(1)
    rows = rows_of(rng, records=12, periods=20, each=8, effects=False)
    errors = np.linalg.cholesky(dense(truth, rows)) @ rng.normal(size=(len(rows.dates), 1))
    found = estimate_errors(errors, Rows(**{**vars(rows), "nests": None}), ErrorModel(), True)
    assert found.persists == truth.persists
    assert found.variances == pytest.approx(truth.variances, rel=0.25, abs=0.05)
    assert found.memory == pytest.approx(truth.memory, rel=0.35) or not truth.serial


@pytest.mark.parametrize("level", [0.0, 0.5, 2.0])
def test_a_level_for_each_period_is_found_behind_errors_that_persist(level):
    rng, days, nothing = np.random.default_rng(0), np.arange(6000), np.zeros((6000, 0))
    rows = Rows(1.0 * days, days // 200, 0 * days, np.ones(6000), nothing, np.zeros((0, 3)))
    errors = lfilter([0.6], [1, -0.8], rng.normal(size=6000))
    errors += rng.normal(0, level, 30)[rows.subjects]
    found = estimate_errors(errors[:, None], rows, ErrorModel(), True)
    assert found.persists == (level == 0)
    assert found.subject**0.5 == pytest.approx(level, rel=0.4)


def test_the_noise_stays_above_its_floor():
    rng = np.random.default_rng(2)
    rows = Rows(**{**vars(rows_of(rng, records=12, periods=20, effects=False)), "nests": None})
    errors = 0.1 * rng.normal(size=(len(rows.dates), 1)) / np.sqrt(rows.precision)[:, None]
    assert estimate_errors(errors, rows, ErrorModel(), True).noise == pytest.approx(0.01, rel=0.15)
    assert estimate_errors(errors, rows, ErrorModel(), True, 0.5).noise == pytest.approx(
        0.5, rel=0.02
    )
