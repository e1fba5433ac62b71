# Every target does its own set-up, in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

# A kernel that does not compile is an error here, though not for `pip install`.
export TORCHIC_REQUIRE_EXTENSION := 1

CXX_SOURCES := $(shell find torchic/csrc -name '*.cpp' -o -name '*.h')
CXX_TESTS := tests/portability/driver.cpp

.PHONY: build demo test lint format docs bench sanitize portability dist gpu clean

.venv/.torch:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet torch==2.13.0 "setuptools>=77" wheel ninja
	touch $@

# An editable install, which compiles the extension into torchic/.
.venv/.installed: .venv/.torch pyproject.toml
	$(BIN)/python -m pip install --quiet --no-build-isolation --editable .
	touch .venv/.built $@

.venv/.built: $(CXX_SOURCES) setup.py | .venv/.installed
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

# The requirements of one of pyproject.toml's extras.
.venv/.dev .venv/.docs: .venv/.%: .venv/.installed
	$(BIN)/python -m pip install --quiet $$($(BIN)/python -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'])")
	touch $@

build: .venv/.installed .venv/.built

demo: build
	$(BIN)/python examples/diabetes.py

test: build .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES) $(CXX_TESTS)

format: .venv/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CXX_SOURCES) $(CXX_TESTS)

# The manual as a site, in site/. Any warning, such as of a broken link, is an error.
docs: build .venv/.docs
	$(BIN)/python -m mkdocs build --strict
	@echo "Open site/index.html"

bench: build
	$(BIN)/python benchmarks/renew.py $(ARGS)

gpu: build .venv/.dev
	$(BIN)/python -m pytest -q tests/solvers/test_cuda.py
	$(BIN)/python benchmarks/budgets.py --device cuda

# The kernels' tests, on a copy of the package built with ASan and UBSan (GCC on Linux).
sanitize: build .venv/.dev
	TORCHIC_SANITIZE=1 $(BIN)/python setup.py --quiet build \
		--build-lib build/sanitize/lib --build-temp build/sanitize/temp
	cd build/sanitize/lib && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest -q -s -p no:cacheprovider \
		$(addprefix $(CURDIR)/tests/,kernels ops/test_ops.py solvers/test_awkward.py solvers/test_episodes.py)

# The kernels with other compilers, and for ARM and Windows under emulators: see docs/installing.md.
portability: .venv/.torch
	$(BIN)/python tests/portability/check.py $(ARGS)

# The sdist, and a wheel for this machine that is built from it.
dist: .venv/.torch
	$(BIN)/python -m pip install --quiet build
	rm -rf dist
	$(BIN)/python -m build --no-isolation

clean:
	rm -rf .venv build dist site *.egg-info torchic/*.so
