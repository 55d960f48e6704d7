PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/.train
	$(BIN)/python -m experiments demo

test: .venv/.test
	$(BIN)/python -m pytest -q

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m experiments benchmark

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# One stamp for each extra. torch and torchvision are resolved together, so that they match.
.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
