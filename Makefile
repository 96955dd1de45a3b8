PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/ready

.PHONY: run example test lint docs paper benchmark gpu-compile lowest

run: $(READY)
	$(BIN)/python -m experiments.profile_delta --dgp=habit

example: $(READY)
	$(BIN)/nds-jax fit --example

# `make test MARKS=` runs the slow tests too.
MARKS ?= not slow
test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist=loadfile -m "$(MARKS)"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/python -m pip install -q -e ".[docs]"
	$(BIN)/mkdocs build

# ANALGESICS is a ready three-good panel; without it the empirical section is left out. FLAGS are passed on.
paper: $(READY)
	$(BIN)/python -m experiments.paper $(if $(ANALGESICS),--data=$(ANALGESICS)) $(FLAGS)

benchmark: $(READY)
	$(BIN)/python -m pip install -q -e ".[torch,boosting]"
	$(BIN)/python -m experiments.benchmark $(FLAGS)

# Compiles the main job for an H100, with no GPU. It takes Linux, and 1.5 GB in an environment of its own.
gpu-compile:
	$(PYTHON) -m venv build/gpu-compile
	build/gpu-compile/bin/python -m pip install -q -e ".[gpu-compile]"
	build/gpu-compile/bin/python -m experiments.gpu_compile $(FLAGS)

# The main job, a fit and the readers' tests, on the lowest versions that pyproject.toml allows.
lowest: $(READY)
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install -q --python build/lowest --resolution lowest-direct ".[r]" "pytest>=8.2" "pytest-timeout>=2.3"
	build/lowest/bin/python -m experiments.profile_delta --dgp=habit --seeds=1 --noprogress --out=build/lowest/profile
	build/lowest/bin/nds-jax fit --example --state=habit --stock=log_share --delta=0.6 --norecent --fixed_effects \
		--shrinkage=100 --unit_shrinkage=30 --smoothing=0 --option=hidden=4 --option=nests=4 --seeds=1 --bootstrap=6 \
		--noprogress --out=build/lowest/fit
	build/lowest/bin/python -m pytest -q tests/io tests/data/test_read.py tests/data/test_records.py

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
