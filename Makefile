PYTHON ?= python3
VENV ?= .venv
CUDA_JAX ?= 0.12.1
PYTEST = $(VENV)/bin/python -m pytest -n auto --maxprocesses 4

.PHONY: demo docs kernels notebooks test test-long test-slow

demo: $(VENV)/.installed
	$(VENV)/bin/python -m jaxpf

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow and not long" $(TESTS)

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m "slow and not long" $(TESTS)

test-long: $(VENV)/.installed-test $(VENV)/.data
	$(PYTEST) -m long $(TESTS)

docs: $(VENV)/.installed-docs
	rm -rf site build/site
	$(VENV)/bin/python -m sphinx --quiet --fail-on-warning --conf-dir docs/sphinx \
		--doctree-dir build/site/doctrees . build/site/html
	mv build/site/html site

notebooks: $(VENV)/.installed-dev $(VENV)/.data
	$(VENV)/bin/jupyter execute --inplace $(or $(NOTEBOOKS),notebooks/*.ipynb)

# It compiles for an H100, and needs none. PYTHON must be 3.13 or later.
kernels: .venv-cuda/.installed-cuda
	JAX_PLATFORMS=$(if $(shell command -v nvidia-smi),,cpu) .venv-cuda/bin/python -m benchmarks.device.kernels $(CASES)

# The plugin must be of JAX's own version.
.venv-cuda/.installed-cuda: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable . "jax==$(CUDA_JAX)" \
		"jax-cuda12-plugin==$(CUDA_JAX)" nvidia-cuda-nvcc-cu12
	touch $@

# These packages ship the notebooks' data.
$(VENV)/.data: | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet pypomp
	$(VENV)/bin/python -m pip install --quiet --no-deps sktime
	touch $@

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
