export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
STAMP := .venv/.ready

# Seconds allowed for each run of the tests, so that a deadlock fails.
TEST_SECONDS ?= 2400
LIMIT = timeout --foreground --verbose --kill-after=10 $(TEST_SECONDS)
# Where ranks may outnumber the cores, one that waits for a message must sleep and not spin.
CROWDED = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=200

.PHONY: venv lint test test-all test-accuracy test-serial test-parallel test-three docs demo
.NOTPARALLEL:

venv: $(STAMP)

$(STAMP): pyproject.toml docker/requirements.txt scripts/venv.sh scripts/system-packages.sh
	scripts/venv.sh
	@touch $@

lint: venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A selection by PYTEST_ARGS may hold no tiny test, which pytest would count as a failure.
test: test-serial test-parallel $(if $(PYTEST_ARGS),,test-three)

test-all: test test-accuracy

test-accuracy: venv
	$(LIMIT) scripts/pytest-mpi.sh 2 -m accuracy

# The two workers fill the cores, and BLAS's own threads would only spin.
test-serial: venv
	OMP_NUM_THREADS=1 $(CROWDED) $(LIMIT) python -m pytest --numprocesses 2 --dist worksteal $(PYTEST_ARGS)

test-parallel: venv
	$(LIMIT) scripts/pytest-mpi.sh 2 -m 'not accuracy' $(PYTEST_ARGS)

test-three: venv
	$(CROWDED) $(LIMIT) scripts/pytest-mpi.sh 3 -m tiny $(PYTEST_ARGS)

docs: venv
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/site

demo: venv
	$(BIN)/python demos/swiss_rainfall.py
	$(BIN)/mpiexec -n 2 $(BIN)/python demos/brain.py
