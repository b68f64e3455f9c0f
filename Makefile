# Each target installs what it needs into $(VENV). Choose an interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
C_SOURCE := $(wildcard resettable_sql/_sketch/*/*.c)
HEADERS = $$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')

# test-newest takes its interpreter from conda-forge, unless NEWEST_PYTHON names one.
NEWEST_PYTHON ?= .venv-conda/bin/python
NEWEST_VENV ?= .venv-newest
NEWEST_TESTS := -m "not duckdb" tests/connection tests/engines tests/sql tests/streams tests/tables tests/views
# dbt holds several packages back, so the tools get an environment of their own.
TOOLS_VENV ?= .venv-tools
OLDEST_VENV ?= .venv-oldest
OLDEST_TESTS := $(addprefix tests/,sketch/test_inputs.py sketch/test_keys.py sketch/test_format.py \
	sketch/test_version_1.py sketch/time/test_exact_windows.py engines/test_functions.py \
	cli/test_importing.py views/test_dashboards.py views/test_key_equality.py streams/test_windows.py)
OLDEST_PINS := import re, tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*(re.sub(">=([^,]*).*", r"==\1", line) for line in project["dependencies"]))
SANITIZED_TESTS := $(addprefix tests/sketch/,bulk join/test_compiled.py test_fuzz.py \
	test_small_batches.py time/test_exact_windows.py time/test_timed_format.py)
LONG_TESTS := $(addprefix tests/,attacks ecosystem cli/test_process.py connection/test_concurrency.py \
	connection/test_ctrl_c.py connection/test_faults.py streams/test_differential.py \
	streams/test_names_and_types.py streams/test_windows_long.py tables/test_random_writes.py \
	views/test_dashboards.py)
TESTS ?= $(addprefix --ignore ,tests/integrations tests/spark $(LONG_TESTS))
IS_NEW := import sqlite3, sys; python, lite = sys.version.split()[0], sqlite3.sqlite_version; \
	found = f"Python {python} with SQLite {lite}"; \
	new = sys.version_info >= (3, 13) and sqlite3.sqlite_version_info >= (3, 45); \
	print(found) if new else sys.exit(f"{sys.executable} is {found}. This needs Python 3.13 and " \
	"SQLite 3.45, or later. Name such an interpreter: make test-newest NEWEST_PYTHON=...")

.PHONY: help install demo test test-long test-integrations test-newest test-oldest test-sanitized test-spark lint bench check-bench wheel check-wheel

help:
	@echo "make install         put the package and the resettable-sql command in $(VENV)"
	@echo "make demo            show a dashboard, a window and deletes on a year of real flights"
	@echo "make test            run the tests that take under five minutes together"
	@echo "make test-long       run the attacks, the notebooks, the injected faults and the random queries"
	@echo "make test-integrations  run SQLAlchemy, dbt, Datasette and the other tools on it"
	@echo "make test-newest     run the SQL tests on Python 3.13 with a current SQLite"
	@echo "make test-oldest     run the tests that lean most on the dependencies, at their lower bounds"
	@echo "make test-sanitized  test and fuzz the C code under GCC's sanitizers"
	@echo "make test-spark      run Spark's tests, which need Java 17 or later"
	@echo "make lint            check style, format and types"
	@echo "make bench           run the benchmarks"
	@echo "make check-bench     run them once at a tiny size, to see that they still work"
	@echo "make wheel           build the sdist and the wheel into dist/"
	@echo "make check-wheel     run the demo from the wheel, built with and without a C compiler"

install: $(VENV)/.has-package

demo: $(VENV)/.has-group-demo
	$(BIN)/python examples/flights.py

test: $(VENV)/.has-group-test
	$(BIN)/python -m pytest -n auto --dist worksteal $(TESTS)

test-long:
	$(MAKE) test TESTS='$(LONG_TESTS)'

test-integrations:
	$(MAKE) $(TOOLS_VENV)/.has-tools VENV=$(TOOLS_VENV)
	$(TOOLS_VENV)/bin/python -m pytest -n auto --dist worksteal tests/integrations

# The environment is checked too, since it outlives a change of NEWEST_PYTHON.
test-newest: $(filter .venv-conda/%,$(NEWEST_PYTHON))
	@$(NEWEST_PYTHON) -c '$(IS_NEW)' >/dev/null
	$(MAKE) $(NEWEST_VENV)/bin/python PYTHON=$(NEWEST_PYTHON) VENV=$(NEWEST_VENV)
	@$(NEWEST_VENV)/bin/python -c '$(IS_NEW)'
	$(MAKE) test VENV=$(NEWEST_VENV) TESTS='$(NEWEST_TESTS)'

test-oldest:
	$(MAKE) $(OLDEST_VENV)/.has-oldest VENV=$(OLDEST_VENV)
	$(OLDEST_VENV)/bin/python -m pytest -n auto --dist worksteal $(OLDEST_TESTS)

.venv-conda/bin/python:
	@command -v micromamba >/dev/null || \
	{ echo "This needs micromamba to install Python 3.13 with a current SQLite. Install it, or" \
		"name an interpreter: make test-newest NEWEST_PYTHON=python3.13" >&2; exit 1; }
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-conda" \
		--override-channels --channel conda-forge python=3.13 'libsqlite>=3.45'

# In a copy, so that the modules in use stay as they are. Python's own allocator would hide overruns.
test-sanitized: $(VENV)/.has-group-test
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	cp -R resettable_sql tests pyproject.toml "$$scratch"; \
	for source in $(C_SOURCE); do \
		$(CC) -shared -fPIC -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all \
			-isystem $(HEADERS) $$source -o "$$scratch/$${source%.c}.abi3.so"; \
	done; \
	cd "$$scratch"; export PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0; \
	preload="$$($(CC) -print-file-name=libasan.so) libstdc++.so.6"; \
	python() { LD_PRELOAD="$$preload" $(abspath $(BIN))/python "$$@"; }; \
	python -c 'from resettable_sql._sketch.bulk import kernels; assert kernels.built()'; \
	python -m pytest --quiet --capture=sys $(SANITIZED_TESTS)

test-spark: $(VENV)/.has-group-test $(VENV)/.has-spark
	$(BIN)/python -m pytest tests/spark

lint: $(VENV)/.has-group-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(CC) -fsyntax-only -std=c11 -Wall -Wextra -Werror -isystem $(HEADERS) $(C_SOURCE)

bench: $(VENV)/.has-group-bench
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/fast_paths.py
	$(BIN)/python benchmarks/dashboard.py
	$(BIN)/python benchmarks/windows.py

check-bench: $(VENV)/.has-group-bench
	BENCHMARK_ONCE=1 $(BIN)/python benchmarks/run.py --rows 100000 >/dev/null
	BENCHMARK_ONCE=1 $(BIN)/python benchmarks/fast_paths.py --rows 100000 >/dev/null
	BENCHMARK_ONCE=1 $(BIN)/python benchmarks/dashboard.py --rows 100000 >/dev/null
	BENCHMARK_ONCE=1 $(BIN)/python benchmarks/windows.py --rows 100000 >/dev/null

wheel: $(VENV)/.has-group-build
	rm -rf dist
	$(BIN)/python -m build --no-isolation

# The environment gets the wheel's own dependencies and the data, so an undeclared import fails.
check-wheel: wheel
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m venv --without-pip "$$scratch/env"; \
	$(BIN)/python -m pip --python "$$scratch/env" install --quiet --no-compile dist/*.whl; \
	$(BIN)/python -m pip --python "$$scratch/env" install --quiet --no-deps --group demo; \
	cp examples/flights.py sql/*.sql "$$scratch"; cd "$$scratch"; unset PYTHONPATH; \
	env/bin/python -c 'import resettable_sql._sketch.join._hash_join, resettable_sql._sketch.bulk._kernels'; \
	env/bin/python flights.py; \
	for engine in duckdb sqlite; do env/bin/resettable-sql --engine $$engine -f erasure.sql; done; \
	CC=false $(abspath $(BIN))/python -m pip --python env install --quiet --no-deps --no-cache-dir \
		--force-reinstall "$(CURDIR)"/dist/*.tar.gz; \
	env/bin/resettable-sql --help | grep 'without a C compiler'; \
	env/bin/python flights.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	{ echo "This needs Python 3.11 or later. Name one: make PYTHON=python3.11 ..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

# Dependency groups need pip 25.1.
$(VENV)/.has-package: pyproject.toml setup.py $(C_SOURCE) | $(BIN)/python
	$(INSTALL) 'pip>=25.1'
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.has-group-%: $(VENV)/.has-package
	$(INSTALL) --group $*
	@touch $@

$(VENV)/.has-spark: $(VENV)/.has-package
	$(INSTALL) --editable '.[spark]'
	@touch $@

$(VENV)/.has-oldest: pyproject.toml setup.py $(C_SOURCE) | $(BIN)/python
	$(INSTALL) 'pip>=25.1'
	$(INSTALL) --editable . --group test-core $$($(BIN)/python -c '$(OLDEST_PINS)')
	@touch $@

$(VENV)/.has-tools: pyproject.toml setup.py $(C_SOURCE) | $(BIN)/python
	$(INSTALL) 'pip>=25.1'
	$(INSTALL) --editable '.[datasette,dbt,sqlalchemy,sqlite-utils]' --group integrations
	@touch $@
