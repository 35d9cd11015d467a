PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test long-test slow-test reference-test lint manual docs pages examples notebooks paper bench wheel oldest

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each set of extras, so that a target installs only what it needs.
.PRECIOUS: $(VENV)/with-%
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: $(VENV)/with-parquet
	$(BIN)/jaxbehav demo --out out/demo

test: $(VENV)/with-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -q -m "not slow and not long"

long-test: $(VENV)/with-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -q -m long

slow-test: $(VENV)/with-test
	$(BIN)/pytest -q -m slow

# The matches with msm and moveHMM, on data that R downloads. They fail if a file is missing.
reference-test: $(VENV)/with-test
	Rscript tools/reference_data.R out/reference
	JAXBEHAV_DATA="$(CURDIR)/out/reference" $(BIN)/pytest -q -k "msm or movehmm"

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

manual: $(VENV)/with-dev
	$(BIN)/mkdocs build --strict --quiet

docs: manual pages examples

pages: $(VENV)/with-dev
	$(BIN)/python tools/run_docs.py

examples: $(VENV)/with-dev
	$(BIN)/python tools/run_examples.py

notebooks: $(VENV)/with-dev
	$(BIN)/python tools/run_notebooks.py --small

paper: $(VENV)/with-dev
	$(BIN)/python tools/run_notebooks.py

bench: $(VENV)/with-bench
	$(BIN)/python benchmarks/run.py $(OPTIONS)

wheel:
	PYTHON=$(PYTHON) bash tools/try_install.sh $(FROM)

# The tests, with each dependency at its lower bound. It needs Python 3.11.
oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | tr '>' '=' > $(VENV)-oldest/pins.txt
	PIP_CONSTRAINT=$(VENV)-oldest/pins.txt $(MAKE) test VENV=$(VENV)-oldest
