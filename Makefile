PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCHMARKS ?= linear glm trees large rules thesis subsets penalised quality

.PHONY: demo test lint notebooks bench

demo: $(VENV)/.has-base
	$(BIN)/jaxpic demo

test: $(VENV)/.has-dev
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.has-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --timeout 900 $(NOTEBOOK_FLAGS) notebooks/*.ipynb

bench: $(VENV)/.has-bench
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
