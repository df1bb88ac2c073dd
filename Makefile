# Each target works alone on a fresh clone. PYTHON=... chooses the interpreter for .venv.
BIN := .venv/bin
OUT ?= results/periodic
RANKS ?= 2
IMAGE ?= lod-fenicsx

.PHONY: install demo test lint docker dist

install:
	@PYTHON="$(PYTHON)" bash scripts/install.sh

demo: install
	$(BIN)/lod-fenicsx example periodic -o "$(OUT)"
	$(BIN)/mpirun -n $(RANKS) $(BIN)/lod-fenicsx solve "$(OUT)/periodic.toml" -o "$(OUT)" --reference --plot

test: install
	$(BIN)/python -m pytest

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
