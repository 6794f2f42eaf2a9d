#include "base/counters.h"

#define COUNTER_INFO(group, name, unit, help) { #group, #name, unit, help },
const struct counter_info counter_info[COUNTER_COUNT] = { COUNTERS(COUNTER_INFO) };
