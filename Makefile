BUILD ?= build
CFLAGS ?= -O2 -g
LIBRARIES := fuse3 libibverbs librdmacm libcrypto libxxhash inih jansson
FLAGS := -std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DFUSE_USE_VERSION=312 -I. -pthread \
	-Wall -Wextra $(shell pkg-config --cflags $(LIBRARIES))
LIBS := -Wl,--as-needed $(shell pkg-config --libs $(LIBRARIES)) -lm
ifdef SANITIZE
FLAGS += -fsanitize=$(SANITIZE) -fno-sanitize-recover=all -fno-omit-frame-pointer
endif

objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(filter-out %/main.c,$(wildcard $1/*.c)))
archives = $(patsubst %,$(BUILD)/obj/%.a,$1)
below_base := base
below_net := net $(below_base)
below_cache := cache $(below_net)
below_fs := fs $(below_cache)
below_node := node $(below_fs)
below_tools := tools $(below_node)
LINK = $(CC) $(FLAGS) $(CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBS)

all: $(BUILD)/lendfs $(BUILD)/lendfsctl

$(BUILD)/lendfs: $(BUILD)/obj/node/main.o $(call archives,$(below_node))
	$(LINK)
$(BUILD)/lendfsctl: $(BUILD)/obj/tools/main.o $(call archives,$(below_tools))
	$(LINK)

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(FLAGS) $(CPPFLAGS) $(CFLAGS) -MMD -MP -c -o $@ $<

.SECONDARY:
.SECONDEXPANSION:
$(BUILD)/obj/%.a: $$(call objects,$$*)
	@rm -f $@
	$(AR) rcs $@ $^

# tests/unit/LAYER_NAME.c links with LAYER and the layers below it.
$(BUILD)/unit/%: $(BUILD)/obj/tests/unit/%.o $$(call archives,$$(below_$$(firstword $$(subst _, ,$$*))))
	@mkdir -p $(@D)
	$(LINK) -lcmocka

clean:
	rm -rf $(BUILD)

.PHONY: all clean
-include $(shell find $(BUILD) -name '*.d' 2>/dev/null)
