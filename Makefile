PYTHON ?= python3
NEW_PYTHON ?= python3.12
VENV := .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow test-long test-oldest test-newest lint docs benchmark

run: $(VENV)/.installed
	$(BIN)/jaxsmc example eyam build/eyam
	$(BIN)/jaxsmc fit build/eyam/model.toml build/eyam/data.csv

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist worksteal -m "slow and not long"

# These would take CI past half an hour. Run them before a release.
test-long: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist worksteal -m long

# The same tests, on the oldest versions that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv build/oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > build/oldest/bounds.txt
	build/oldest/bin/python -m pip install --quiet --constraint build/oldest/bounds.txt --editable ".[dev]"
	build/oldest/bin/pytest -n auto --dist worksteal -m "not slow"

# A short set on the newest JAX, which needs Python 3.12 or later.
test-newest:
	$(NEW_PYTHON) -m venv build/newest
	build/newest/bin/python -m pip install --quiet --no-compile --upgrade --editable . jax jaxlib hypothesis pytest pytest-xdist
	build/newest/bin/pytest -n auto tests/cli/test_selftest.py tests/inference/test_posteriors.py::test_the_default_is_exact

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
