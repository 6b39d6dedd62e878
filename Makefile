# `make demo` and `make test` build the virtual environment first. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# A file's tests stay together and in order, so that they share the nodes that its fixtures start.
PYTEST := $(BIN)/python -m pytest --numprocesses auto --dist loadfile

.PHONY: demo quick test lint install install-dev lock clean

demo: install
	$(BIN)/cvrecon demo

quick: install-dev
	$(PYTEST) -m "not long and not slow" $(PYTEST_ARGS)

test: install-dev
	$(PYTEST) $(PYTEST_ARGS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

install: $(VENV)/.installed
install-dev: $(VENV)/.installed-dev

$(VENV)/.installed: pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "cvrecon needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(PIP) -r requirements.txt -e .
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed requirements-dev.txt
	$(PIP) -r requirements-dev.txt
	@touch $@

# Pin what pyproject.toml asks for, for every platform, keeping the pins that still fit. Needs uv.
UV ?= uv
COMPILE := $(UV) pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-annotate --custom-compile-command "make lock"
lock:
	$(COMPILE) --output-file requirements.txt
	$(COMPILE) --extra cluster --constraints requirements.txt --output-file requirements-cluster.txt
	$(COMPILE) --extra cuda --constraints requirements.txt --output-file requirements-cuda.txt
	$(COMPILE) --extra cluster --extra dev --constraints requirements-cluster.txt --output-file requirements-dev.txt

clean:
	rm -rf $(VENV) build dist .mypy_cache .ruff_cache .pytest_cache .hypothesis
