# Tests, linters, the demo and the benchmarks. Those that install packages build in a second
# make, which sees the libraries that the first did not.
FUZZ_SECONDS ?= 60
# How far the analyzer explores each function. Its own default, 225000, takes six times as long.
TIDY_STATES ?= 25000
FUZZ_BUILD ?= $(BUILD)/fuzzing
AGAIN = $(MAKE) --no-print-directory -s $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))
RUN_PYTHON = LENDFS_BUILD=$(abspath $(BUILD)) PYTHONPATH=tests $(PYTHON)

C_FILES := $(call files_in,$(below_tools) tests,*.[ch])
SCRIPTS = $(shell grep -rlsI '^.!/bin/\(ba\)\?sh' .ci deploy mk tests tools) deploy/completion.bash
TYPED_PYTHON = $(shell find tests -name '*.py' ! -name 'test_*' ! -name conftest.py \
	! -path 'tests/scenarios/*')

deps:
	@mk/deps $(FOR)

test:
	@mk/deps build lab test
	@+$(AGAIN) test-programs
	@$(RUN_PYTHON) -m pytest $(TESTS)

demo:
	@mk/deps build lab
	@echo 'Building...'
	@+$(AGAIN) all lab
	@$(RUN_PYTHON) -m demo

bench:
	@mk/deps build lab bench
	@+$(AGAIN) all lab $(SIMULATORS) $(BUILD)/programs/cache_curve_cost
	@$(RUN_PYTHON) -m bench $(CASES)

fuzz:
	@mk/deps build fuzz
	@+$(AGAIN) BUILD=$(FUZZ_BUILD) CC=clang SANITIZE=fuzzer-no-link,address,undefined fuzz-programs
	@mk/fuzz $(FUZZ_BUILD) $(FUZZ_SECONDS) $(FUZZ_TARGETS)

lint: lint-format lint-includes lint-shell lint-python lint-tidy
lint-format:
	clang-format --dry-run --Werror $(C_FILES)
lint-includes:
	mk/includes
lint-shell:
	shellcheck $(SCRIPTS)
lint-python:
	$(PYTHON) -m flake8
	$(PYTHON) -m mypy --cache-dir $(BUILD)/mypy $(TYPED_PYTHON)
lint-tidy: $(addprefix tidy/,$(filter %.c,$(C_FILES)))
tidy/%: % | libraries
	@clang-tidy --quiet $< -- $(FLAGS) -fno-caret-diagnostics \
		-Xclang -analyzer-config -Xclang max-nodes=$(TIDY_STATES)

format:
	clang-format -i $(C_FILES)

docs: $(BUILD)/lendfsctl
	sed '/^<!-- From here on/q' docs/metrics.md >$(BUILD)/metrics.md
	(echo && $< metrics --describe) >>$(BUILD)/metrics.md
	cp $(BUILD)/metrics.md docs/metrics.md

.PHONY: docs deps test demo bench fuzz format lint lint-format lint-includes lint-shell lint-python \
	lint-tidy
