# PYTHON names the interpreter (3.11 or later) from which the virtual environment is made.
PYTHON ?= python3
VENV ?= .venv
# The versions to install. With `make CONSTRAINTS=` they are the newest.
CONSTRAINTS ?= constraints.txt
BIN = $(VENV)/bin

.PHONY: reproduce test drills lint bench install

reproduce: $(VENV)/.with-cluster
	$(BIN)/campaign reproduce

test: $(VENV)/.with-test
	$(BIN)/pytest -n 2 --dist worksteal -m 'not drill'

drills: $(VENV)/.with-test
	$(BIN)/pytest -n 2 --dist worksteal -m drill

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m tests.docstrings

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks

install: $(VENV)/.with-cluster

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "polarphase needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check $(addprefix -c ,$(CONSTRAINTS)) -e '.[$*]'
	@touch $@
