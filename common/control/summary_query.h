/* common/control/summary_query.h: asks every peer for its summary at once, and is done in a bounded time
 * whatever they do. It waits, so it needs a thread of its own. */
#pragma once

#include <jansson.h>

#include "cache/wire/message_types.h"
#include "net/net.h"

struct surveyed {
	unsigned place;
	char name[NET_NAME_MAX + 1];
	bool slow; /* as the borrower rates it */
};

struct survey {
	struct rpc rpc;
	struct surveyed *peers;
	unsigned peer_count;
	uint64_t patience;
	atomic_bool abandoned;

	void *self;
	void (*cause)(void *self, unsigned place, char *out,
		      size_t size);		  /* why its link is not up */
	void (*rest)(void *self, unsigned place); /* its link was idle, and is needed no more */
};

/* An array with a row for each peer, for the caller to own; NULL without memory. */
json_t *survey_run(struct survey *survey);

/* The `node`, its `state` and the `cause` of that, and the members of its summary, if any. */
json_t *survey_row(const char *name, const char *state, const char *cause, json_t *summary);
