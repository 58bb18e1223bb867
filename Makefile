PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install dev

demo: install
	$(BIN)/taskbell demo

test: lint
	$(BIN)/pytest -n 3 $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: .venv/installed
dev: .venv/installed-dev

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

# Dependency groups need pip 25.1.
.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check "pip>=25.1"
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[sdk,postgres]" --group dev
	touch $@ .venv/installed
