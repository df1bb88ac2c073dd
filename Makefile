# Each target works alone on a fresh clone. scripts/install.sh explains PYTHON, STACK and VENV.
VENV ?= .venv
BIN := $(VENV)/bin
OUT ?= results/periodic
RANKS ?= 2
IMAGE ?= lod-fenicsx
SPE10 ?= ../shared/data/fields/spe_perm.dat.gz
SHARED ?= ../shared

# The tests start hundreds of processes. Without bytecode, each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo docs test test-slow reference test-long test-wheel test-deploy lint test-random paper bench bench-plain bench-large bench-memory \
	bench-time bench-mesh-error bench-gradients bench-fit bench-degree-2 bench-elasticity bench-effective bench-ensemble bench-scaling bench-accuracy bench-spe10 docker dist

install:
	@PYTHON="$(PYTHON)" STACK="$(STACK)" VENV="$(VENV)" bash scripts/install.sh

demo: install
	$(BIN)/lod-fenicsx example periodic -o "$(OUT)"
	$(BIN)/mpirun -n $(RANKS) $(BIN)/lod-fenicsx solve "$(OUT)/periodic.toml" -o "$(OUT)" --reference --plot

# MPI ranks wait for each other by spinning, which is very slow on a core that they share.
test test-slow: install
	$(BIN)/python -m pytest -m "$(TIER) and not deploy and not ranks" --numprocesses 2 --dist worksteal --max-worker-restart 0
	$(BIN)/python -m pytest -m "$(TIER) and ranks"
test: TIER = not slow and not long
test-slow: TIER = slow and not long

docs: install
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[docs]"
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "The manual is in build/docs/index.html"

reference: install
	$(BIN)/python -m pytest -m "" tests/project/test_reference_numbers.py

test-long: install
	$(BIN)/python -m pip install --quiet --editable ".[parsers]"
	$(BIN)/python -m pytest -m long

# The demo and the tests that depend on the stack, in a second environment that has the wheel.
test-wheel:
	$(MAKE) demo STACK=wheel VENV=.venv-wheel OUT=results/wheel
	.venv-wheel/bin/python -m pytest tests/runtime tests/case/test_hdf5_meshes.py tests/readers/test_library_rasters.py \
		tests/project/test_reference_numbers.py

# Needs root, and the programs that docs/install.md lists. What is missing is skipped.
test-deploy: install
	$(BIN)/python -m pytest -m deploy tests/deploy

test-random: install
	$(BIN)/python -m pytest -m long -s tests/project/test_random_cases.py

paper: install
	$(BIN)/python demos/paper.py -o results/paper

bench: install
	$(BIN)/python benchmarks/equal_error.py
	$(BIN)/python benchmarks/own_mesh.py
	$(BIN)/python benchmarks/curves.py
	$(BIN)/python benchmarks/small.py

bench-plain: install
	$(BIN)/python benchmarks/many_loads.py
	$(BIN)/python benchmarks/periodic_basis.py
	$(BIN)/python benchmarks/equal_error.py paper
	$(BIN)/python benchmarks/run.py

bench-large: install
	$(BIN)/python benchmarks/run.py large

bench-memory: install
	$(BIN)/python benchmarks/run.py low_memory

bench-time: install
	$(BIN)/python benchmarks/in_time.py
	$(BIN)/python benchmarks/weather.py

bench-elasticity: install
	$(BIN)/python benchmarks/equal_error.py bodies
	$(BIN)/python benchmarks/in_time.py curves

bench-mesh-error: install
	$(BIN)/python benchmarks/mesh_error.py

bench-fit: install
	$(BIN)/python benchmarks/fit.py

bench-gradients: install
	$(BIN)/python benchmarks/gradients.py

bench-degree-2: install
	$(BIN)/python benchmarks/equal_error.py degree-2

bench-effective: install
	$(BIN)/python benchmarks/effective.py
	$(BIN)/python benchmarks/scans.py "$(SHARED)"

bench-ensemble: install
	$(BIN)/python benchmarks/ensemble.py

bench-scaling: install
	$(BIN)/python benchmarks/scaling.py

bench-accuracy: install
	$(BIN)/python benchmarks/accuracy.py choices updates

bench-spe10: install
	$(BIN)/python benchmarks/spe10.py layers "$(SPE10)"
	$(BIN)/python benchmarks/spe10.py preconditioner "$(SPE10)"

lint: install
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

# The container runs under the caller's user id, so that the results belong to the caller.
docker:
	docker build --file docker/Dockerfile --tag $(IMAGE) .
	mkdir -p results
	docker run --rm --shm-size 1g --user "$$(id -u):$$(id -g)" --volume "$(CURDIR)/results:/results" $(IMAGE)

dist: install
	$(BIN)/python -m build
