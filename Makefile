PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test system-test quick lint docs gallery benchmarks

demo: .venv/product
	$(BIN)/blipflow demo

test: .venv/tools
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m 'not system'

system-test: .venv/tools
	$(BIN)/pytest -n 2 --dist loadfile -m system

quick: .venv/tools
	$(BIN)/pytest -n 2 -m 'not slow and not prefect and not browser and not system'

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright --pythonpath $(BIN)/python

docs: .venv/tools build/gallery/findings.json
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees --fresh-env . build/site
	@echo "The manual is build/site/index.html"

gallery: .venv/tools
	$(BIN)/python docs/write_gallery.py $(STUDIES)

build/gallery/findings.json: docs/write_gallery.py $(wildcard examples/*.yaml) | .venv/tools
	$(BIN)/python docs/write_gallery.py $(STUDIES)

benchmarks: .venv/product
	$(PIP) --editable '.[benchmarks]'
	$(PIP) --no-deps causallib # only its data files are read, and it would downgrade pandas
	$(BIN)/python benchmarks/run.py $(ONLY)

.venv/product: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "blipflow needs Python 3.11 to 3.14: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@echo "Installing; this takes a few minutes the first time."
	$(PIP) --editable '.[demos]'
	@touch $@

.venv/tools: .venv/product
	$(PIP) --editable '.[dev]'
	@touch $@
