# Each target sets up what it needs in .venv. PYTHON must be 3.15 or newer.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
PYTEST = $(RUN) -m pytest -q -n auto --maxprocesses 8 --dist loadfile
RESULTS = bench/results
ON_ACCELERATOR = tests/calls/test_batches.py tests/generator/test_endings.py
ON_XLA = tests/calls/test_batches.py tests/calls/test_claims.py ctoa/_calls
OTHER_RECIPES = newton horizon gradient_descent accelerated nesterov heavy_ball coordinate_descent \
	block_coordinate_descent sign_descent arrow_hurwicz

.PHONY: demo test test-slow test-accelerator test-xla sweep launches gpu lint notebooks docs bench clean

demo: $(VENV)/.has-core
	$(RUN) examples/demo.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

# With SLOW_FLAGS="--every 4", it runs a fixed quarter of them.
test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow $(SLOW_FLAGS)

# Tests that were written for a CPU, with an accelerator's code in its place.
test-accelerator: $(VENV)/.has-test
	CTOA_AS_ACCELERATOR=1 $(PYTEST) $(ON_ACCELERATOR)

# Tests of solves and derivatives, with XLA in place of the native backend.
test-xla: $(VENV)/.has-test
	CTOA_BACKEND=xla $(PYTEST) -m "not slow" $(ON_XLA)

# Every tenth CUTEst problem. Four of the 26 are unbounded.
sweep: $(VENV)/.has-cutest
	rm -f $(RESULTS)/slice.jsonl
	$(RUN) -m bench.sweep ctoa --every 10 --jobs 2 --at-least 22 --out $(RESULTS)/slice.jsonl

# CUDA's packages get environments of their own, as JAX would look for a GPU in every other run.
launches:
	$(MAKE) $(VENV)-launches/.has-cuda-compiler VENV=$(VENV)-launches
	$(VENV)-launches/bin/python -m bench.launches $(LAUNCH_FLAGS)

# With GPU_FLAGS=--cpu, it runs small on the CPU.
gpu: EXTRA = $(if $(filter --cpu,$(GPU_FLAGS)),peers,gpu)
gpu:
	@test $(EXTRA) = peers || nvidia-smi -L 2>/dev/null || \
		{ echo "No NVIDIA GPU was found. \`make gpu GPU_FLAGS=--cpu\` runs small on the CPU."; exit 1; }
	$(MAKE) $(VENV)-gpu/.has-$(EXTRA) VENV=$(VENV)-gpu
	$(VENV)-gpu/bin/python -m bench.gpu $(GPU_FLAGS)

# With NOTEBOOK_FLAGS=--inplace, the new outputs are kept. The kernel listens on no TCP port.
notebooks: NOTEBOOK_FLAGS ?= --output-dir $(VENV)/notebooks
notebooks: $(VENV)/.has-notebooks
	$(VENV)/bin/jupyter-nbconvert --execute --to notebook --ExecutePreprocessor.timeout=900 \
		--KernelManager.transport=ipc --KernelManager.ip="$$(mktemp -d)/kernel" \
		$(NOTEBOOK_FLAGS) notebooks/*.ipynb

docs: $(VENV)/.has-docs
	$(RUN) -m mkdocs build --strict

lint: $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache

bench: export JAX_PLATFORMS = cpu
bench: export OMP_NUM_THREADS = 1
bench: $(VENV)/.has-bench
	$(RUN) -m bench.speed ctoa ipopt fatrop --out $(RESULTS)/speed.jsonl
	$(RUN) -m bench.speed ctoa ipopt fatrop --batch 1 --out $(RESULTS)/speed.jsonl
	$(RUN) -m bench.plot $(RESULTS)/speed.jsonl $(RESULTS)/speed.png
	$(RUN) -m bench.control
	$(RUN) -m bench.stages
	$(RUN) -m bench.layers
	$(RUN) -m bench.first_call
	$(RUN) -m bench.lbfgs
	$(RUN) -m bench.jobs
	$(RUN) -m bench.budgets
	$(RUN) -m bench.models
	$(RUN) -m bench.eager
	$(RUN) -m bench.kinks
	$(RUN) -m bench.cones
	$(RUN) -m bench.roots
	$(RUN) -m bench.claims
	$(RUN) -m bench.programs
	$(RUN) -m bench.scaling
	$(RUN) -m bench.precision
	$(RUN) -m bench.as_accelerator answers
	$(RUN) -m bench.as_accelerator waiting
	$(RUN) -m bench.stress
	$(RUN) -m bench.units
	$(RUN) -m bench.nests
	$(RUN) -m bench.nests --cones
	$(RUN) -m bench.primitives
	$(RUN) -m bench.derivatives
	$(RUN) -m bench.closed_loop
	$(RUN) -m bench.ticks
	$(RUN) -m bench.smoothing
	$(RUN) -m bench.learned_gains
	$(RUN) -m bench.training
	$(RUN) -m bench.training ctoa adam prodigy adam_default schedule_free muon
	$(RUN) -m bench.sweep ctoa ipopt optimistix_bfgs --out $(RESULTS)/cutest.jsonl
	$(RUN) -m bench.sweep ctoa ipopt --seed 1 --out $(RESULTS)/moved.jsonl
	$(RUN) -m bench.sweep sqp lbfgs slsqp optax_lbfgs --out $(RESULTS)/cutest.jsonl
	$(RUN) -m bench.sweep $(OTHER_RECIPES) --every 4 --out $(RESULTS)/cutest.jsonl
	$(RUN) -m bench.speed ctoa ipopt lbfgsb --size 10000
	$(RUN) -m bench.speed ctoa ipopt lbfgsb --size 100000
	$(RUN) -m bench.speed ctoa --size 1000000 --only denoise
	$(RUN) -m bench.large_cutest --out $(RESULTS)/large.jsonl

clean:
	rm -rf $(VENV) $(VENV)-launches $(VENV)-gpu $(RESULTS) site

$(VENV)/.has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable .
	touch $@

# CVXPY requires OSQP, which has no wheel for Python 3.15 and is not used. The extra lists the rest.
$(VENV)/.has-bench: $(VENV)/.has-core
	$(RUN) -m pip install --quiet --editable ".[bench]"
	$(RUN) -m pip install --quiet --no-deps cvxpy
	touch $@

$(VENV)/.has-%: $(VENV)/.has-core
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@
