PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PACKAGES := agent cli client collector models protocol runtime systemd
LOWEST := .venv-lowest
OLD_SQLITE := $(LOWEST)/sqlite

.PHONY: run test lint test-compatibility test-lowest lock

run: $(VENV)/.server
	exec $(BIN)/idlecast up $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 $(ARGS)

# The folders install under one namespace; mypy finds that name through a link.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p $(VENV)/typed && ln -sfn "$(CURDIR)" $(VENV)/typed/idlecast
	cd $(VENV)/typed && ../bin/mypy --strict --config-file "$(CURDIR)/pyproject.toml" $(PACKAGES:%=-p idlecast.%)

# Runs each release's own code, from git's history, beside this tree's.
test-compatibility: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m released_code tests/compatibility $(ARGS)

test-lowest: export LD_LIBRARY_PATH := $(CURDIR)/$(OLD_SQLITE)
test-lowest: $(LOWEST)/.dev $(OLD_SQLITE)/libsqlite3.so.0
	$(LOWEST)/bin/python -c 'import sqlite3; version = sqlite3.sqlite_version; print("SQLite", version); \
		assert version.startswith("3.34."), "set PYTHON to one that loads SQLite as a shared library"'
	$(LOWEST)/bin/pytest -n 3 $(ARGS)

# Keeps the locked versions that still fit pyproject.toml. ARGS=--upgrade takes the newest.
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-annotate \
	--custom-compile-command "make lock"
lock: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints/tested.txt uv
	$(COMPILE) --all-extras --output-file constraints/tested.txt $(ARGS)
	$(BIN)/python .ci/lower_bounds.py > $(VENV)/lower-bounds.txt
	$(COMPILE) --extra dev --constraint $(VENV)/lower-bounds.txt --output-file constraints/lowest.txt $(ARGS)

$(BIN)/python $(LOWEST)/bin/python: %/bin/python:
	$(PYTHON) -m venv $*

$(VENV)/.server $(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml constraints/tested.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints/tested.txt --editable ".[$*]"
	touch $@

# pip refuses if a lower bound and the lock disagree: run `make lock`.
$(LOWEST)/.dev: pyproject.toml constraints/lowest.txt | $(LOWEST)/bin/python
	$(LOWEST)/bin/python .ci/lower_bounds.py > $(LOWEST)/lower-bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/lower-bounds.txt \
		--constraint constraints/lowest.txt --editable ".[dev]"
	touch $@

$(OLD_SQLITE)/libsqlite3.so.0: .ci/build-old-sqlite
	.ci/build-old-sqlite $(OLD_SQLITE)
