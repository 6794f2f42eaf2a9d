/* tools/commands.h: the commands of lendfsctl. Each has a row in main.c's table. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/error.h"

struct invocation {
	const char *socket;
	bool json;
	uint64_t watch_ns; /* the time between reports; 0 for a single one */
};

int command_stats(const struct invocation *invocation, struct error *why);
int command_peers(const struct invocation *invocation, struct error *why);
