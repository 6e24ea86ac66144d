# Every target sets up what it needs in a virtual environment of its own. Needs Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-bounds test-slow generate lint bench paper clean

demo: $(VENV)/.base
	$(BIN)/spectral-instanton run runs/burgers
	@echo "The density of the Burgers gradient is in runs/burgers/pdf.png"

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2

# The numerical tests once more, with every index of the compiled code checked.
NUMERICAL = dynamics/test_equations spectral/test_spectral prefactor/test_prefactor sampling/test_sampling \
    scenarios/test_fluids text/test_text spectral/test_wall_operators
test-bounds: $(VENV)/.test
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -n 2 $(NUMERICAL:%=tests/%.py)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -m slow

# Random problems with known answers. FIRST picks fresh seeds, and RECORD names a file from which a run resumes.
FIRST ?= 0
COUNT ?= 2000
generate: $(VENV)/.test
	PYTHONPATH=tests $(BIN)/python -m generator --first $(FIRST) --count $(COUNT) $(if $(RECORD),--record $(RECORD))

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

paper: $(VENV)/.base
	set -e; for name in two-mode-pdfs two-mode-filtered two-mode-riccati two-mode-prefactors burgers; do \
	    $(BIN)/spectral-instanton run runs/paper/$$name; $(BIN)/python runs/paper/$$name/figure.py; \
	done

clean:
	rm -rf $(VENV) .pytest_cache .mypy_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
