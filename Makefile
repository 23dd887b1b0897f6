PYTHON ?= $(shell .ci/newest-python)
VENV ?= .venv
# More arguments of pip install. They choose the versions.
PINS ?= --constraint constraints.txt
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
CORE := tests/test_hard_inputs.py tests/optimality/test_cases.py tests/results/test_checkpoints.py tests/drivers tests/arrays \
	tests/problem/test_program.py tests/problem/test_weights.py tests/constrained/test_cases.py

.PHONY: demo test test-core test-long lint constraints

demo: $(VENV)/.has-examples
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not long"

test-core: $(VENV)/.has-core
	$(PYTEST) -m "not long" $(CORE)

test-long: $(VENV)/.has-test
	$(PYTEST) -m long

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

constraints:
	.ci/renew-constraints

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	@touch $@
