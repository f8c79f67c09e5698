# Every target first makes the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
BENCH ?= efficiency clusters prediction scaling large

.PHONY: demo test lint bench studies notebooks

demo: $(VENV)/.installed-base
	$(BIN)/spatialdp fit example:georgia "PctBach ~ PctRural + PctPov" \
		--clustering spatial --seed 1 --out output/demo --overwrite

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-bench
	set -e; for name in $(BENCH); do $(BIN)/python -m benchmarks.$$name; done

studies: $(VENV)/.installed-base
	$(BIN)/python data/make_studies.py

# QUICK=1 runs short chains, and leaves the stored outputs alone.
notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python notebooks/run.py $(if $(QUICK),--quick)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
.PRECIOUS: $(VENV)/.installed-%
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
