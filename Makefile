# Each target sets up what it needs. docs/development.md describes them.

PYTHON ?= python3
VENV ?= .venv
BUILD ?= build
export PATH := $(abspath $(VENV))/bin:$(PATH)

PIP := $(VENV)/bin/python -m pip --disable-pip-version-check install --quiet
TEST := OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest --numprocesses=2 --dist=worksteal
HEADERS := $(wildcard $(addsuffix /*.hpp,cpp/base cpp/transform cpp/search cpp/linalg))
CORE := CMakeLists.txt $(HEADERS) $(wildcard cpp/bindings/*)

.PHONY: test test-docs test-slow demo bench lint check-install
.PHONY: sanitize sanitize-kernels sanitize-bindings emulate
.DELETE_ON_ERROR:
.SECONDARY:

test: $(VENV)/with-test
	$(TEST) $(ARGS)

test-docs: $(VENV)/with-test
	$(TEST) -m docs $(ARGS)

test-slow: $(VENV)/with-test
	$(VENV)/bin/python -m pytest -m slow $(ARGS)

demo: $(VENV)/with-sklearn
	$(VENV)/bin/python examples/demo.py

bench: $(VENV)/with-bench
	$(VENV)/bin/python benchmarks/run.py $(ARGS)

lint: $(VENV)/with-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/clang-format --dry-run --Werror $(wildcard cpp/*/*.?pp)

check-install: $(VENV)/build-tools
	$(VENV)/bin/python scripts/check_install.py

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/build-tools: pyproject.toml | $(VENV)/pyvenv.cfg
	$(PIP) build cmake ninja $$($(VENV)/bin/python -c \
	    'import tomllib; print(*tomllib.load(open("$<", "rb"))["build-system"]["requires"])')
	@touch $@

# The package, editable, with one extra. The build folder stays, so only what changed is compiled again.
$(VENV)/with-%: $(VENV)/build-tools $(CORE)
	@echo "Installing fjlt[$*]. Compiling the core takes a minute or two."
	SKBUILD_BUILD_DIR=$(VENV)/core $(PIP) --no-build-isolation --editable ".[$*]"
	@touch $@

# The kernels without Python. Each build checks them against scalar formulas and writes a digest of
# its results, which must equal the digest of the plain build.

CHECK_FLAGS := -std=c++17 -O3 -ffp-contract=off -fno-math-errno -pthread -Wall -Wextra -Wno-psabi
ADDRESS := -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS
AVX2 := $(if $(shell grep -sw -m1 avx2 /proc/cpuinfo),-mavx2 -mfma)

flags.address := $(ADDRESS) $(AVX2)
flags.thread := -O1 -g1 -fsanitize=thread
flags.native := $(AVX2)
flags.16-lanes := $(AVX2) -DFJLT_VECTOR_BYTES=64
flags.aarch64 := -static
compiler.aarch64 := aarch64-linux-gnu-g++
runner.aarch64 := qemu-aarch64
NO_AVX := qemu-x86_64 -cpu Nehalem

$(BUILD)/checks/%.bin: $(HEADERS) $(wildcard cpp/checks/*) Makefile
	@mkdir -p $(@D)
	$(or $(compiler.$*),$(CXX)) $(CHECK_FLAGS) $(flags.$*) cpp/checks/main.cpp -o $@

$(BUILD)/checks/%.digest: $(BUILD)/checks/%.bin
	$(runner.$*) $< > $@

$(BUILD)/checks/no-avx.digest: $(BUILD)/checks/plain.bin
	$(NO_AVX) $< > $@

same-bits-%: $(BUILD)/checks/plain.digest $(BUILD)/checks/%.digest
	diff $^

emulate: same-bits-native same-bits-16-lanes same-bits-aarch64 same-bits-no-avx $(VENV)/with-sklearn
	$(NO_AVX) $(VENV)/bin/python scripts/main_job.py --isa baseline

sanitize: sanitize-kernels sanitize-bindings

sanitize-kernels: same-bits-address same-bits-thread

# Python is not built with the sanitizer, so its runtime is loaded first, and the C++ library with it,
# for exceptions. Python keeps memory at exit on purpose; leaks are left to sanitize-kernels.
SANITIZED := $(BUILD)/sanitized
sanitize-bindings: $(SANITIZED)/with-test
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	    ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONMALLOC=malloc \
	    $(SANITIZED)/bin/python -m pytest --capture=sys -m "not slow and not process" \
	    $(or $(ARGS),tests/base tests/engine tests/test_walsh.py tests/test_damaged_files.py)

$(SANITIZED)/with-test: pyproject.toml $(CORE)
	SKBUILD_CMAKE_BUILD_TYPE=RelWithDebInfo SKBUILD_CMAKE_DEFINE="FJLT_FLAGS=$(ADDRESS)" \
	    $(MAKE) VENV=$(SANITIZED) BUILD=$(SANITIZED)/build $@
