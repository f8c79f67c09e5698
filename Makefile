# Every target first makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
BENCH ?= efficiency clusters prediction counts selection scaling large homicide report

.PHONY: demo test exactness lint bench studies notebooks wheel

demo: $(VENV)/.installed-base
	$(BIN)/spatialdp fit example:us_income "income ~ decade" --site state --shared 1 \
		--clustering regions --family t --noise decade --until converged --seed 1 \
		--out output/demo --overwrite

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not long"

# Geweke tests, enumeration and other runs of many draws. Each family and prior adds its own here.
exactness: $(VENV)/.installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m long

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: $(VENV)/.installed-bench
	set -e; for name in $(BENCH); do $(BIN)/python -m benchmarks.$$name; done

studies: $(VENV)/.installed-base
	$(BIN)/python data/make_studies.py

# QUICK=1 runs short chains, and leaves the stored outputs alone.
notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python notebooks/run.py $(if $(QUICK),--quick)

# The README's example, from a wheel, in a new environment outside the checkout.
wheel:
	$(PYTHON) tests/from_wheel.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
.PRECIOUS: $(VENV)/.installed-%
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
