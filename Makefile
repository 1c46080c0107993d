PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCHMARKS ?= waiting linear glm trees ensembles large rules nams thesis subsets backward bayes penalised quality robustness draws speed peers infer real related summary shapes importance
PYTEST := -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-slow test-oldest test-newest lint docs notebooks bench

demo: $(VENV)/.has-base
	$(BIN)/jaxpic demo

test: $(VENV)/.has-dev
	$(BIN)/python $(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/.has-dev
	$(BIN)/python $(PYTEST) -m slow $(TESTS)

# Every dependency at its floor in pyproject.toml. The floors have wheels for Python 3.11 and 3.12.
test-oldest: $(VENV)-oldest/.has-floors
	$(VENV)-oldest/bin/python $(PYTEST) $(TESTS)

# The newest JAX needs a recent Python, as in: make test-newest PYTHON=python3.13
test-newest:
	$(PYTHON) -m venv $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e ".[test]"
	$(VENV)-newest/bin/python $(PYTEST) $(TESTS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A warning, such as for a dead link or a page that the contents leave out, fails the build.
docs: $(VENV)/.has-docs
	rm -rf build/site docs/reference
	$(BIN)/sphinx-build -q -n -W --keep-going -E -d build/doctrees docs build/site
	@echo "Open build/site/index.html"

notebooks: $(VENV)/.has-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --timeout 900 $(NOTEBOOK_FLAGS) notebooks/*.ipynb

# These variables hold OpenBLAS to a slow kernel, which would flatter us beside the peers.
bench: $(VENV)/.has-bench
	unset OPENBLAS_CORETYPE OPENBLAS_L2_SIZE; \
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)-oldest/.has-floors: pyproject.toml
	$(PYTHON) -m venv $(@D)
	grep -oE '[a-z][a-z0-9.-]*>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(@D)/floors.txt
	$(@D)/bin/python -m pip install -q -c $(@D)/floors.txt -e ".[test]"
	@touch $@

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
