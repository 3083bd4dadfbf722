# Every target sets up what it needs in .venv. To choose the interpreter: make test PYTHON=python3.13

PYTHON ?= $(if $(wildcard .venv/made-*),.venv/bin/python,python3)

# A stamp is written only once its step has succeeded. The first one names the interpreter's version
# and the checkout's place, so the environment is made afresh when either changes.
VENV := .venv/made-$(shell "$(PYTHON)" -c 'import os, platform, zlib; \
	print("%s-%x" % (platform.python_version(), zlib.crc32(ascii(os.getcwd()).encode())))' 2>/dev/null)
PACKAGE := .venv/has-package
DEV := .venv/has-dev
PEERS := .venv/has-peers

# Modules are compiled when first imported, which is quicker than compiling them all at install.
INSTALL := .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-compile
RUN := PATH="$(CURDIR)/.venv/bin:$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1 PYTHONDONTWRITEBYTECODE= env

.PHONY: help demo test lint export outputs lab docs bench studies clean
.NOTPARALLEL:

help:
	@sed -n 's/^\([a-z]*\):.*## \(.*\)/make \1:\2/p' Makefile | awk -F: '{printf "%-14s%s\n", $$1, $$2}'

demo: $(PACKAGE) ## Analyse a simulated experiment and save its figure in output/
	@$(RUN) demoexp demo

test: $(DEV) ## Run pytest and every notebook, the guides against an installed wheel
	@$(RUN) python -m tools.run_tests

lint: $(DEV) ## Check style and types, and that the package and README match the notebooks
	@$(RUN) ruff check .
	@$(RUN) ruff format --check .
	@$(RUN) mypy
	@$(RUN) python -m tools.export --check

export: $(DEV) ## Format and clean the notebooks, then write demoexp/ and README.md from them
	@$(RUN) ruff check --quiet --select I --fix .
	@$(RUN) ruff format --quiet .
	@$(RUN) nbdev_clean
	@$(RUN) python -m tools.export

outputs: export ## Run the notebooks and store their outputs (NBS=nbs/guides for only some)
	@$(RUN) python -m tools.refresh $(NBS)
	@$(RUN) python -m tools.export

lab: $(DEV) ## Open the notebooks in JupyterLab (LAB=--no-browser passes an option)
	@$(RUN) jupyter lab --ServerApp.root_dir=. --LabApp.default_url=/lab/tree/nbs/index.ipynb $(LAB)

# Look for Quarto first: when nbdev finds none, it downloads one and installs it as root.
docs: $(DEV) ## Build the site in _docs/ and check it (needs Quarto)
	@command -v quarto >/dev/null || { \
		echo "The site needs Quarto 1.7 or later. Install it from https://quarto.org, or from conda-forge:"; \
		echo "    micromamba create -y -p ./.quarto-env -c conda-forge quarto"; \
		echo "    micromamba run -p ./.quarto-env make docs"; exit 1; } >&2
	@rm -rf _proc
	@$(RUN) PYTHONPATH="$(CURDIR)" nbdev_docs --n_workers 0
	@$(RUN) pytest --quiet -m site tests/test_docs.py
	@echo "Built the site. To read it, with search: python3 -m http.server -b 127.0.0.1 -d _docs"

bench: $(PEERS) ## Measure the simulator's speed and memory against its peers (ONLY=studies for a part)
	@$(RUN) python -m studies.benchmark $(ONLY)

studies: $(DEV) ## Run the full simulation grids (STUDY=power for only one)
	@$(RUN) python -m studies $(STUDY)

clean: ## Remove the environment and everything built
	rm -rf .venv .quarto-env _docs _proc build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(VENV):
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "demoexp needs Python 3.11 or later, but '$(PYTHON)' is $$("$(PYTHON)" -V 2>&1 | grep '^Python' || echo missing)."; \
		echo "Name another, such as: make $(MAKECMDGOALS) PYTHON=python3.12"; exit 1; } >&2
	@echo "Making a virtual environment in .venv"
	@rm -f .venv/made-* .venv/has-*
	@"$(PYTHON)" -m venv --clear .venv
	@touch $@

$(PACKAGE): $(VENV) settings.ini setup.py
	@echo "Installing demoexp and its dependencies"
	@rm -f $@
	@$(INSTALL) -e .
	@touch $@

$(DEV): $(VENV) settings.ini setup.py requirements-dev.txt
	@echo "Installing demoexp and the development tools"
	@rm -f $@ $(PACKAGE)
	@$(INSTALL) -r requirements-dev.txt
	@touch $(PACKAGE) $@

$(PEERS): $(PACKAGE)
	@echo "Installing the packages that the benchmark compares with"
	@rm -f $@
	@$(INSTALL) xbandits==0.0.1.dev0 'mabwiser>=2.7,<3'
	@touch $@
