PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

# Modules are compiled when they are first imported, which is far fewer than pip would compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test test-lowest lint docs benchmarks

# make train ARGS="env=cartpole seed=1"
train: .venv/core
	$(BIN)/python train.py $(ARGS)

test: .venv/dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

# The same on the oldest supported versions. It needs Python 3.11, and downloads a torch of several GB.
test-lowest: .venv/lowest/ready
	.venv/lowest/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

docs: .venv/dev
	$(BIN)/mkdocs build --strict

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/deptry mempi_torch simulators --no-ansi

benchmarks: .venv/benchmarks .venv/rltools
	$(BIN)/python -m benchmarks.speed.peers .venv/rltools/bin/python $(ARGS)

# RLtools must run in a process without torch.
.venv/rltools: | .venv/core
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet 'rltools[mkl]==2.2.1' numpy

.venv/core: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	$(INSTALL) --editable .
	touch $@

.venv/dev .venv/benchmarks: .venv/core
	$(INSTALL) --editable '.[$(@F)]'
	touch $@

.venv/lowest/ready: pyproject.toml constraints-lowest.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --constraint constraints-lowest.txt --editable '.[test]'
	touch $@
