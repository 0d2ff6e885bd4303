# Every target sets up its own virtual environment first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install
# OpenCV 5 has no HOG to compare ours with, so OpenCV 4 is kept beside it.
OPENCV4 := $(VENV)/opencv4
# Lints the drawing page. Without one on the path, micromamba gets it.
BIOME := $(or $(shell command -v biome),$(if $(shell command -v micromamba),$(VENV)/biome/bin/biome))

.PHONY: demo run test test-slow test-all test-oldest lint bench pictures

demo: $(VENV)/.installed
	$(BIN)/torchtrack demo

run: $(VENV)/.installed
	@test -n "$(VIDEO)" || { echo "usage: make run VIDEO=street.mp4 [OPTIONS='--detect-hz 1']"; exit 2; }
	$(BIN)/torchtrack track "$(VIDEO)" --out tracks.txt --video tracks.mp4 $(OPTIONS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

# Real footage, notebooks, Ray, long waits and sweeps, the Triton kernels, and OpenCV 4's HOG.
test-slow: $(VENV)/.dev $(OPENCV4)
	PYTHONPATH=$(OPENCV4) $(BIN)/pytest -m opencv4
	$(BIN)/pytest -n 2 --dist worksteal -m "slow and not opencv4"

test-all: test test-slow

test-oldest:
	mkdir -p .venv-oldest
	.ci/oldest >.venv-oldest/constraints.txt
	PIP_CONSTRAINT=.venv-oldest/constraints.txt $(MAKE) test VENV=.venv-oldest PYTHON=python3.11

lint: $(VENV)/.dev $(BIOME)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(if $(BIOME),$(BIOME) ci --error-on-warnings,@echo "the drawing page is not linted: install biome or micromamba")

bench: $(VENV)/.dev $(OPENCV4)
	PYTHONPATH=$(OPENCV4) $(BIN)/pytest bench

pictures: $(VENV)/.dev
	$(BIN)/python -m bench.pictures

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[onnxruntime]'
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	touch $@ $(VENV)/.installed

$(OPENCV4): | $(BIN)/python
	$(INSTALL) --no-deps --target $@ 'opencv-python<5'

$(VENV)/biome/bin/biome: | $(BIN)/python
	micromamba create --quiet --yes --prefix $(abspath $(VENV))/biome --channel conda-forge 'biome=2.4'
