import subprocess
import sys

import numpy as np
import pytest
from designs import daily

import fdalag
from fdalag import search

DATA = daily(12).assign(
    same=("subject", np.ones(12)),
    age=("subject", np.arange(12.0)),
    months=("subject", 12 * np.arange(12.0)),
    side=("subject", ["east", "west"] * 6),
)
WINDOW = {"x": (3, 9)}
SPIKED = DATA["x"].where((DATA.subject != 7) | (DATA.time != 30), np.inf)


@pytest.mark.parametrize(
    ("data", "lags", "options", "message"),
    [
        (DATA, {"x": (9, 3)}, {}, r"'x' is reversed.*\(3, 9\)"),
        (DATA, {"x": search(9, 3)}, {}, "'x' is reversed"),
        (DATA, {"x": (3.5, 3.5)}, {}, "holds nothing"),
        (DATA, {"x": search(3, 3)}, {}, "holds nothing"),
        (DATA, {"x": (-1, 3)}, {}, "in the future"),
        (DATA, {"x": (0, np.nan)}, {}, "Cannot read the lag"),
        (DATA, {"x": (0, "3 days")}, {}, "plain numbers"),
        (DATA, {"x": 5}, {}, "as a window for 'x'"),
        (DATA, {"x": []}, {}, "as a window for 'x'"),
        (DATA, {}, {}, "lags must map"),
        (DATA, ["x"], {}, "lags must map"),
        (DATA, [WINDOW, {"z": (0, 1)}], {}, "same predictors"),
        (DATA, [{"x": search(0, 9)}], {}, "pairs only"),
        (DATA, {"x": search(0, 9, step=0)}, {}, "step above 0"),
        (DATA, {"x": search(0, 9, step=1e-9)}, {}, "larger step"),
        (DATA, {"x": [(0, 1 + k / 100) for k in range(900)]}, {}, "columns, and the limit"),
        (DATA, {"x": (0, 99)}, {}, "'x' runs from 0 to 59 for subject '0'.*Shorten the window"),
        (DATA, {"xx": (3, 9)}, {}, "'xx'"),
        (DATA, {"y": (0, 9)}, {}, "explain itself"),
        (DATA, {"age": (0, 9)}, {}, "'age'"),
        (DATA.isel(subject=[0, 1]), WINDOW, {}, "Too few subjects: 2.*period="),
        (DATA.assign(x=SPIKED), WINDOW, {}, "'x' is infinite.*'7'"),
        (DATA.assign(x=DATA["x"] * 0 + 4), WINDOW, {}, r"'x' is constant \(4\)"),
        (DATA.assign(y=DATA["y"] * 0), WINDOW, {}, "'y' is constant"),
        (DATA.assign(x=DATA["x"][0].drop_vars("subject")), WINDOW, {}, "share one curve.*period="),
        (DATA, WINDOW, {"method": "magic"}, "Unknown method"),
        (DATA, WINDOW, {"folds": 2.5}, "folds must be a whole number"),
        (DATA, WINDOW, {"seed": -1}, "seed must be"),
        (DATA, WINDOW, {"period": "year"}, "dated"),
        (DATA, WINDOW, {"bandwidth": 2}, "'liu2019' only"),
        (DATA, WINDOW, {"subject": "id"}, "fdalag.curves"),
        (DATA, WINDOW, {"groups": "side"}, "only 2 group"),
        (DATA, WINDOW, {"covariates": ["same"]}, "for every subject"),
        (DATA, WINDOW, {"covariates": ["age", "months"]}, "'months' is a combination"),
        (DATA, WINDOW, {"groups": "z"}, "'z' changes for subject '0' at time 21"),
        (DATA, WINDOW, {"covariates": ["age"], "method": "liu2019"}, "no covariates"),
    ],
)
def test_bad_input_names_its_cause(data, lags, options, message):
    with pytest.raises(fdalag.FdalagError, match=message) as caught:
        fdalag.fit(data, "y", lags, **options)
    assert isinstance(caught.value, ValueError)


def test_bad_questions_to_a_fit():
    fit = fdalag.fit(DATA, "y", WINDOW)
    for ask, message in [
        (lambda: fit.coef("z"), "no predictor 'z'. It has x"),
        (lambda: fit.confint("x", level=95), "between 0 and 1"),
        (lambda: fit.test("x", draws=0), "draws must be"),
        (lambda: fit.predict(DATA[["x"]]), "times="),
        (lambda: fit.predict(DATA[["y"]]), "'x'"),
    ]:
        with pytest.raises(fdalag.FdalagError, match=message):
            ask()


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory the Linux way")
def test_oversized_models_are_refused_before_allocating():
    script = """
import resource, fdalag, numpy as np
data = fdalag.simulate("rich", 30)
fdalag.fit(data, "y", {"x1": (0.1, 0.4)})
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 200_000_000,) * 2)
many = [(0, end) for end in np.linspace(0.1, 0.5, 50_000)]
for lags in (fdalag.search(0, 0.5, step=1e-12), fdalag.search(0, 0.5, step=0.0005), many):
    for method in ("spline", "liu2019"):
        try:
            print("fitted:", fdalag.fit(data, "y", {"x1": lags}, method=method).method)
        except fdalag.FdalagError as error:
            print("refused:", error)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=100
    )
    # The spline estimator searches 1,000 steps within that memory.
    assert (run.stdout.count("limit"), run.stdout.count("fitted: spline")) == (5, 1), run.stderr
