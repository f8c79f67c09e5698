# Every target first makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
BENCH ?= efficiency moves clusters prediction counts selection scaling large drift defaults planted panels graphs report reading
JOBS ?= 2
PYTEST = $(BIN)/python -m pytest --numprocesses $(JOBS) --dist worksteal
# Installs leave bytecode to be written at first use, so that must be allowed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test exactness systems stack lint bench studies notebooks wheel

demo: $(VENV)/.installed-base
	$(BIN)/spatialdp fit example:us_income "income ~ decade" --site state \
		--time year --shared 1 --noise decade --seed 1 --out output/demo --overwrite

test: $(VENV)/.installed-test
	$(PYTEST) -m "not long and not system"

# Geweke tests, enumeration and other runs of many draws. Each family and prior adds its own here.
exactness: $(VENV)/.installed-test
	$(PYTEST) -m long

# The command, the browser, Dask, killed processes, compiled graphs, and the fits of every earlier release.
systems: $(VENV)/.installed-test
	$(PYTEST) -m "system and not long"

# What differs between PyMC 5 and 6, for the one on which the rest has not been run.
stack: $(VENV)/.installed-test
	$(PYTEST) -m stack

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# QUICK=1 runs a form of each that takes a few minutes.
bench: $(VENV)/.installed-bench
	set -e; for name in $(BENCH); do SPATIALDP_QUICK=$(QUICK) $(BIN)/python -m benchmarks.$$name; done

studies: $(VENV)/.installed-base
	$(BIN)/python data/make_studies.py

# QUICK=1 runs short chains, and leaves the stored outputs alone.
notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python notebooks/run.py $(if $(QUICK),--quick)

# The README's example, from a wheel, in a new environment outside the checkout.
# LOWEST=1 holds the dependencies at their lower bounds, and QUICK=1 runs short chains.
wheel:
	$(PYTHON) tests/from_wheel.py $(if $(LOWEST),--lowest) $(if $(QUICK),--quick)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
.PRECIOUS: $(VENV)/.installed-%
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
