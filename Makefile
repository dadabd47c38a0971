PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PACKAGES := agent cli client collector models protocol runtime systemd

.PHONY: run test lint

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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.server $(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
