VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

# The tests install without bytecode and compile only what they import. Container images often
# forbid keeping it, and TensorFlow then takes several times as long to load in every process.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test all-tests lint sample-data clean

demo: $(VENV)/.installed
	$(BIN)/ionocal refine sample_data/phases.h5 --sky-model sample_data/phases.skymodel -o demo/ --overwrite

check: lint
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

# Side by side, as the linters use only one core.
test: $(VENV)/.installed-for-tests
	$(MAKE) --no-print-directory -j 2 lint all-tests

all-tests: $(VENV)/.installed-for-tests
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

sample-data: $(VENV)/.installed
	$(BIN)/ionocal simulate -o sample_data/night.h5 --preset turbulent --thin 0.5 \
		--calibrators 20 --held-out 10 --slots 12 --wind 90 110 --noise-spread 3 \
		--remove-station-mean --flags 0.02 --jumps 0.01 --dead-stations 1 --seed 1 --overwrite
	$(BIN)/ionocal simulate -o sample_data/phases.h5 --preset turbulent --thin 0.5 --elongation 5 \
		--calibrators 16 --held-out 0 --slots 10 --wind 90 110 --noise-spread 3 --remove-station-mean \
		--freqs 122e6:166e6:8 --bandpass 0.4 --astrometry 0.5 --dead-stations 1 --seed 2 --overwrite
	$(BIN)/python tools/sample_sky_model.py sample_data/phases.h5 > sample_data/phases.skymodel

$(BIN)/python:
	python=$$(sh tools/find-python.sh) && "$$python" -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.installed-for-tests: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile -e '.[test]'
	touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) demo build benchmarks/work *.egg-info
