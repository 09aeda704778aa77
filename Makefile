PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= build/oldest
PIP := -m pip install --quiet
# connection_pool has no wheel anywhere, and needs no compiler.
PINNED := --constraint constraints.txt --only-binary :all: --no-binary connection_pool
UNPINNED := crugp: the pinned versions do not install here, most likely for lack of wheels. \
	Trying the ranges in pyproject.toml, which are less tested.
install = $(BIN)/python $(PIP) $(PINNED) --editable $(1) \
	|| { echo '$(UNPINNED)' >&2; $(BIN)/python $(PIP) --prefer-binary --editable $(1); }
# Test workers share the cores, so BLAS threads would only wait for one another.
PYTEST_FLAGS ?= --numprocesses auto --maxprocesses 4 --dist worksteal
pytest = OPENBLAS_NUM_THREADS=1 $(1)/pytest $(PYTEST_FLAGS)

.PHONY: run test test-slow test-oldest docs benchmark

run: .venv/.installed
	@$(BIN)/crugp run --config run=example,example_record

test: .venv/.installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy
	@# The tests start hundreds of processes, which may not be allowed to keep their bytecode.
	@$(BIN)/python -m compileall -q src
	$(call pytest,$(BIN)) -m 'not slow'

test-slow: .venv/.installed-test
	$(call pytest,$(BIN)) -m slow

# Every dependency at its lower bound. Their wheels are for the oldest Python that crugp allows.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	sed -n '/^dependencies/,/^test/s/^ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(OLDEST)/oldest.txt
	$(OLDEST)/bin/python $(PIP) --prefer-binary --constraint $(OLDEST)/oldest.txt --editable '.[test]'
	$(call pytest,$(OLDEST)/bin)

docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo Open build/site/index.html

benchmark: .venv/.installed-peers
	$(BIN)/python -m benchmarks $(ROWS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "crugp needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo Installing into .venv
	@$(call install,.)
	touch $@

.venv/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo Installing into .venv
	@$(call install,'.[$*]')
	touch $@ .venv/.installed
