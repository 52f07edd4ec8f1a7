PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-oldest lint docs notebooks

demo: $(VENV)/.core
	$(BIN)/python examples/doctor_visits.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

# The tests that measure coverage or size over many samples.
test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m slow

# The handling of data and draws, under the oldest releases that setup.cfg allows.
OLDEST := $(VENV)/oldest
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install -q -e ".[test]" $$(sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg)
	$(OLDEST)/bin/python -m pytest -q -n 2 -m "not slow" simest tests/auxiliary tests/data tests/draws tests/inputs \
		tests/tables tests/estimation/refit/test_seeds.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy simest
	$(BIN)/lint-imports --no-cache

# Checks the README's example, then runs the manual's examples and builds the site in docs/_build/html.
docs: $(VENV)/.docs
	$(BIN)/python docs/_tools/check_readme.py
	rm -rf docs/api
	$(BIN)/python -m sphinx -q -E -W --keep-going -b html docs docs/_build/html

# Runs every notebook. With WRITE=--write, the new output is stored.
notebooks: $(VENV)/.docs
	$(BIN)/python notebooks/run.py $(WRITE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
