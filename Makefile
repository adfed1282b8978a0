# `make install PYTHON=/path/to/python` chooses the interpreter of a new .venv.
BIN := .venv/bin
STAMP := .venv/.installed
ON_RANKS := tests/test_mpi.py::test_parallel_tests_pass

# A pyenv shim can exist and still fail, so each candidate is run.
CANDIDATES = python3 python3.12 python3.13 python3.14 "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python3
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 12))'

# One thread a process: the ranks and the test workers already fill the cores.
export OMP_NUM_THREADS ?= 1
# The tests start Python many times, and each start would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install lint test verify thousand demo bench bench-long

install: $(STAMP)

$(STAMP): requirements.txt pyproject.toml $(BIN)/pip
	@command -v $(firstword $(CC)) >/dev/null || { \
	    echo "There is no C compiler ($(CC)), and DOLFINx compiles each form with one." \
	        "Install it (Debian, Ubuntu: apt-get install gcc libc6-dev), or set CC." >&2; exit 1; }
	@test -f "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" || { \
	    echo "The Python of .venv has no C headers, which compiled forms need." \
	        "Install them (Debian, Ubuntu: apt-get install python3-dev)." >&2; exit 1; }
	@echo "Installing into .venv, which takes a few minutes."
	@$(BIN)/python -m pip install --quiet -r requirements.txt
	@$(BIN)/python -m pip install --quiet --no-build-isolation --constraint requirements.txt --editable '.[binary,test]'
	@touch $@

$(BIN)/pip:
	@for python in $(if $(PYTHON),"$(PYTHON)",$(CANDIDATES)); do \
	    if "$$python" $(IS_RECENT) 2>/dev/null; then \
	        echo "$$python -m venv .venv"; exec "$$python" -m venv .venv; \
	    fi; \
	done; \
	echo "Found no Python 3.12 or newer that runs (tried $(or $(PYTHON),the PATH and pyenv))." \
	    "Install one, or name it: make install PYTHON=/path/to/python" >&2; exit 1

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --num-workers 2

# The runs on several ranks come last: they need both cores, and then find all forms compiled.
test: lint
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --durations 10 -m 'not long' --deselect $(ON_RANKS)
	$(BIN)/python -m pytest --durations 2 -m 'not long' $(ON_RANKS)

verify: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m long --deselect $(ON_RANKS)
	$(BIN)/python -m pytest -m long $(ON_RANKS)
	$(BIN)/python verification/run.py

thousand: install
	$(BIN)/python verification/thousand.py

demo: install
	@echo "A foam is crushed. The first run compiles for a few minutes."
	@$(BIN)/mpirun -n 2 $(BIN)/python demos/foam.py --output results/foam
	@printf '\nPincers close, against a strong and a weak volume penalty.\n'
	@$(BIN)/mpirun -n 2 $(BIN)/python demos/pincers.py --eps 0.5 --weights 1 1e-3 --output results/pincers

# The wheel of the next release of ipctk needs AVX-512. A peer that is missing is skipped.
bench bench-long: install
	$(BIN)/python -m pip install --quiet --constraint requirements.txt ipctk==1.6.0 || true
	$(BIN)/python benchmarks/run.py $(if $(filter bench-long,$@),--long)
