/* common/cluster/peer_list.h: the entries of [peers], with what DNS and the peers have said of
 * each. Ownership: a listing starts as zeros. Threads: one at a time. */
#pragma once

#include "base/async_task.h"
#include "common/cluster/hosts.h"
#include "common/config/config.h"

/* What this node goes by, to find itself in a listing. */
struct self {
	char name[NET_NAME_MAX + 1];
	bool name_is_guess; /* as in struct settings */
	struct listening listen;
};

struct self local_node_of(const struct settings *settings);

struct listed {
	char name[NET_NAME_MAX + 1];
	struct endpoint address;
	bool numeric;

	/* From the last lookup that succeeded. */
	struct hosts hosts;
	struct stake stake;

	/* Whether those addresses are all one node's, by the word of a node at one of them. */
	enum { WORD_NONE, WORD_ONE, WORD_MANY } word;
	bool word_is_stale;

	bool failing;
	uint64_t lookup_at;
};

struct listing {
	struct self self;
	struct listed *at;
	unsigned count;
	uint64_t first_asked; /* when its lookups began */
};

int listing_init(struct listing *listing, const struct config *config, const struct self *self);
void listing_free(struct listing *listing);

/* Copies what `before` knew of the entries that are unchanged. */
int listing_inherit(struct listing *listing, const struct listing *before);

/* Whether a node that goes by `self` is known by this name for certain. */
bool self_is_named(const struct self *self, const char *name);

/* Whether the entry stands for a node at each of its addresses, rather than for one node. */
bool listed_is_many(const struct listing *listing, const struct listed *listed);

/* When the next lookup is due; NEVER if every entry is numeric. */
uint64_t listing_due(const struct listing *listing);

/* Starts the lookups that are due. NULL if there are none, or they have been put off. */
struct async_task *listing_start_lookups(struct listing *listing, uint64_t now);

/* Takes in those that have ended, and releases the task. True if anything has changed. */
bool listing_end_lookups(struct listing *listing, struct async_task *lookups, uint64_t now);

/* Both of those, with a short wait between them. */
void listing_look_up(struct listing *listing);
