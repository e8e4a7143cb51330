# Every target sets itself up. They need only Python 3.11 or later, and make.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Byte code is left to the first import, since most modules never have one.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
# Each worker starts on its own stretch of the tests, so few fixtures are built twice.
WORKERS := --numprocesses auto --maxprocesses 4 --dist worksteal
# Torch is installed before Chronos asks for it, so that a CPU build can be chosen.
TORCH ?= torch==2.13.0

.PHONY: demo test test-adapters test-lowest lint docs pictures paper bench

demo: $(VENV)/.installed
	$(BIN)/dqlm fit nile --trend 1 --method mcmc --seed 1 --summary
	@mkdir -p build
	$(BIN)/dqlm report nile --trend 1 --title 'The flow of the Nile at Aswan' -o build/nile.html

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest $(WORKERS) $(PYTEST_ARGS)

# StatsForecast holds pandas at version 2, so the adapters get an environment of their own.
test-adapters:
	$(MAKE) VENV=$(VENV)-adapters $(VENV)-adapters/.installed-adapters
	$(VENV)-adapters/bin/python -c 'import arviz, chronos, sktime, statsforecast'
	$(VENV)-adapters/bin/python -m pytest tests/adapters $(PYTEST_ARGS)

# Each direct dependency at its lower bound. Those have wheels for Python 3.11.
test-lowest:
	$(MAKE) VENV=$(VENV)-lowest $(VENV)-lowest/.installed-lowest
	$(VENV)-lowest/bin/python -m pytest $(WORKERS) $(PYTEST_ARGS)

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict
	@echo 'Open build/site/index.html'

pictures: $(VENV)/.installed-test
	$(BIN)/python docs/pictures.py

paper: $(VENV)/.installed
	$(BIN)/python benchmarks/reproduce.py $(PAPER_ARGS)

bench: $(VENV)/.installed-benchmarks
	$(BIN)/python benchmarks/speed.py $(BENCH_ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Debian's Python cannot put pip in an environment without python3-venv, so borrow the system's.
$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dqlm needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; }
	@touch $@

# The demo does not wait for the test tools, nor the tests for the linters.
$(VENV)/.installed: pyproject.toml $(VENV)/.created
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml $(VENV)/.created
	$(INSTALL) --editable '.[$*]'
	@touch $(VENV)/.installed $@

$(VENV)/.installed-lowest: pyproject.toml $(VENV)/.created
	$(INSTALL) uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --upgrade --resolution lowest-direct --editable '.[test]'
	@touch $@

$(VENV)/.installed-adapters: pyproject.toml $(VENV)/.created
	$(INSTALL) $(TORCH)
	$(INSTALL) --editable '.[arviz,chronos,sktime,statsforecast]' pytest
	@touch $@
