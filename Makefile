# Every target sets up what it needs in a local environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# The tests run side by side, so each gets one thread.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(1)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo docs test lint test-wheel test-oldest clean

demo: $(VENV)/.installed
	$(BIN)/fdalag demo

test: $(VENV)/.installed-test
	$(call PYTEST,$(BIN)) $(ARGS)

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx -q -W --keep-going -E -c docs . build/site
	@echo "Open build/site/index.html"

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fdalag r_bridge data
	$(BIN)/lint-imports

# Builds the sdist and, from it, the wheel; then runs the demo from the wheel, away from the source.
test-wheel: $(VENV)/.installed-lint
	work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT && \
	$(BIN)/python -m build --outdir "$$work" . >"$$work/log" 2>&1 || { cat "$$work/log"; exit 1; }; \
	$(PYTHON) -m venv "$$work/env" && cd "$$work" && \
	env/bin/python -m pip install --quiet --no-compile ./*.whl && \
	env/bin/fdalag demo && env/bin/fdalag crosscheck --help >/dev/null

# The tests under the lowest version of each dependency that pyproject.toml declares.
test-oldest: .venv-oldest/.installed
	$(call PYTEST,.venv-oldest/bin) $(ARGS)

clean:
	rm -rf $(VENV) .venv-ci .venv-oldest build dist fdalag.egg-info fdalag-demo

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fdalag needs Python 3.11 or later. Name one with PYTHON=.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(PIP) --editable ".[$*]"
	@touch $@ $(VENV)/.installed

.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python .ci/oldest.py > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/pins.txt --editable ".[test,dask]"
	@touch $@
