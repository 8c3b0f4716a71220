PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint notebooks bench

demo: .venv/.has-core
	$(BIN)/jaxdg run --out demo

test: .venv/.has-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks, and stores their outputs in them.
notebooks: .venv/.has-dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

bench: .venv/.has-bench
	$(BIN)/python bench/speed.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
