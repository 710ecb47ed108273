PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests for daily work: these folders, without their slowest files, and with fewer examples.
QUICK := tests/core tests/files tests/lab tests/report
SLOW := auto compiled_plugins compiling interface stream_process identify advice_on_data
SLOW += stream browser studies vocabulary
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4

.PHONY: run quick test coverage lint docs bench conf

run: $(VENV)/installed-base
	$(BIN)/python -m rlslab estimator=ivrls lambda=0.99

quick: $(VENV)/installed-dev
	@$(PYTEST) -q --hypothesis-profile quick $(QUICK) $(SLOW:%=--ignore-glob='*/test_%.py')

test: $(VENV)/installed-dev
	$(PYTEST)

coverage: $(VENV)/installed-dev
	$(PYTEST) --cov

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read and search it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site"

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(SECTIONS)

conf: $(VENV)/installed-base
	$(BIN)/python -m rlslab.cli.hydra_adapter.conf_files

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 14))' || \
		{ echo "rlslab needs Python 3.11 to 3.14. Name one, as in: make run PYTHON=python3.13"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
