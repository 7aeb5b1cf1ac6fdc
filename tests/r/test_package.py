"""The R package: its own check and tests, and what takes both languages or two R processes."""

import re
import sys

import numpy as np
import pandas as pd
import pytest

import fdalag


def script(r, folder, code, **environment):
    (folder / "script.R").write_text(f"library(fdalag)\n{code}\n", encoding="utf-8")
    return r("Rscript", "script.R", cwd=folder, **environment)


def test_r_cmd_check_passes_with_its_examples_and_tests(r, root, tmp_path):
    r("R", "CMD", "build", root / "r_bridge" / "fdalag", cwd=tmp_path)
    archive = f"fdalag_{fdalag.__version__}.tar.gz"  # so the two versions agree
    printed = r(
        "R", "CMD", "check", "--no-manual", archive, cwd=tmp_path, _R_CHECK_TESTS_NLINES_="0"
    )
    assert re.search(r"^Status: (OK|\d+ NOTEs?)$", printed, re.MULTILINE), printed
    tests = (tmp_path / "fdalag.Rcheck" / "tests" / "testthat.Rout").read_text(encoding="utf-8")
    assert re.search(r"FAIL 0 \| WARN \d+ \| SKIP 0 \| PASS [1-9]", tests), tests


@pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")
def test_models_move_between_the_languages_and_between_r_processes(r, tmp_path):
    data = fdalag.simulate("rich", 40, seed=2)
    names = {"x1": "x1", "x2": "régen", "y": "y"}
    frames = [fdalag.to_frame(data, old).rename(columns={old: new}) for old, new in names.items()]
    for number, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{number}.csv", index=False)
    fit = fdalag.fit(frames, "y", {"x1": fdalag.search(0, 0.5, 0.1), "régen": (0.1, 0.4)})
    fit.save(tmp_path / "python.nc")
    read = "data <- lapply(paste0(0:2, '.csv'), read.csv, check.names = FALSE)\n"

    # In the C locale R holds the name as bytes of no known encoding.
    script(
        r,
        tmp_path,
        read
        + """
        term <- call("lag_window", names(data[[2]])[3], 0.1, 0.4)
        fit <- fdalag(eval(bquote(y ~ lag_search(x1, 0, 0.5, 0.1) + .(term))), data)
        saveRDS(fit, "fit.rds")
        save_model(fit, "r.nc")
        """,
        LC_ALL="C",
    )
    script(
        r,
        tmp_path,
        read
        + """
        fit <- readRDS("fit.rds")
        stopifnot(nrow(broom::tidy(fit)) == 2, length(capture.output(summary(fit))) > 5)
        stopifnot(!reticulate::py_available())
        fits <- list(rds = fit, python = load_model("python.nc"))
        write.csv(sapply(fits, function(fit) predict(fit, data)$predicted), "predicted.csv")
        """,
    )
    expected = fit.predict(frames)["predicted"].values
    assert np.isfinite(expected).sum() > 500
    in_r = pd.read_csv(tmp_path / "predicted.csv")
    from_r = fdalag.load(tmp_path / "r.nc").predict(frames)["predicted"]
    for found in (in_r["rds"], in_r["python"], from_r):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_a_python_without_fdalag_gets_the_remedy(r, tmp_path):
    r(sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare")
    printed = script(
        r,
        tmp_path,
        "stopifnot(!fdalag_available()); try(example_file('fulda'))",
        RETICULATE_PYTHON=str(tmp_path / "bare" / "bin" / "python"),
        PYTHONPATH="",
    )
    assert "install_fdalag(" in printed


def test_the_installed_environment_is_found_even_from_inside_a_clone(r, tmp_path):
    (tmp_path / "R" / "fdalag").mkdir(parents=True)
    (tmp_path / "R" / "fdalag" / "python").symlink_to(sys.prefix)
    (tmp_path / "fdalag").mkdir()
    (tmp_path / "fdalag" / "__init__.py").touch()
    code = "Sys.unsetenv('RETICULATE_PYTHON'); example_file('fulda'); reticulate::py_config()"
    printed = script(r, tmp_path, code, R_USER_DATA_DIR=str(tmp_path))
    assert "fulda.nc" in printed
    assert "forced by RETICULATE_PYTHON" in printed  # not merely found on the PATH


def test_a_required_virtualenv_comes_before_the_installed_environment(r, tmp_path):
    (tmp_path / "R" / "fdalag").mkdir(parents=True)
    (tmp_path / "R" / "fdalag" / "python").symlink_to(sys.prefix)
    r(sys.executable, "-m", "venv", "--without-pip", tmp_path / "own")
    code = """
    Sys.unsetenv("RETICULATE_PYTHON")
    reticulate::use_virtualenv(normalizePath("own"), required = TRUE)
    if (nzchar(Sys.getenv("STARTED"))) invisible(reticulate::py_config())
    try(example_file("fulda"))
    """
    for started in ("", "yes"):
        printed = script(
            r, tmp_path, code, R_USER_DATA_DIR=str(tmp_path), PYTHONPATH="", STARTED=started
        )
        assert "own/bin/python" in printed
        assert ("already running" in printed) == bool(started)


def test_reticulate_is_told_of_the_clone_and_never_of_a_bare_name(r, tmp_path):
    (tmp_path / "R" / "fdalag").mkdir(parents=True)
    (tmp_path / "my clone").mkdir()
    code = """
    stopifnot(is.null(fdalag:::python_needs()$packages))
    writeLines(normalizePath("my clone"), fdalag:::source_record())
    cat(fdalag:::python_needs()$packages)
    """
    printed = script(r, tmp_path, code, R_USER_DATA_DIR=str(tmp_path))
    assert printed.endswith(f"fdalag @ {(tmp_path / 'my clone').as_uri()}")


def test_python_is_set_up_with_its_own_libpython(r, tmp_path):
    code = """
    probe <- c("-c", "import ssl, sys; print(sys.version)")
    fdalag:::run_python(fdalag:::suitable_python(Sys.getenv("RETICULATE_PYTHON")), probe)
    """
    assert sys.version in script(r, tmp_path, code)


def test_the_vignette_runs_and_finds_what_it_says(r, root, tmp_path):
    page = (root / "vignettes" / "r.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```r\n(.*?)^```", page, re.MULTILINE | re.DOTALL))
    checks = """
    stopifnot(fit$terms$peak[1] >= 1, fit$terms$peak[1] <= 3, !anyNA(recent$predicted))
    stopifnot(chicks$explained[1] > 0.8, abs(season$windows$temp - c(30, 60)) <= 5)
    """
    printed = script(r, tmp_path, code + checks)
    assert "Lag model of log(discharge)" in printed
    assert (tmp_path / "r.png").stat().st_size > 10_000
    assert (root / "vignettes" / "figures" / "r.png").exists()
