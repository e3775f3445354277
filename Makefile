# Each target sets up what it needs. docs/development.md describes them.

PYTHON ?= python3
VENV ?= .venv
BUILD ?= build
export PATH := $(abspath $(VENV))/bin:$(PATH)
unexport PYTHONDONTWRITEBYTECODE  # or each process of the tests would compile the sources again

INSTALL := -m pip --disable-pip-version-check install --quiet
PIP := $(VENV)/bin/python $(INSTALL)
TEST := OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest --numprocesses=2 --dist=worksteal
HEADERS := $(filter-out cpp/bindings/% cpp/checks/%,$(wildcard cpp/*/*.hpp))
CORE := CMakeLists.txt $(HEADERS) $(wildcard cpp/bindings/*)

.PHONY: test test-docs test-clients test-slow demo bench lint check-install
.PHONY: frameworks sanitize sanitize-kernels sanitize-bindings emulate emulate-kernels
.DELETE_ON_ERROR:
.SECONDARY:

test: $(VENV)/with-test
	$(TEST) $(ARGS)

test-docs: $(VENV)/with-test
	$(TEST) -m docs $(ARGS)

test-clients: $(VENV)/with-test
	$(VENV)/bin/python -m pytest -m clients $(ARGS)

test-slow: $(VENV)/with-test
	$(VENV)/bin/python -m pytest -m slow $(ARGS)

# Alone, the demo needs only the module that this machine runs.
demo: $(if $(wildcard $(VENV)/with-*),$(VENV)/with-sklearn,$(VENV)/for-demo)
	$(VENV)/bin/python examples/demo.py

bench: $(VENV)/with-bench
	$(VENV)/bin/python benchmarks/run.py $(ARGS)

lint: $(VENV)/with-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/clang-format --dry-run --Werror $(wildcard cpp/*/*.?pp)

check-install: $(VENV)/with-test
	$(VENV)/bin/python scripts/check_install.py --build-dir $(VENV)/core

# Too large for the extras. The tests and benchmarks that need them skip without them.
frameworks: $(VENV)/with-test
	$(PIP) torch==2.13.0
	$(PIP) jax traker hadamard-transform umap-learn scanpy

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

# It takes the place of any other install, so the targets that need every module will install again.
$(VENV)/for-demo: $(VENV)/build-tools $(CORE)
	@echo "Installing fjlt[sklearn]. Compiling the core for this machine takes about a minute."
	@rm -f $(VENV)/with-*
	SKBUILD_BUILD_DIR=$(VENV)/native-core SKBUILD_CMAKE_DEFINE=FJLT_NATIVE=ON \
	    $(PIP) --no-build-isolation --no-compile --editable ".[sklearn]"
	@touch $@

# The kernels without Python. Each build checks them against scalar formulas and writes a digest of
# its results, which must equal the digest of the plain build. Most are optimised little, to compile fast.

CHECK_FLAGS := -std=c++17 -O1 -ffp-contract=off -fno-math-errno -pthread -Wall -Wextra -Wno-psabi
ADDRESS := -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS
AVX2 := $(if $(shell grep -sw -m1 avx2 /proc/cpuinfo),-mavx2 -mfma -mf16c)

flags.address := $(ADDRESS) $(AVX2)
flags.thread := -g1 -fsanitize=thread
flags.native := -O3 $(AVX2)
flags.16-lanes := $(AVX2) -DFJLT_VECTOR_BYTES=64
flags.aarch64 := -O2 -static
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

emulate-kernels: same-bits-native same-bits-16-lanes same-bits-aarch64 same-bits-no-avx

emulate: emulate-kernels $(VENV)/with-test
	$(NO_AVX) $(VENV)/bin/python scripts/main_job.py --isa baseline

sanitize: sanitize-kernels sanitize-bindings

sanitize-kernels: same-bits-address same-bits-thread

# Another build of the core, in an environment that borrows every other package from $(VENV).
# OPT overrides the optimisation of any such build, and WITHOUT leaves out instruction sets.

SITE := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'

define install_variant
	$(VENV)/bin/python -m venv --without-pip $(BUILD)/$(1)
	$(VENV)/bin/python $(SITE) > "$$($(BUILD)/$(1)/bin/python $(SITE))/borrowed.pth"
	$(3) SKBUILD_BUILD_DIR=$(BUILD)/$(1)/core SKBUILD_CMAKE_DEFINE="FJLT_FLAGS=$(2) $(OPT);FJLT_WITHOUT=$(WITHOUT)" \
	    $(BUILD)/$(1)/bin/python $(INSTALL) --no-build-isolation --no-deps --ignore-installed --editable .
endef

SANITIZED_TESTS := tests/base/test_bindings.py tests/engine tests/test_walsh.py tests/test_damaged_files.py \
    tests/neighbors/ivf/test_kernels.py tests/neighbors/store/test_changes.py tests/quantize

# Python is not built with the sanitizer, so its runtime is loaded first, and the C++ library with it,
# for exceptions. Python keeps memory at exit on purpose; leaks are left to sanitize-kernels.
sanitize-bindings: $(VENV)/with-test
	$(call install_variant,sanitized,$(ADDRESS),SKBUILD_CMAKE_BUILD_TYPE=RelWithDebInfo)
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	    ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONMALLOC=malloc OPENBLAS_NUM_THREADS=1 \
	    $(BUILD)/sanitized/bin/python -m pytest --capture=sys -m "not slow and not process" \
	    $(or $(ARGS),$(SANITIZED_TESTS))

include scripts/cross/targets.mk
