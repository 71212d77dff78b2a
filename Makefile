PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test lint pytest bench

demo: $(READY)
	$(BIN)/mpec estimate

# Side by side, since mypy alone would leave a core idle.
test: $(READY)
	$(MAKE) --no-print-directory --jobs 2 lint pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

pytest: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

bench: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.branches
	$(BIN)/python -m benchmarks.distances
	$(BIN)/python -m benchmarks.waterways
	$(BIN)/python -m benchmarks.streets
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.instruments 500
	$(BIN)/python -m benchmarks.dynamics
	$(BIN)/python -m benchmarks.gravity
	$(BIN)/python -m benchmarks.bootstrap
	$(BIN)/python -m benchmarks.audit
	$(BIN)/python -m benchmarks.verification
	$(BIN)/python -m benchmarks.experiments
	$(BIN)/python -m benchmarks.misallocation
	$(BIN)/python -m benchmarks.land
	$(BIN)/python -m benchmarks.skills --regions 50 --samples 100

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile \
		--constraint constraints.txt --editable '.[dev]'
	touch $@
