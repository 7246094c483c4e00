# Every target first makes the virtual environment that it needs. ARGS is passed on.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MAIN := $(BIN)/python -m src.main

.PHONY: install run sweep paper compare ui test test-lowest lint bench picture

install: $(VENV)/.all

run: $(VENV)/.base
	$(MAIN) $(ARGS)

sweep: $(VENV)/.base
	$(MAIN) algorithm=mcpn_sf -m 'seed=range(50)' $(ARGS)

paper: $(VENV)/.base
	$(MAIN) experiment=paper $(ARGS)

compare: $(VENV)/.base
	$(MAIN) compare $(ARGS)

ui: $(VENV)/.base
	$(MAIN) ui $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 $(ARGS)

# The same tests, with the lowest version of each dependency that pyproject.toml allows.
test-lowest: $(VENV)/.base
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --resolution lowest-direct --editable '.[all]'
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --editable '.[dev]'
	NUMBA_CACHE_DIR=$(abspath $(VENV))-lowest/numba $(VENV)-lowest/bin/python -m pytest -q -n auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

picture: $(VENV)/.base
	$(BIN)/python docs/figures/draw_report.py docs/figures/report.png

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "stitchrl needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# uv installs in a quarter of pip's time. It does not read pip's settings, so pip takes over if it fails.
install_with = $(BIN)/python -m pip install --quiet --disable-pip-version-check uv \
	&& $(BIN)/uv pip install --quiet --python $(VENV) --editable $(1) \
	|| $(BIN)/python -m pip install --quiet --editable $(1)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(call install_with,.)
	touch $@

$(VENV)/.all: pyproject.toml | $(BIN)/python
	$(call install_with,'.[all]')
	touch $@ $(VENV)/.base

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(call install_with,'.[dev]')
	touch $@ $(VENV)/.all $(VENV)/.base
