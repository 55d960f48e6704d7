PYTHON ?= python3
BIN := .venv/bin
ENGINE := mmdbatch/solvers/engine
CORE_TESTS := $(addprefix tests/mmdbatch/,feedback kernel planning sampler solvers support test_race.py) tests/released/test_version_1.py
QUICK_TESTS := $(addprefix tests/mmdbatch/,data/test_data.py feedback/test_hook.py kernel stream/test_stream.py test_race.py \
	solvers/test_projections.py \
	$(addprefix planning/test_,harm.py lengths.py sharpness.py without_features.py) \
	$(addprefix sampler/test_,observe.py state.py))
ADAPTER_TESTS := $(addprefix tests/mmdbatch/integrations/,test_adapters.py test_reuse.py)
# Transformers 4.50 itself cannot resume on two CPU processes, or with another batch size,
# and Triton 3.3 needs ROCm's linker to compile for an AMD GPU.
TOO_NEW := (two_processes and transformers) or trainer_resumes_with_another or compiles_for_each_gpu
# Two processes share the tests, with a thread each. Tests of threads ask for more, which must sleep when idle.
PYTEST := -m pytest -q -n 2 --dist worksteal
ONE_THREAD := OMP_WAIT_POLICY=PASSIVE OMP_NUM_THREADS=1

# Other builds of the C waves go into a copy of the checkout, in build/TARGET.
COPY_FOR_TARGET = rm -rf build/$@ && mkdir -p build/$@ && cp -r mmdbatch tests pyproject.toml build/$@ && rm -f build/$@/$(ENGINE)/*.so
WAVE = -shared -fPIC $(ENGINE)/_wave.c -I"$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"
# The flags of setup.py, with warnings as errors.
STRICT := -O3 -fno-math-errno -ffp-contract=fast -DPy_LIMITED_API=0x030B0000 -Wall -Wextra -Werror
TEST_WAVE := CI=true ../../$(BIN)/python -m pytest -q --capture=sys tests/mmdbatch/solvers/test_engine.py \
	-k "C-4 or C-8 or C-16 or test_c_ or widest"

CLANG ?= clang
ARM_CC ?= aarch64-linux-gnu-gcc
CONDA ?= micromamba
NEWEST_PYTHON ?= 3.15
DATA ?= cifar10
OPTIMIZER ?= sgd
PAPER_RATE_adam := lr=0.0001 lr_decay=0.1 lr_decay_every=30

.PHONY: demo paper check-device test test-quick test-sanitized test-compilers test-oldest test-newest lint bench

demo: .venv/.train
	$(BIN)/python -m experiments demo

# The paper's ResNet-18 run. DATA is cifar10 or mnist, OPTIMIZER is sgd, wsgd, wmsgd or adam,
# and ARGS changes keys of the config.
paper: .venv/.train
	$(BIN)/python -m train train/configs/paper-$(DATA).toml optimizer=$(OPTIMIZER) $(PAPER_RATE_$(OPTIMIZER)) $(ARGS)

# For a bug report: the sampler on this machine's GPU against the host. ARGS can name a device.
check-device: .venv/.train
	$(BIN)/python -m experiments device $(ARGS)

test: .venv/.test
	$(ONE_THREAD) $(BIN)/python $(PYTEST)

test-quick: .venv/.test
	$(ONE_THREAD) $(BIN)/python $(PYTEST) $(QUICK_TESTS)

# The tests of the C waves, on a copy that is built with AddressSanitizer. It needs GCC on Linux.
test-sanitized: .venv/.test
	$(COPY_FOR_TARGET)
	$(CC) $(WAVE) -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -o build/$@/$(ENGINE)/_wave.so
	cd build/$@ && PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" $(TEST_WAVE)

# Builds the C waves for Arm and with Clang, with warnings as errors, and tests Clang's build.
# On Debian: apt install clang gcc-aarch64-linux-gnu libc6-dev-arm64-cross
test-compilers: .venv/.test
	$(COPY_FOR_TARGET)
	$(ARM_CC) $(WAVE) $(STRICT) -o build/$@/wave-aarch64.so
	$(CLANG) $(WAVE) $(STRICT) --target=aarch64-linux-gnu -o build/$@/wave-aarch64-clang.so
	$(CLANG) $(WAVE) $(STRICT) -o build/$@/$(ENGINE)/_wave.so
	cd build/$@ && $(TEST_WAVE)

# The core and the adapters at the lowest versions that pyproject.toml allows. It downloads a second torch.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/helpers/oldest_versions.py > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --requirement .venv-oldest/pins.txt hypothesis pytest
	.venv-oldest/bin/python -m pytest -q $(CORE_TESTS) $(ADAPTER_TESTS) -k "not ($(TOO_NEW))"

# The core on the newest Python that both conda-forge and torch offer. It downloads a second torch.
test-newest:
	test -d .venv-newest || $(CONDA) create --yes --quiet --prefix ./.venv-newest --channel conda-forge python=$(NEWEST_PYTHON) pip
	.venv-newest/bin/pip install --quiet --only-binary :all: --editable ".[train]" datasets hypothesis polars pytest pytest-xdist torchdata
	$(ONE_THREAD) .venv-newest/bin/python $(PYTEST) $(CORE_TESTS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/.bench
	$(BIN)/python -m experiments benchmark

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("This is Python %d.%d, but mmdbatch needs Python 3.11 or later. Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.12" % sys.version_info[:2])'
	$(PYTHON) -m venv .venv

# One stamp for each extra. torch and torchvision are resolved together, so that they match.
.venv/.%: pyproject.toml setup.py $(wildcard $(ENGINE)/*.[ch]) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
