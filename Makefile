PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-slow

demo: $(VENV)/.installed
	$(VENV)/bin/python -m jaxpf

test: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest -n auto --maxprocesses 4 -m "not slow" $(TESTS)

test-slow: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest -n auto --maxprocesses 4 -m slow $(TESTS)

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
