# The tests against other releases of libfuse than the system's. Only fs/ and the lab include its
# headers, so the other objects are taken from the ordinary build.
LIBFUSE ?= 3.10 3.18
LIBFUSE_QUICK_TESTS := tests/scenarios/fs/test_mounting.py tests/scenarios/fs/test_libfuse.py -m 'not guest'

# $(call with_libfuse,VERSION,TARGETS,TESTS)
define with_libfuse
@mk/libfuse $1 $(BUILD)/libfuse-$1/prefix
@cd $(BUILD) && find obj -name '*.[oa]' ! -path '*/fs[/._]*' ! -path '*/lab/*' \
	-exec cp -pu --parents -t libfuse-$1 {} +
@+PKG_CONFIG_PATH=$(abspath $(BUILD))/libfuse-$1/prefix/lib/pkgconfig $(AGAIN) $2 \
	BUILD=$(BUILD)/libfuse-$1 \
	LDFLAGS='$(LDFLAGS) -Wl,-rpath,$(abspath $(BUILD))/libfuse-$1/prefix/lib'
@LENDFS_LIBFUSE=$1 LENDFS_BUILD=$(abspath $(BUILD))/libfuse-$1 PYTHONPATH=tests $(PYTHON) -m pytest $3
endef

test-libfuse: $(addprefix test-libfuse/,$(LIBFUSE))
test-libfuse/%: test-programs
	$(call with_libfuse,$*,test-programs,$(TESTS))

try-libfuse: $(addprefix try-libfuse/,$(LIBFUSE))
try-libfuse/%: all lab
	$(call with_libfuse,$*,all lab,$(LIBFUSE_QUICK_TESTS))

.PHONY: test-libfuse try-libfuse
