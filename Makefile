PYTHON ?= python3
BIN := .venv/bin
PEERS := .venv-peers/bin
QUIX := .venv-quix/bin
export OPENBLAS_NUM_THREADS := 1
# The tests start many processes, and each would compile every module that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test jars lint short-faults faults mixes bounds lowest installs bench quality schemas network constraints

demo: .venv/demo.stamp ## KEEP=1 leaves it running; DATA=folder streams your own data
	@$(BIN)/galecast demo $(if $(KEEP),--keep) $(if $(DATA),--data "$(DATA)")

quick: .venv/dev.stamp ## Lint, types, and every test that needs no server
	@$(MAKE) --no-print-directory -j 3 compile-worker compile-fleet lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not (server or fault or long)"

test: .venv/dev.stamp ## Three processes keep two cores busy, since the tests often wait for a server
	@$(MAKE) --no-print-directory -j 3 compile-worker compile-fleet jars lint
	$(BIN)/pytest -n 3 --dist worksteal -m "not (fault or long)"

# These go ahead of the tests, whose processes would each do the same work.
compile-%: .venv/dev.stamp
	$(BIN)/python -m galecast.services.warm $*

jars: .venv/dev.stamp
	$(BIN)/python -c "from galecast.local.jars import classpath; classpath()"

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

short-faults: .venv/dev.stamp ## A kill, a rebalance and an outage for each service and delivery; and the upgrades
	@$(MAKE) --no-print-directory -j 3 compile-worker compile-fleet jars
	$(BIN)/pytest -n 3 --dist worksteal -m "fault and not long"

faults: .venv/dev.stamp ## SEED=n changes the input and the moments
	FAULTS=long $(BIN)/pytest -n 2 --dist worksteal -v tests/faults tests/servers tests/integration tests/farm tests/fleet tests/mixes tests/desk tests/test_messages.py

MINUTES ?= 20

mixes: .venv/dev.stamp ## Random mixes of every kind of input. SEED=n starts from another seed
	$(BIN)/python -m tests.mixes.properties $(MINUTES)

# Numba's cache does not know whether a kernel checks its indices, so this run has a cache of its own.
bounds: .venv/dev.stamp ## The models' tests, with every index checked
	cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && \
		NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$$cache" $(BIN)/pytest -q -n 2 --dist worksteal -m "not long" tests/models

# The two tests that are left out describe the commands through the internals of the pinned Typer.
lowest: .venv-lowest/stamp ## The tests that need no server, at the lowest versions allowed. Use Python 3.11
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/numba .venv-lowest/bin/pytest -q -n 2 --dist worksteal -m "not (server or fault or long)" \
		-k "not (every_command_option_and_setting or reference_of_commands)"

installs: .venv/dev.stamp ## The demo, from a wheel and from this repository's git URL
	$(BIN)/pytest -n 2 -v tests/project/test_commands.py -k installed_demo

# The parts avro, codecs, fleet, runs, live, sizes, notices, portfolio and export run only when they are named.
PARTS ?= models study backtest reading throughput quix latency scale flood replay

bench: .venv/dev.stamp ## Linux only. PARTS="throughput flood" runs only those, and ROUNDS=n repeats them n times
	@$(MAKE) --no-print-directory -j 3 compile-worker compile-fleet jars \
		$(if $(filter models,$(PARTS)),.venv-peers/stamp) $(if $(filter quix,$(PARTS)),.venv-quix/stamp)
	$(if $(filter models,$(PARTS)),NUMBA_CACHE_DIR=.venv-peers/numba $(PEERS)/python -m tests.benchmarks.models)
	$(if $(filter-out models,$(PARTS)),$(BIN)/python -m tests.benchmarks $(filter-out models,$(PARTS)))

QUALITY ?= headline awkward_farms covariates neighbours broken_outlooks hard_weather day_ahead current portfolios scenarios outages

quality: .venv/dev.stamp .venv/quality.stamp ## DATA=the folder of data sets. QUALITY="headline outages" runs only those
	for part in $(QUALITY); do $(BIN)/python -m tests.benchmarks.$$part "$(DATA)" || exit 1; done

schemas: .venv/dev.stamp
	$(BIN)/python -m galecast.wire.schemas docs/schemas
	$(BIN)/python -m tests.project.write_keywords
	$(BIN)/python -m tests.project.write_commands

NETWORKS ?= history-only fleet day-ahead

network: .venv-peers/stamp ## DATA=the folder of data sets. Fits the networks again; NETWORKS=day-ahead fits only that
	$(PEERS)/pip install --quiet jax==0.10.2 optax==0.2.9
	for name in $(NETWORKS); do NUMBA_CACHE_DIR=.venv-peers/numba $(PEERS)/python -m network_fitting $$name "$(DATA)" || exit 1; done

constraints: .venv/dev.stamp ## Pins what is installed now
	$(BIN)/pip freeze --all --exclude setuptools --exclude-editable > constraints.txt

# Without a wheel for each pin, pip would try to compile NumPy or LLVM, and fail minutes later.
define CHECK_PYTHON
import platform, sys
if not (3, 11) <= sys.version_info[:2] <= (3, 14):
    sys.exit("This is Python " + platform.python_version() + ", and Galecast needs 3.11 to 3.14. Name one: make PYTHON=python3.14")
if (sys.platform, platform.machine()) == ("darwin", "x86_64"):
    sys.exit("Numba has no wheels for an Intel Mac. Use deploy/compose.yaml, or an arm64 Python on Apple silicon.")
endef
export CHECK_PYTHON

# The pinned pip comes first, since it takes half as long as the one that Python 3.11 brings.
.venv/%.stamp: pyproject.toml constraints.txt
	@echo "Installing Galecast into .venv"
	@test -x $(BIN)/pip || { $(PYTHON) -c "$$CHECK_PYTHON" && $(PYTHON) -m venv .venv; }
	@$(BIN)/pip install --quiet --constraint constraints.txt pip
	@$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	@touch $@

# Apart, since the peers pin other versions of our dependencies, and ondil is under the GPL.
.venv-peers/stamp: pyproject.toml
	$(PYTHON) -m venv .venv-peers
	$(PEERS)/pip install --quiet --editable . river==0.27.0 ondil==0.4.8
	touch $@

.venv-lowest/stamp: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) tests/project/write_lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/constraints.txt --editable ".[dev]"
	touch $@

# Alone, since it needs an older confluent-kafka than ours.
.venv-quix/stamp:
	$(PYTHON) -m venv .venv-quix
	$(QUIX)/pip install --quiet quixstreams==3.28.1
	touch $@
