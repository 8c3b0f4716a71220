PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-long lint docs notebooks bench a100

demo: .venv/.has-core
	$(BIN)/jaxdg run --out demo

test: .venv/.has-test
	$(PYTEST) -m "not long"

test-long: .venv/.has-test
	$(PYTEST) -m long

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
	for script in speed extending learners waiting storage; do $(BIN)/python bench/$$script.py || exit; done

# Installs the compiler for NVIDIA GPUs (400 MB) without the libraries that running would need.
a100: .venv/.has-test
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/a100 \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@ $(if $(filter dev,$*),.venv/.has-docs .venv/.has-test)
