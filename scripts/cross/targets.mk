# Other compilers and other systems, from x86-64 Debian. docs/development.md describes the targets.

.PHONY: test-clang test-aarch64 cross-macos cross-windows wheel

CROSS := $(abspath $(BUILD))
TOOLS := $(CROSS)/tools

packages.ziglang := "ziglang==0.17.*"
packages.auditwheel := auditwheel patchelf

$(TOOLS)/pyvenv.cfg:
	$(PYTHON) -m venv $(TOOLS)

$(TOOLS)/with-ziglang $(TOOLS)/with-auditwheel: $(TOOLS)/with-%: | $(TOOLS)/pyvenv.cfg
	$(TOOLS)/bin/python $(INSTALL) $(packages.$*)
	@touch $@

# Arguments: a folder, the system, the processor, the compiler, and more definitions.
define cross_build
	cmake -S . -B $(CROSS)/$(1)/core -G Ninja --log-level=WARNING -DCMAKE_BUILD_TYPE=Release \
	    -DCMAKE_SYSTEM_NAME=$(2) -DCMAKE_SYSTEM_PROCESSOR=$(3) -DCMAKE_CXX_COMPILER=$(4) $(5) \
	    -Dnanobind_DIR="$$($(VENV)/bin/python -m nanobind --cmake_dir)" \
	    -DFJLT_FLAGS="-O1 $(OPT)" -DFJLT_WITHOUT=$(WITHOUT)
	cmake --build $(CROSS)/$(1)/core
endef

test-clang: $(VENV)/with-test
	$(call install_variant,clang,,CXX=clang++)
	OPENBLAS_NUM_THREADS=1 $(BUILD)/clang/bin/python -m pytest $(or $(ARGS),--numprocesses=2 --dist=worksteal)

ARM := $(CROSS)/aarch64

$(ARM)/installed: scripts/cross/aarch64-python | $(VENV)/build-tools
	$< $(ARM) $(VENV)/bin/python
	@touch $@

test-aarch64: $(ARM)/installed
	$(call cross_build,aarch64,Linux,aarch64,aarch64-linux-gnu-g++,-DPython_EXECUTABLE=$(ARM)/bin/python \
	    -DPython_INCLUDE_DIR="$$(echo $(ARM)/root/usr/include/python3.*)" -DCMAKE_CXX_FLAGS=-idirafter$(ARM)/root/usr/include)
	rm -rf $(ARM)/site/fjlt
	tar -C src -c --exclude='*.so' --exclude=__pycache__ fjlt | tar -C $(ARM)/site -x
	cmake --install $(ARM)/core --prefix $(ARM)/site
	$(ARM)/bin/python scripts/main_job.py --isa neon
	$(ARM)/bin/python -m pytest -p no:cacheprovider $(or $(ARGS),tests/frozen)

# This Python's headers, with the configuration of the other systems. For Windows, an import library too.
FOREIGN := $(CROSS)/foreign-python
IMPORTS := $(FOREIGN)/python$(shell $(PYTHON) -c 'import sys; print(*sys.version_info[:2], sep="")').lib
FOREIGN_DEFINES := -DPython_EXECUTABLE=$(abspath $(VENV))/bin/python -DPython_INCLUDE_DIR=$(FOREIGN)/include

$(FOREIGN)/include/pyconfig.h: scripts/cross/pyconfig.h | $(VENV)/build-tools
	rm -rf $(FOREIGN) && mkdir -p $(FOREIGN)
	cp -rL "$$($(VENV)/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" $(FOREIGN)/include
	cp $< $@

$(IMPORTS): $(FOREIGN)/include/pyconfig.h
	{ echo EXPORTS; grep -rhoE '\b_?Py\w+' $(FOREIGN)/include | sort -u; } > $(FOREIGN)/python3.def
	x86_64-w64-mingw32-dlltool -d $(FOREIGN)/python3.def -D python3.dll -l $@

MACOS_ARCH ?= aarch64
MACOS := $(CROSS)/macos-$(MACOS_ARCH)
MACOS_DEFINES := -DNB_SUFFIX=.so -DCMAKE_AR=$(MACOS)/ar -DCMAKE_RANLIB=$(MACOS)/ranlib -DCMAKE_LINK_DEPENDS_USE_LINKER=OFF

$(MACOS)/c++: scripts/cross/zig-for-macos | $(TOOLS)/with-ziglang
	mkdir -p $(@D)
	for tool in ar ranlib c++; do cp $< $(@D)/$$tool; done

cross-macos: export ZIG := $(TOOLS)/bin/python -m ziglang
cross-macos: export ZIG_TARGET := $(MACOS_ARCH)-macos.11.0
cross-macos: export ZIG_GLOBAL_CACHE_DIR := $(TOOLS)/cache
cross-macos: $(MACOS)/c++ $(FOREIGN)/include/pyconfig.h
	$(call cross_build,macos-$(MACOS_ARCH),Darwin,$(MACOS_ARCH),$(MACOS)/c++,$(FOREIGN_DEFINES) $(MACOS_DEFINES))

compiler.windows := x86_64-w64-mingw32-g++-posix
flags.windows := -static $(AVX2) -Wa,-muse-unaligned-vector-move
WINE ?= wine

$(BUILD)/checks/windows.digest: $(BUILD)/checks/windows.bin
	cp $< $(<:.bin=.exe)
	WINEPREFIX=$(CROSS)/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=" $(WINE) $(<:.bin=.exe) > $@
	sed -i 's/\r$$//' $@

# CMake asks this Python which libraries it needs, and Windows has no libdl.
$(FOREIGN)/libdl.a: $(FOREIGN)/include/pyconfig.h
	echo '!<arch>' > $@

cross-windows: $(IMPORTS) $(FOREIGN)/libdl.a same-bits-windows
	$(call cross_build,windows,Windows,AMD64,$(compiler.windows),$(FOREIGN_DEFINES) -DNB_SUFFIX=.pyd \
	    -DPython_LIBRARY=$(IMPORTS) -DCMAKE_MODULE_LINKER_FLAGS=-L$(FOREIGN))

# The objects are those of the editable install. auditwheel gives the oldest tag that their symbols allow.
WHEEL_BUILD ?= $(VENV)/core

wheel: $(VENV)/with-test $(TOOLS)/with-auditwheel
	rm -rf $(CROSS)/wheel wheelhouse
	$(VENV)/bin/python -m build --wheel --no-isolation -Cbuild-dir=$(WHEEL_BUILD) --outdir $(CROSS)/wheel
	PATH="$(TOOLS)/bin:$$PATH" auditwheel repair --wheel-dir wheelhouse $(CROSS)/wheel/*.whl
	$(VENV)/bin/python scripts/check_install.py --wheel wheelhouse/*manylinux*.whl
