PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# The folder of reference data that docs/studies.md describes: make test-slow DATA=path/to/data
WITH_DATA := $(if $(DATA),--data='$(DATA)')

.PHONY: demo test test-slow test-newest test-accelerator tpu lint docs bench

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/jaxpomdp advise docs/simulated-index.csv --out out/demo

test: $(READY)
	$(BIN)/python -m pytest tests --numprocesses 2 --dist loadfile -m "not slow" $(WITH_DATA)

# Files run in their own order. By default, those with few tests go last, and the longest test is in one of them.
test-slow: $(READY)
	$(BIN)/python -m pytest tests --numprocesses 2 --dist loadfile --no-loadscope-reorder -m slow $(WITH_DATA)

# The quick tests with the newest JAX that a Python can install, by default the newest Python on the PATH or in pyenv.
NEWEST_PYTHON ?= $(firstword $(foreach minor,16 15 14 13 12,$(shell PYENV_VERSION=3.$(minor) python3.$(minor) -c 'import sys; print(sys.executable)' 2>/dev/null)) $(PYTHON))
test-newest:
	$(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable '.[dev]'
	.venv-newest/bin/python -m pytest tests --numprocesses 2 --dist loadfile -m "not slow" $(WITH_DATA)

# The solvers' tests by the accelerator schedule, on any device, in each precision.
test-accelerator: $(READY)
	for float64 in 1 0; do JAXPOMDP_SCHEDULE=accelerator JAX_ENABLE_X64=$$float64 \
		$(BIN)/python -m pytest tests/solvers --numprocesses 2 --dist loadfile $(WITH_DATA) || exit; done

# libtpu is 700 MB, so it has an environment of its own.
.venv-tpu/ready: pyproject.toml
	$(PYTHON) -m venv .venv-tpu
	.venv-tpu/bin/python -m pip install --quiet --editable '.[tpu]'
	touch $@

# Compiles every kernel, or those in ARGS, for a TPU. On Linux only. libtpu is told about its host, and has no network.
tpu: .venv-tpu/ready
	TPU_SKIP_MDS_QUERY=1 TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost TPU_WORKER_ID=0 JAX_PLATFORMS=cpu \
		unshare --map-root-user --net .venv-tpu/bin/python -m tests.accelerators.compile_for_tpu $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in out/site. Any warning, such as a broken link, fails the build.
# mkdocstrings looks on the PATH for ruff, to lay out signatures.
docs: $(READY)
	NO_MKDOCS_2_WARNING=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

# make bench POMDPSOL=path/to/pomdpsol RSCRIPT=path/to/Rscript DATA=path/to/data ARGS="--only headline"
bench: $(READY)
	$(BIN)/python -m experiments.benchmarks $(if $(POMDPSOL),--pomdpsol '$(POMDPSOL)') \
		$(if $(RSCRIPT),--rscript '$(RSCRIPT)') $(WITH_DATA) $(ARGS)
