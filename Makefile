# Every target first makes the virtual environment that it needs. ARGS is passed on.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MAIN := $(BIN)/python -m src.main

.PHONY: run sweep paper compare ui test lint bench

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

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "stitchrl needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.base
