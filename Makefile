# Every target sets up .venv by itself. PYTHON chooses the interpreter that creates it.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt
LOOPBACK := $(if $(filter Darwin,$(shell uname)),lo0,lo)
DEMO := --dataset demo --set model.prior=none

# pip compiles nothing, which shortens the install, so Python must cache what it does import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test oldest lint benchmark docs

demo: .venv/product
	ACCELERATE_USE_CPU=1 GLOO_SOCKET_IFNAME=$(LOOPBACK) $(BIN)/accelerate launch \
		--config_file configs/accelerate/cpu_ranks.yaml launch/train.py $(DEMO) --max-steps 400
	$(BIN)/python launch/tune.py $(DEMO) --max-steps 80 --horizons 24,48 --trials 4 --reruns 0

quick: .venv/dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test: .venv/dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# The quick tests and trials of two ranks, with every dependency at the lower bound that pyproject.toml gives it.
oldest: .venv/oldest/ready
	.venv/oldest/bin/pytest --numprocesses 2 --dist worksteal -m "not slow or oldest"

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
	$(PIP) --no-deps gluonts
	touch $@

.venv/oldest/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	sed -n -E 's/^    "([a-z-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > $(@D)/bounds.txt
	$(@D)/bin/pip install --quiet --no-compile --constraint $(@D)/bounds.txt --editable '.[dev]'
	$(@D)/bin/pip install --quiet --no-compile --no-deps gluonts
	touch $@
