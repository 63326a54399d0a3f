PYTHON ?= python3
BIN := .venv/bin
# Bytecode is written on first use, and the tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-newest lint bench docs pictures vsix

demo: .venv/.with-data
	$(BIN)/compartc run jakarta_seirdv --summary
	$(BIN)/compartc analyze jakarta_seirdv | sed -n '/^$$/,$$!p'
	$(BIN)/compartc report jakarta_seirdv -o demo.html 2>&1

test: .venv/.with-test
	$(BIN)/pytest -q -n auto --dist worksteal

test-all: .venv/.with-test
	$(BIN)/pytest -q -n auto --dist worksteal --all

test-newest:
	bash .ci/newest-python

lint: .venv/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.with-bench
	$(BIN)/python -m benchmarks

docs: .venv/.with-data
	$(BIN)/python -X utf8 -c 'from compartc.diagnostics.catalogue import manual; print(end=manual())' > docs/errors.md
	$(BIN)/python -X utf8 docs/capabilities.py > docs/capabilities.md

pictures: .venv/.with-test
	$(BIN)/python docs/pictures.py

vsix:
	cd editors/vscode && npm install --no-audit --no-fund && npm run package

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Some peers publish a source release before its wheels, and it needs C++ libraries to build.
.PRECIOUS: .venv/.with-%
.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --prefer-binary --editable ".[$*]"
	touch $@
