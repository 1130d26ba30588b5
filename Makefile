PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo demo-edge test lint mutate reference clean

demo: $(VENV)/.run
	$(BIN)/cdn-controller demo $(ARGS)

demo-edge: $(VENV)/.run
	@$(BIN)/python -m examples.edge

# The kernels come first, or each of pytest's workers would compile them.
test: $(VENV)/.dev
	$(BIN)/python -m controller.control.routing.precompile & \
		$(BIN)/python -m controller.solvers.precompile && wait $$!
ifdef ARGS
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)
else
	$(BIN)/pytest -n 3 --dist worksteal -m 'not steady_load'
	$(BIN)/pytest -n 2 --dist worksteal -m steady_load
endif

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy --strict controller

# From scratch, because mutmut keeps its verdicts when only the tests have changed.
mutate: $(VENV)/.mutate
	rm -rf mutants
	OPENBLAS_NUM_THREADS=1 $(BIN)/mutmut run
	@$(BIN)/python tools/mutation_report.py

reference: $(VENV)/.run
	$(BIN)/python tools/config_reference.py

clean:
	rm -rf $(VENV) build dist mutants

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.run

$(VENV)/.mutate: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[mutate]'
	touch $@ $(VENV)/.dev $(VENV)/.run
