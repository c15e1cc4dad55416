PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := blocks/prgsync/sync/__pycache__/current

.PHONY: demo test lint generated

demo: $(VENV)/core $(KERNELS)
	$(BIN)/prgsync run nr_link --plot out/nr_link.png

test: $(VENV)/dev $(KERNELS)
	$(BIN)/pytest

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The files that come from the blocks' declarations.
generated: $(VENV)/core
	$(BIN)/prgsync grc generate -o grc
	$(BIN)/prgsync blocks --markdown > docs/blocks.md

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".[dev]"
	touch $@ $(VENV)/core

# numba checks a cached kernel against its own file alone, not those of the kernels that it calls.
$(KERNELS): $(wildcard blocks/prgsync/sync/kernels/*.py)
	mkdir -p $(@D)
	find blocks -name "*.nb[ci]" -delete
	touch $@
