PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: run test lint docs paper benchmark

run: $(READY)
	$(BIN)/python -m experiments.profile_delta --dgp=habit

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist=loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/python -m pip install -q -e ".[docs]"
	$(BIN)/mkdocs build

# ANALGESICS is a ready three-good panel; without it the empirical section is left out.
paper: $(READY)
	$(BIN)/python -m experiments.paper $(if $(ANALGESICS),--data=$(ANALGESICS))

benchmark: $(READY)
	$(BIN)/python -m pip install -q -e ".[torch,boosting]"
	$(BIN)/python -m experiments.benchmark

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
