PYTHON ?= python3
BIN := .venv/bin
IN_PARALLEL := --numprocesses auto --maxprocesses 8 --dist worksteal
PYTEST := $(BIN)/pytest $(IN_PARALLEL)
NEWEST_PYTHON := 3.14
NEWEST := .venv/newest
# The tests of users' code and of compiling, which rest on the inside of Python and of JAX.
FRAGILE := base cell conformance identity smoothness xla policies/test_rule.py engines/test_live.py \
	releases/test_release_0_2.py

.PHONY: demo test test-long test-longest test-newest lint docs notebooks bench a100

demo: .venv/.has-core
	$(BIN)/jaxdg run --out demo

test: .venv/.has-test
	$(PYTEST) -m "not long"

test-long: .venv/.has-test
	$(PYTEST) -m "long and not longest"

test-longest: .venv/.has-test
	$(PYTEST) -m longest

test-newest: $(NEWEST)/.has-test
	flags=$$($(NEWEST)/bin/python tests/upgrade_flags.py) && echo "With $$flags" && \
	env $$flags $(NEWEST)/bin/pytest $(IN_PARALLEL) -m "not long" $(FRAGILE:%=tests/%)

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site

# Runs the notebooks, and stores their outputs in them.
notebooks: .venv/.has-dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb
	$(BIN)/python notebooks/tidy.py

bench: .venv/.has-bench
	for script in speed extending learners changing constraints probing waiting storage; do $(BIN)/python bench/$$script.py || exit; done

# Installs the compiler for NVIDIA GPUs (400 MB) without the libraries that running would need.
a100: .venv/.has-test
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/a100 \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(NEWEST)/bin/python: | $(BIN)/python
	if python$(NEWEST_PYTHON) --version > /dev/null 2>&1; then \
		python$(NEWEST_PYTHON) -m venv $(NEWEST); \
	elif command -v micromamba > /dev/null; then \
		micromamba create --quiet --yes --prefix $(abspath $(NEWEST)) --channel conda-forge \
			python=$(NEWEST_PYTHON) pip; \
	else \
		echo "test-newest needs python$(NEWEST_PYTHON) or micromamba on the PATH" >&2; exit 1; \
	fi

$(NEWEST)/.has-test: pyproject.toml | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --quiet --upgrade jax --editable ".[test]"
	touch $@

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@ $(if $(filter dev,$*),.venv/.has-docs .venv/.has-test)
