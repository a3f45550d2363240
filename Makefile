PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-all lint bench chip chaos

install: .venv/.installed

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/motewise demo

# Four workers even on two cores: the longest tests wait on MicroPython processes in real time.
test: install
	$(BIN)/pytest -q -n 4 --dist worksteal -m "not slow"

test-all: install
	$(BIN)/pytest -q -n 4 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m benchmarks

chip: install
	.ci/chip
	$(BIN)/pytest -q -n 2 -m "chip and not slow"
	$(BIN)/python -m benchmarks chip

chaos: install
	$(BIN)/python -m testing.chaos
	$(BIN)/python -m testing.faults
