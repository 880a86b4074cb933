# Every target sets up what it needs: an environment with DOLFINx, PETSc and MPI. They come from
# conda-forge if micromamba, mamba or conda is on the PATH. Otherwise, or with STACK=wheel, from PyPI.

VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
PACKAGES := pyproject.toml environment.yml requirements/conda-linux-64.yml

.PHONY: setup demo docs test test-quick test-generated test-clang test-openmpi test-hosts test-manuals lint bench bench-long paper gallery lock package image windows

setup: $(VENV)/.installed

$(VENV)/.installed: requirements/develop.txt $(PACKAGES)
	@sh requirements/install.sh $(VENV)
	@touch $@

demo: setup
	@echo "Solving the stochastic Allen-Cahn equation on a square, for many paths of the noise:"
	mpirun -n 2 fespde run demos/allen_cahn_2d.toml --out results/demo --overwrite --progress --plot

docs: setup
	python docs/site/build.py build

test: setup
	OMP_NUM_THREADS=1 pytest -n 2 --dist worksteal

# All but the tests marked `slow`. It lists the longest, so that one that needs the mark is seen.
test-quick: setup
	OMP_NUM_THREADS=1 pytest -n 2 --dist worksteal -m "not slow" --durations 5

# Generated problems against a dense solver. SEEDS=a:b chooses them.
test-generated: setup
	OMP_NUM_THREADS=1 python tests/generated/run.py $(if $(SEEDS),--seeds $(SEEDS))

# The tests marked `kernels`. CLANG may name the compiler.
test-clang: setup
	sh tests/release/clang.sh

$(VENV)-openmpi/.installed: environment.yml pyproject.toml
	@mkdir -p build && sed 's/- mpich$$/- openmpi/' environment.yml >build/environment-openmpi.yml
	@sh requirements/install_conda.sh $(VENV)-openmpi build/environment-openmpi.yml
	@touch $@

# Every file of tests that starts ranks.
test-openmpi: $(VENV)-openmpi/.installed
	$(VENV)-openmpi/bin/mpirun --version | grep 'Open MPI'
	OMP_NUM_THREADS=1 $(VENV)-openmpi/bin/pytest -n 2 --dist worksteal \
	  $$(grep -rlE 'ranks=|mpirun|on_ranks' --include='test_*.py' tests)

# It needs root, for network namespaces.
test-hosts: setup
	sh tests/release/hosts.sh

# The examples of the released manuals, on their own code and on today's. PAGES may name some.
test-manuals: setup
	OMP_NUM_THREADS=1 python tests/released/manuals.py $(PAGES)

lint: setup
	ruff check
	ruff format --check
	mypy

# The peers get an environment of their own, so that the tests never depend on them.
$(VENV)-benchmark/.installed: requirements/benchmark.txt $(PACKAGES)
	@sh requirements/install.sh $(VENV)-benchmark benchmark
	@touch $@

bench: $(VENV)-benchmark/.installed
	$(VENV)-benchmark/bin/python -m benchmarks.run

bench-long: setup
	OMP_NUM_THREADS=1 python -m benchmarks.large
	OMP_NUM_THREADS=1 python -m benchmarks.large --only largest
	OMP_NUM_THREADS=1 python -m benchmarks.multilevel

# All three of wheel, sdist and git, unless ROUTES names some.
package: setup
	sh tests/release/package.sh $(ROUTES)

image: setup
	sh tests/release/image.sh

windows: setup
	pytest tests/pictures/windows.py

lock: setup
	sh requirements/lock.sh

gallery: setup
	OMP_NUM_THREADS=1 python demos/make_gallery.py

paper: setup
	mpirun -n 2 python demos/paper/run.py --out results/paper
