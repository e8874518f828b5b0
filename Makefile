# Every target sets up .venv by itself. PYTHON chooses the interpreter that creates it.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt

# pip compiles nothing, which shortens the install, so Python must cache what it does import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint benchmark docs

demo: .venv/product
	$(BIN)/distdiff train

quick: .venv/dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test: .venv/dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/peers
	$(BIN)/python -m benchmarks speed

docs: .venv/product
	$(BIN)/python docs/refresh.py --examples

.venv/product: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/dev .venv/peers: .venv/product
	$(PIP) --editable '.[$(@F)]'
	touch $@
