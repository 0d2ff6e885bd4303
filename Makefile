# Every target sets up its own virtual environment first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo run test test-slow test-all lint bench pictures

demo: $(VENV)/.installed
	$(BIN)/torchtrack demo

run: $(VENV)/.installed
	@test -n "$(VIDEO)" || { echo "usage: make run VIDEO=street.mp4 [OPTIONS='--detect-hz 1']"; exit 2; }
	$(BIN)/torchtrack track "$(VIDEO)" --out tracks.txt --video tracks.mp4 $(OPTIONS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

# Real footage, notebooks, Ray, long waits, and the Triton kernels.
test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-all: test test-slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: $(VENV)/.dev
	$(BIN)/pytest bench

pictures: $(VENV)/.dev
	$(BIN)/python -m bench.pictures

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e '.[onnxruntime]'
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e '.[dev]'
	touch $@ $(VENV)/.installed
