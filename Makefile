PYTHON ?= python3
VENV ?= .venv
OLDEST := .venv-oldest
CALLERS_PATH := $(PATH)
export PATH := $(abspath $(VENV))/bin:$(PATH)
# Packages are installed without bytecode, so without this each process would parse torch anew.
unexport PYTHONDONTWRITEBYTECODE
# Ninja cannot use the job server of every make.
unexport MAKEFLAGS

BIN := $(VENV)/bin
KEOPS := $(abspath $(VENV))/keops
NATIVE := $(shell find csrc -type f) CMakeLists.txt setup.py pyproject.toml
CXX_SOURCES := $(shell find csrc tests tools examples bench -name '*.[ch]pp' -o -name '*.[ch]' -o -name '*.cu' -o -name '*.cuh')

.PHONY: docs demo example gallery test test-oldest bench bench-quick lint format sanitize arm gpu-check gpu-report gpu-model instruction-counts packages wheel install

demo: install
	$(BIN)/python examples/demo.py

example: install
	$(BIN)/python examples/$(NAME).py

docs: install
	$(BIN)/python tools/api_reference.py

gallery: install
	for name in geodesic_paths class_averages four_corners shapes_in_3d orientation_fields line_completion learned_metric pde_network eps_and_metric parking evacuation counterflow line_tracking retrieval segmentation; do \
	  $(BIN)/python examples/$$name.py || exit; done

# Test processes share the cores, so each takes one thread, and any more sleep rather than spin.
test: install $(KEOPS)
	$(BIN)/cmake --build build/editable --target emulated_module
	PYTHONPATH=$(KEOPS) OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n auto --maxprocesses 4

# The native modules link no torch, so the same build serves both environments.
test-oldest: install $(OLDEST)/.tools
	$(BIN)/cmake --build build/editable --target emulated_module
	PYTHONPATH=$(CURDIR) $(OLDEST)/bin/python tools/gpu_report.py --old-triton --triton 75 86 90
	PYTHONPATH=$(CURDIR) OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(OLDEST)/bin/pytest -q -n auto --maxprocesses 4

# This torch brings the oldest Triton that we declare. Its kernels are compiled and executed too.
$(OLDEST)/.tools: requirements-dev.txt Makefile
	$(PYTHON) -m venv $(OLDEST)
	sed -e '/^torch==/d' -e '/^triton/d' requirements-dev.txt > $(OLDEST)/requirements.txt
	$(OLDEST)/bin/pip install -q --no-compile -r $(OLDEST)/requirements.txt \
	  torch==2.6.0 pillow==10.1.0 ott-jax==0.5.0 jax==0.4.35
	touch $@

BENCH = PYTHONPATH=$(KEOPS) $(BIN)/pytest bench -q --benchmark-quiet

bench: install $(KEOPS) $(VENV)/.bench
	$(BENCH) $(ARGS)

bench-quick: install
	$(BENCH) -m quick $(ARGS)

# GeomLoss needs it. It lies apart, or every program that imports POT would load it and its banner.
$(KEOPS): | $(VENV)/.tools
	$(BIN)/pip install -q --no-deps --target $@ pykeops keopscore

$(VENV)/.bench: $(VENV)/.tools
	$(BIN)/pip install -q ortools || echo "OR-Tools will be skipped"
	PATH=/usr/bin:/bin CMAKE_POLICY_VERSION_MINIMUM=3.5 $(BIN)/pip install -q MultiScaleOT || \
	  echo "MultiScaleOT will be skipped; it needs the system's CMake and Eigen"
	touch $@

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

format: $(VENV)/.tools
	$(BIN)/ruff check --fix-only -q .
	$(BIN)/ruff format -q .
	$(BIN)/clang-format -i $(CXX_SOURCES)

sanitize: $(VENV)/.cmake
	$(BIN)/cmake -S . -B build/sanitize -GNinja -DSE2CUDA_PYTHON=OFF -DSE2CUDA_CUDA=OFF -DSE2CUDA_TESTS=ON -DSE2CUDA_SANITIZE=ON
	$(BIN)/cmake --build build/sanitize
	$(BIN)/ctest --test-dir build/sanitize --output-on-failure -j 2

# It needs Debian's g++-aarch64-linux-gnu and qemu-user. A static program needs no Arm loader.
arm: $(VENV)/.cmake
	$(BIN)/cmake -S . -B build/arm -GNinja -DSE2CUDA_CUDA=OFF -DSE2CUDA_TESTS=ON \
	  -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_EXE_LINKER_FLAGS=-static \
	  -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_CROSSCOMPILING_EMULATOR=qemu-aarch64
	$(BIN)/cmake --build build/arm --target check_cpu
	$(BIN)/ctest --test-dir build/arm --output-on-failure --no-tests=error -R '^cpu$$'

GPU_CHECK = PATH="$(CALLERS_PATH)" PYTHONPATH="$(CURDIR)/tools$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON) -m gpu_check \
  $(if $(DEVICE),--device="$(DEVICE)") $(if $(STAGES),--stages="$(STAGES)") \
  $(if $(LIMIT),--limit="$(LIMIT)") $(if $(RESULTS),--results="$(RESULTS)")
stop_for = $(if $1,$(error $1))

# It takes the Python at hand, and installs nothing.
gpu-check:
	$(call stop_for,$(shell $(GPU_CHECK) --why-not))
	@$(GPU_CHECK)

gpu-report: install
	$(BIN)/python tools/gpu_report.py $(ARGS)

gpu-model: install
	$(BIN)/cmake --build build/editable --target emulated_module
	$(BIN)/python tools/gpu_model.py $(ARGS)

instruction-counts: install
	$(BIN)/cmake --build build/editable --target emulated_module
	$(BIN)/python tools/instruction_counts.py

packages: $(VENV)/.tools
	$(BIN)/python tests/check_packages.py

wheel: $(VENV)/.tools
	rm -rf build/wheel
	$(BIN)/python -m build -q -o build/wheel
	$(BIN)/auditwheel repair -w dist build/wheel/*.whl

install: $(VENV)/.installed

$(VENV)/.installed: $(VENV)/.tools $(NATIVE)
	$(BIN)/pip install --no-build-isolation --no-deps -e .
	touch $@

# These come first, so that native builds can run while the rest installs.
$(VENV)/.cmake: requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c requirements-dev.txt cmake ninja
	touch $@

$(VENV)/.tools: $(VENV)/.cmake
	$(BIN)/pip install -q --no-compile -r requirements-dev.txt
	$(BIN)/pip download -q --no-deps --only-binary :all: --python-version 3.12 -d $(VENV)/peers lietorch==0.8.2
	touch $@
