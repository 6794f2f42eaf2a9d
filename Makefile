# `make` builds the two programs, and installs nothing. `make help` lists the other targets.
BUILD ?= build
CFLAGS ?= -O2 -g
PYTHON ?= /usr/bin/python3

all: $(BUILD)/lendfs $(BUILD)/lendfsctl

include mk/build.mk
include mk/check.mk
include mk/libfuse.mk
include mk/install.mk

help:
	@echo 'make         build $(BUILD)/lendfs and $(BUILD)/lendfsctl'
	@echo 'make deps    install the missing Debian packages (FOR=build for the programs alone)'
	@echo 'make install install in $(PREFIX) (PREFIX, DESTDIR); make uninstall undoes it'
	@echo 'make deb     make a Debian package in $(BUILD); make rpm makes an RPM'
	@echo 'make demo    show the same reads with and without lendfs'
	@echo 'make test    run the tests (TESTS="pytest arguments")'
	@echo 'make bench   measure against the targets (CASES="names"; CASES=--list names them)'
	@echo 'make fuzz    run each fuzz target (FUZZ_SECONDS=$(FUZZ_SECONDS))'
	@echo 'make lint    check the format, the linters and the direction of includes'
	@echo 'make docs    list the counters and metrics in docs/metrics.md'
	@echo 'make format  lay out the C sources'
	@echo 'make clean   remove $(BUILD)'

clean:
	rm -rf $(BUILD)

.PHONY: all help clean
