# Every target does its own set-up, in .venv. EXTRAS=cuda12 adds the GPU back end to the demo.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS ?=
BUILT_FROM := pyproject.toml CMakeLists.txt $(wildcard kernels/*.* kernels/cpu/*)

.PHONY: demo test test-all lint

demo: $(VENV)/installed-$(EXTRAS)
	$(BIN)/vardgpu demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -n auto -m "not slow"

test-all: $(VENV)/installed-dev
	$(BIN)/pytest -n auto

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-$(EXTRAS) $(filter-out $(VENV)/installed-$(EXTRAS),$(VENV)/installed-dev): $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(addprefix [,$(addsuffix ],$(@:$(VENV)/installed-%=%)))"
	touch $@
