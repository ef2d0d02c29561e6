PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# The folder of reference data that docs/studies.md describes: make test-slow DATA=path/to/data
WITH_DATA := $(if $(DATA),--data='$(DATA)')

.PHONY: demo test test-slow test-newest lint docs bench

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
