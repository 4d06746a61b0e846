PYTHON ?= python3
VENV ?= .venv
SECONDS = 600
BIN = $(VENV)/bin
PYTEST = -m pytest -n 2 --dist loadgroup

.PHONY: demo test quick lint keywords tables notices fuzz bench bench-abstaining published side-by-side cluster kills oldest install-check release

demo: $(VENV)/.core
	$(BIN)/savi demo

test: $(VENV)/.all
	$(BIN)/python $(PYTEST)

quick: $(VENV)/.all
	$(BIN)/python $(PYTEST) -m "not spark and not browser and not slow"

keywords: $(VENV)/.all
	$(BIN)/python -m tools.keywords

tables: $(VENV)/.all
	$(BIN)/python -m tools.tables

notices: $(VENV)/.all
	$(BIN)/python -m tools.notices

lint: $(VENV)/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict savi_spark jobs tools
	$(BIN)/lint-imports --no-logo

fuzz: $(VENV)/.fuzz
	$(BIN)/python -m tools.fuzz --seconds $(SECONDS) $(TARGETS)

bench: $(VENV)/.all
	$(BIN)/python -m benchmarks $(CASES)

bench-abstaining: $(VENV)/.all
	$(BIN)/python -m benchmarks.abstaining

published: $(VENV)/.all
	$(BIN)/python -m benchmarks.published

side-by-side: $(VENV)/.all
	$(BIN)/python -m benchmarks.side_by_side

release: $(VENV)/.all
	$(BIN)/python -m tests.released.record $(or $(COMMIT),HEAD)

cluster: $(VENV)/.all
	$(BIN)/python -m pytest -s tests/deployment/check_cluster.py

install-check: $(VENV)/.all
	$(BIN)/python -m pytest tests/deployment/check_install.py

kills: $(VENV)/.all
	SAVI_THOROUGH=1 $(BIN)/python -m pytest tests/nightly/test_failures.py -k "repaired_on_spark or racing"

oldest: .venv-oldest/.all
	.venv-oldest/bin/python $(PYTEST)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

$(VENV)/.all: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[spark,grids,grib,counterfactual,test,lint]"
	touch $@ $(VENV)/.core

$(VENV)/.fuzz: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e ".[fuzz]"
	touch $@ $(VENV)/.core

# The spark extra asks for Delta 4, so Spark 3.5 is installed by name, as a platform would bring it.
.venv-oldest/.all: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q -c constraints-oldest.txt -e ".[grids,grib,counterfactual,test]" mypy "pyspark[connect]" delta-spark setuptools
	touch $@
