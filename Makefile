PYTHON ?= python3
BIN := .venv/bin

.PHONY: run quick test lint bench docs

# Train DIEM at 16-QAM, 128x10, and evaluate it. A second call finds the results in place.
run: .venv/required
	$(BIN)/python train.py +experiment=16qam_128x10 output_dir=outputs/quickstart/train
	$(BIN)/python evaluate.py +experiment=16qam_128x10 output_dir=outputs/quickstart/evaluate \
		checkpoint=outputs/quickstart/train/model.safetensors

# The layers' order, the paper's equations, the link and the examples in the docstrings.
QUICK := tests/test_package.py tests/test_manual.py tests/paper/test_theory.py \
	tests/ops/test_gaussian.py tests/link/test_link.py omod_torch --ignore omod_torch/training

quick: .venv/installed
	$(BIN)/python -m pytest -q $(QUICK)

test: .venv/installed
	$(BIN)/python -m pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed $(if $(AGAINST),--against $(AGAINST))
	$(BIN)/python -m benchmarks.speed --device cuda $(if $(AGAINST),--against $(AGAINST))
	$(BIN)/python -m benchmarks.limits
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.launches

# The manual, as a site in site/.
docs: .venv/installed
	$(BIN)/mkdocs build --strict

# The package and what it requires, at the pinned versions.
.venv/required: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info[:2] < (3, 14) else "Python 3.11 to 3.13 is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c requirements.txt setuptools
	$(BIN)/python -m pip install --quiet -c requirements.txt --no-build-isolation --editable .
	touch $@

# Every extra as well, and the tools for tests, lint and the manual. Triton has no pin, because
# torch's CUDA builds bring their own.
.venv/installed: .venv/required
	$(BIN)/python -m pip install --quiet -r requirements.txt
	$(BIN)/python -m pip install --quiet 'triton>=3.6,<3.10; sys_platform == "linux"'
	touch $@
