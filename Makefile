PYTHON ?= python3
BIN := .venv/bin
CORE_TESTS := $(addprefix tests/mmdbatch/,kernel planning sampler solvers support) tests/released/test_version_1.py
ADAPTER_TESTS := $(addprefix tests/mmdbatch/integrations/,test_adapters.py test_reuse.py)
# Transformers 4.50 itself cannot resume on two CPU processes, or with another batch size.
TOO_NEW := (two_processes and transformers) or trainer_resumes_with_another

DATA ?= cifar10
OPTIMIZER ?= sgd
PAPER_RATE_adam := lr=0.0001 lr_decay=0.1 lr_decay_every=30

.PHONY: demo paper test test-oldest lint bench

demo: .venv/.train
	$(BIN)/python -m experiments demo

# The paper's ResNet-18 run. DATA is cifar10 or mnist, OPTIMIZER is sgd, wsgd, wmsgd or adam,
# and ARGS changes keys of the config.
paper: .venv/.train
	$(BIN)/python -m train train/configs/paper-$(DATA).toml optimizer=$(OPTIMIZER) $(PAPER_RATE_$(OPTIMIZER)) $(ARGS)

# Two processes share the tests. Their idle threads must sleep, or they would spin on each other's cores.
test: .venv/.test
	OMP_WAIT_POLICY=PASSIVE OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

# The core and the adapters at the lowest versions that pyproject.toml allows. It downloads a second torch.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest_versions.py > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --requirement .venv-oldest/pins.txt hypothesis pytest
	.venv-oldest/bin/python -m pytest -q $(CORE_TESTS) $(ADAPTER_TESTS) -k "not ($(TOO_NEW))"

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/.bench
	$(BIN)/python -m experiments benchmark

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# One stamp for each extra. torch and torchvision are resolved together, so that they match.
.venv/.%: pyproject.toml setup.py $(wildcard mmdbatch/solvers/*.[ch]) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
