# Every target installs what it needs into .venv. Pass flags with ARGS: make quick ARGS="--set epochs=10"
PYTHON ?= python3
# Or conda or mamba. Only Safety-Gymnasium needs one, for its old Python.
CONDA ?= micromamba
BIN := .venv/bin
INSTALLED := .venv/installed
DEV := .venv/with-dev
PIP := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt
# pip compiles nothing, so Python must keep what it compiles, or every Ray worker does so again.
unexport PYTHONDONTWRITEBYTECODE
# The folder for `report` and `ui`: by default, the one that changed last.
OUT ?= $(or $(shell ls -td runs/*/study.json 2>/dev/null | head -n 1 | sed 's|/study.json$$||'),results/paper)
# Only an OUT that was typed moves a training run.
TO = $(if $(filter command,$(origin OUT)),--out "$(OUT)")

.PHONY: quick reproduce beyond velocity navigation robust unaided timing-table report ui speed scale prove test test-unit test-slow test-cluster lint docs install publish

velocity: .venv/with-mujoco
quick beyond velocity robust unaided: $(INSTALLED)
	$(BIN)/barrierbench run $@ $(TO) $(ARGS)

reproduce: $(INSTALLED)
	$(BIN)/barrierbench run paper $(TO) $(ARGS)

# Three experiments, each in a folder of its own. GRIDS chooses among them.
GRIDS ?= navigation navigation-defaults circles
navigation: $(INSTALLED)
	for grid in $(GRIDS); do \
		$(BIN)/barrierbench run $$grid $(if $(TO),--out "$(OUT)/$$grid") $(ARGS) || exit; done

# A new folder each time, or it would show the old times instead of measuring.
timing-table: $(INSTALLED)
	$(BIN)/barrierbench run timing $(or $(TO),--out runs/timing-$$(date +%Y%m%d-%H%M%S)) $(ARGS)

report ui: $(INSTALLED)
	$(BIN)/barrierbench $@ "$(OUT)" $(ARGS)

speed: .venv-rejax/installed .venv-rltools/installed .venv-safety/installed .venv/with-speed .venv/with-mujoco
speed scale: $(INSTALLED)
	$(BIN)/python -m perf $@ $(ARGS)

# JAX's libraries ask for other versions than ours.
.venv-rejax/installed:
	$(PYTHON) -m venv .venv-rejax
	.venv-rejax/bin/pip install --quiet rejax==0.1.3 gymnax==0.0.9 jax==0.10.2 flax==0.12.8
	touch $@

# It cannot be loaded beside torch, and builds itself with a C++ compiler.
.venv-rltools/installed:
	$(PYTHON) -m venv .venv-rltools
	.venv-rltools/bin/pip install --quiet 'rltools[mkl]==2.2.1'
	touch $@

.venv-safety/installed:
	$(CONDA) create --yes --quiet --prefix "$(CURDIR)/.venv-safety" -c conda-forge python=3.10 pip
	.venv-safety/bin/python -m pip install --quiet safety-gymnasium==1.0.0 'numpy<2'
	touch $@

prove: .venv/with-prove
	for system in double-integrator fixed-wing car; do $(BIN)/barrierbench prove $$system $(ARGS) || exit; done
	for system in boat_compiled:Boat quadrotor:Quadrotor; do \
		(cd examples && ../$(BIN)/barrierbench prove $$system $(ARGS)) || exit; done

test: $(DEV)
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not slow" $(ARGS)

test-unit: $(DEV)
	$(BIN)/pytest -n 2 --dist loadfile -m "unit and not slow" $(ARGS)

test-slow: $(DEV) .venv-safety/installed
	$(BIN)/pytest -n 2 --dist loadfile -m slow $(ARGS)

test-cluster: $(DEV)
	$(BIN)/pytest -n 2 --dist loadfile tests/cluster $(ARGS)

# mypy and import-linter need the root to have the package's name, which a clone may lack.
lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf .typing && mkdir -p .typing/barrierbench && ln -s ../perf .typing/
	for part in *.py algos analysis bench common compiler envs experiments verification; do \
		ln -s ../../$$part .typing/barrierbench/; done
	cd .typing && ../$(BIN)/mypy --config-file ../pyproject.toml --cache-dir ../.mypy_cache -p barrierbench -p perf
	cd .typing && ../$(BIN)/lint-imports ../pyproject.toml --no-cache --no-logo

# Then open site/index.html.
docs: .venv/with-docs
	$(BIN)/mkdocs build $(ARGS)

# make publish OUT=runs/paper NAME=paper
publish: $(INSTALLED)
	$(BIN)/barrierbench publish "$(OUT)" "results/$(or $(NAME),$(error give NAME))"

install: $(DEV)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("barrierbench needs Python 3.11 or later: set PYTHON" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv. The first time takes a few minutes."
	$(PIP) torch $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX))
	$(PIP) -e .
	touch $@

# One of the extras in pyproject.toml.
.venv/with-%: $(INSTALLED)
	$(PIP) -e '.[$*]'
	touch $@
