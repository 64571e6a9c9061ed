# Each target installs what it needs into $(VENV) on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench bench-quick notebooks docs

demo: $(VENV)/has-base
	$(BIN)/python -m jaxsaddle

test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(if $(MOVIELENS),--movielens "$(MOVIELENS)") \
		$(if $(NIST),--nist "$(NIST)") $(if $(PGLIB),--pglib "$(PGLIB)") $(ARGS)

bench-quick:
	$(MAKE) bench ARGS="--quick $(ARGS)"

notebooks: $(VENV)/has-notebooks
	MOVIELENS="$(abspath $(MOVIELENS))" $(BIN)/python notebooks/run.py

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Set PYTHON to 3.11 or later.')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter-out base,$*),[$*])"
	@touch $@
