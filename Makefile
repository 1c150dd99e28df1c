PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: install run quick test lint reference test-install

install: .venv/report.installed

# For example, .venv/dev.installed stands for the dev extra.
.venv/%.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@

run: install
	$(BIN)/python scripts/train.py --config siouxfalls.yaml

quick: .venv/dev.installed
	$(PYTEST) -m "not slow"

# Bytecode is written first, since the tests start many commands.
test: .venv/dev.installed
	$(BIN)/python -m compileall -q diffsignal
	$(PYTEST)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# The API reference, from the docstrings: open build/reference/index.html. A warning fails it.
reference: .venv/dev.installed
	$(BIN)/python -W error -m pdoc diffsignal docs/reference/held_types.py --docformat google \
		--template-directory docs/reference --output-directory build/reference

# The wheel that pip builds from this repository's git URL, with no extras, run in another folder.
test-install:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && $(PYTHON) -m venv "$$folder/env" && \
	"$$folder/env/bin/pip" install --quiet --constraint constraints.txt "git+file://$(CURDIR)" && \
	cd "$$folder" && env/bin/diffsignal train --config siouxfalls.yaml && \
	env/bin/diffsignal report runs/siouxfalls 2>&1 | grep "pip install"
