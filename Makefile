PYTHON ?= python3
VENV ?= .venv
PYTEST = $(VENV)/bin/python -m pytest -n auto --maxprocesses 4

.PHONY: demo docs notebooks test test-long test-slow

demo: $(VENV)/.installed
	$(VENV)/bin/python -m jaxpf

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow and not long" $(TESTS)

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m "slow and not long" $(TESTS)

test-long: $(VENV)/.installed-test
	$(PYTEST) -m long $(TESTS)

docs: $(VENV)/.installed-docs
	rm -rf site build/site
	$(VENV)/bin/python -m sphinx --quiet --fail-on-warning --conf-dir docs/sphinx \
		--doctree-dir build/site/doctrees . build/site/html
	mv build/site/html site

notebooks: $(VENV)/.installed-dev
	$(VENV)/bin/python -m pip install --quiet pypomp
	$(VENV)/bin/jupyter execute --inplace $(or $(NOTEBOOKS),notebooks/*.ipynb)

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
