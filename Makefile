# Every target sets up what it needs in .venv. ARGS is passed on, as in: make demo ARGS="--seconds 60"
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# One more than there are cores, since many tests wait for a broker or a timer.
WORKERS ?= $(shell expr $$(nproc) + 1)

.PHONY: help demo test lint schemas check-package clean

help:
	@echo "make demo           a broker, a simulated bridge and the daemon, with a live table and web page"
	@echo "make test           all tests"
	@echo "make lint           ruff, mypy and the order of the layers"
	@echo "make schemas        write schemas/ anew, after a change to a message"
	@echo "make check-package  install from a wheel and from git, and try the commands there"
	@echo "make clean          remove .venv and the caches"

demo: $(VENV)/demo.installed
	@$(BIN)/shm-daemon demo $(ARGS)

test: $(VENV)/dev.installed
	$(BIN)/pytest -n $(WORKERS) --maxprocesses 4 --dist loadgroup $(ARGS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

schemas: $(VENV)/dev.installed
	$(BIN)/python -m shm_daemon.model.message_schemas schemas

check-package: $(VENV)/dev.installed
	$(BIN)/pytest -n 2 -m packaging $(ARGS)

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

# Debian's Python can lack ensurepip. Then an existing pip fills the environment, if there is one.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || $(PYTHON) -m pip --python $(BIN)/python install --quiet pip

$(VENV)/%.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
