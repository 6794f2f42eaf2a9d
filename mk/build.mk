# How everything is compiled and linked. Sources are found by wildcard.
LIBRARIES := fuse3 libibverbs librdmacm libcrypto libxxhash jansson libmicrohttpd ncursesw
LIBS := -Wl,--as-needed $(shell pkg-config --libs $(LIBRARIES) 2>/dev/null) -lm
FLAGS := -std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DFUSE_USE_VERSION=312 -I. -pthread \
	-Wall -Wextra $(patsubst -I%,-isystem %,$(shell pkg-config --cflags-only-I $(LIBRARIES) 2>/dev/null))
# Optional, and only for x86-64: see crypto/aead.h. IPSEC_MB= builds without it.
IPSEC_MB ?= $(shell $(CC) -E -include intel-ipsec-mb.h -x c /dev/null >/dev/null 2>&1 && echo yes)
ifneq ($(IPSEC_MB),)
FLAGS += -DHAVE_IPSEC_MB
LIBS += -lIPSec_MB
endif
ifdef WERROR
FLAGS += -Werror
endif
ifdef SANITIZE
SANITIZER := -fsanitize=$(SANITIZE) -fno-sanitize-recover=all -fno-omit-frame-pointer
endif

files_in = $(foreach folder,$1,$(wildcard $(addprefix $(folder)/,$2 */$2 */*/$2)))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(filter-out %/main.c,$(call files_in,$1,*.c)))
archives = $(patsubst %,$(BUILD)/obj/%.a,$1)
built = $(patsubst tests/%.c,$(BUILD)/%,$(call files_in,tests/$1,*.c))
below_base := base
below_crypto := crypto $(below_base)
below_net := net $(below_crypto)
below_cache := cache $(below_net)
below_common := common $(below_cache)
below_fs := fs $(below_common)
below_node := node $(below_fs)
below_tools := tools $(below_common)
# The archive of the layer that a name starts with, and those of the layers below it.
layers_of = $(call archives,$(below_$(firstword $(subst /, ,$(subst _, ,$1)))))
LINK = $(CC) $(FLAGS) $(SANITIZER) $(CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBS)

SIMULATORS := $(foreach name,sim swarm replay,$(if $(wildcard tests/$(name)/*.c),$(BUILD)/$(name)))

lab: $(call built,lab) $(BUILD)/programs/load $(BUILD)/programs/crowd
test-programs: all lab $(call built,unit) $(call built,programs) $(SIMULATORS)
fuzz-programs: $(call built,fuzz)

libraries:
	@pkg-config --exists $(LIBRARIES) 2>/dev/null || { \
		echo 'lendfs needs pkg-config and these libraries: $(LIBRARIES).'; \
		echo 'Some are missing. On Debian, `make deps` installs them.'; exit 1; } >&2

$(BUILD)/lendfs: $(BUILD)/obj/node/main.o $(call archives,$(below_node))
	$(LINK)
$(BUILD)/lendfsctl: $(BUILD)/obj/tools/main.o $(call archives,$(below_tools))
	$(LINK)

$(BUILD)/obj/%.o: %.c | libraries
	@mkdir -p $(@D)
	$(CC) $(FLAGS) $(SANITIZER) $(CPPFLAGS) $(CFLAGS) -MMD -MP -c -o $@ $<

# The lab's instruments are never sanitized: they must stay fast, and fit in small caps.
$(BUILD)/lab/% $(BUILD)/programs/load $(BUILD)/programs/crowd: SANITIZER :=
$(BUILD)/obj/tests/programs/load.o: override CFLAGS += -O3
$(BUILD)/obj/tests/lab/lockstat.o: override CFLAGS += -fPIC
$(BUILD)/lab/lockstat: override LDFLAGS += -shared
$(BUILD)/lab/%: $(BUILD)/obj/tests/lab/%.o
	@mkdir -p $(@D)
	$(LINK)
$(BUILD)/programs/load $(BUILD)/programs/crowd: $(BUILD)/programs/%: $(BUILD)/obj/tests/programs/%.o
	@mkdir -p $(@D)
	$(LINK)

# The simulation stands in for these, to fail allocations and to choose who runs next.
$(BUILD)/sim: override LDFLAGS += $(patsubst %,-Xlinker --wrap=%,malloc calloc realloc free \
	aligned_alloc log_line madvise syscall pthread_mutex_lock pthread_mutex_unlock)

.SECONDARY:
.SECONDEXPANSION:
$(BUILD)/obj/%.a: $$(call objects,$$*)
	@mkdir -p $(@D)
	@rm -f $@
	$(AR) qcs $@ $^

$(BUILD)/unit/%: $(BUILD)/obj/tests/unit/%.o $$(call layers_of,$$*)
	@mkdir -p $(@D)
	$(LINK) -lcmocka

$(BUILD)/programs/%: $(BUILD)/obj/tests/programs/%.o $$(or $$(call layers_of,$$*),$(BUILD)/obj/base.a)
	@mkdir -p $(@D)
	$(LINK)

# A target that is named after no layer may use both programs.
$(BUILD)/fuzz/%: $(BUILD)/obj/tests/fuzz/%.o \
		$$(or $$(call layers_of,$$*),$(call archives,tools $(below_node)))
	@mkdir -p $(@D)
	$(LINK) -fsanitize=fuzzer

$(BUILD)/sim $(BUILD)/swarm $(BUILD)/replay: $$(patsubst %.c,$(BUILD)/obj/%.o,$$(wildcard tests/$$(@F)/*.c)) \
		$(call layers_of,cache)
	$(LINK)
$(BUILD)/sim: $(BUILD)/obj/fs/policy/coherence.o $(BUILD)/obj/fs/policy/racy_stamp.o
$(BUILD)/swarm: $(BUILD)/obj/tests/sim/fibers.o

.PHONY: lab test-programs fuzz-programs libraries
-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
