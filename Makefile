PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CXX_SOURCES := $(shell find blocks/core -name "*.cpp" -o -name "*.h")
# The folders are listed so that a removed file counts as a change.
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(shell find blocks/core)
INSTALL := $(BIN)/pip install --config-settings build-dir=$(VENV)/build --no-build-isolation --editable

.PHONY: demo test lint generated

demo: $(VENV)/core
	$(BIN)/prgsync run nr_link --plot out/nr_link.png

test: $(VENV)/dev
	$(BIN)/pytest

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

# The files that come from the blocks' declarations.
generated: $(VENV)/core
	$(BIN)/prgsync grc generate -o grc
	$(BIN)/prgsync blocks --markdown > docs/blocks.md

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# With its tools in the environment and its objects kept, the core compiles only what has changed.
$(VENV)/tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install cmake ninja $$($(BIN)/python -c "import tomllib; \
	    print(*tomllib.load(open('pyproject.toml', 'rb'))['build-system']['requires'])")
	touch $@

$(VENV)/core: $(BUILD_INPUTS) $(VENV)/tools
	$(INSTALL) .
	touch $@

$(VENV)/dev: $(BUILD_INPUTS) $(VENV)/tools
	$(INSTALL) ".[dev]"
	touch $@ $(VENV)/core
