#include "common/cluster/peer_list.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/util.h"
#include "net/transport/address.h"

#define LOOKUP_EVERY (5 * SECOND)
/* Nodes that start together enter DNS within moments, so the first lookups are closer. */
#define SECOND_LOOKUP_AFTER (250 * MILLISECOND)
/* Names of single nodes take turns, or a large cluster would flood its name server. */
#define SINGLE_LOOKUPS_APART (2 * SECOND)
#define FIRST_PATIENCE SECOND
enum { LOOKUPS_AT_ONCE = 64 };

struct lookups {
	struct async_task task;
	struct listening listen;
	unsigned count;
	atomic_uint ended;
	struct result {
		unsigned entry;
		struct endpoint address;
		const char *failure;
		struct hosts hosts;
		struct stake stake;
	} at[];
};

struct self local_node_of(const struct settings *settings)
{
	struct self local = { .name_is_guess = settings->name_is_guess,
			      .listen = settings->listen };
	memcpy(local.name, settings->name, sizeof(local.name));
	return local;
}

int listing_init(struct listing *listing, const struct config *config, const struct self *self)
{
	*listing = (struct listing){ .self = *self,
				     .at = calloc(config->peer_count + 1, sizeof(*listing->at)) };
	if (!listing->at)
		return -ENOMEM;
	for (; listing->count < config->peer_count; listing->count++) {
		const struct config_peer *peer = &config->peers[listing->count];
		struct listed *listed = &listing->at[listing->count];
		memcpy(listed->name, peer->name, sizeof(listed->name));
		listed->address = peer->address;
		listed->numeric = host_is_numeric(peer->address.host);
		listed->lookup_at = listed->numeric || self_is_named(self, peer->name) ? NEVER : 0;
	}
	return 0;
}

void listing_free(struct listing *listing)
{
	for (unsigned i = 0; i < listing->count; i++)
		hosts_free(&listing->at[i].hosts);
	free(listing->at);
	*listing = (struct listing){ 0 };
}

static int inherit(struct listed *listed, const struct listed *before)
{
	if (!listed->hosts.total && before->hosts.total) {
		size_t bytes = before->hosts.total * sizeof(*before->hosts.at);
		void *copy = malloc(bytes);
		if (!copy)
			return -ENOMEM;
		listed->hosts = before->hosts;
		listed->hosts.at = memcpy(copy, before->hosts.at, bytes);
		listed->stake = before->stake;
	}
	if (listed->word == WORD_NONE)
		listed->word = before->word;
	listed->word_is_stale = true;
	return 0;
}

int listing_inherit(struct listing *listing, const struct listing *before)
{
	int err = 0;
	for (struct listed *now = listing->at; now < listing->at + listing->count; now++)
		for (unsigned i = 0; !err && !now->numeric && i < before->count; i++)
			if (now->address.port == before->at[i].address.port &&
			    !strcmp(now->address.host, before->at[i].address.host))
				err = inherit(now, &before->at[i]);
	return err;
}

bool self_is_named(const struct self *self, const char *name)
{
	return !self->name_is_guess && !strcmp(self->name, name);
}

bool listed_is_many(const struct listing *listing, const struct listed *listed)
{
	if (listed->hosts.count < 2 || self_is_named(&listing->self, listed->name))
		return false;
	if (listed->stake.size == STAKE_ONE)
		return true;
	if (listed->word != WORD_NONE)
		return listed->word == WORD_MANY;
	/* A link to one node tries no more addresses than this, and all of those may be down. */
	return listed->stake.size == STAKE_NONE && listed->hosts.count > ADDRESSES_MAX;
}

uint64_t listing_due(const struct listing *listing)
{
	uint64_t due = NEVER;
	for (unsigned i = 0; i < listing->count; i++)
		due = min_u64(due, listing->at[i].lookup_at);
	return due;
}

static void run_lookups(struct async_task *task)
{
	struct lookups *lookups = container_of(task, struct lookups, task);
	for (; lookups->ended < lookups->count && !async_task_is_abandoned(task);
	     lookups->ended++) {
		struct result *result = &lookups->at[lookups->ended];
		result->failure = hosts_resolve(result->address.host, &result->hosts);
		result->stake = hosts_stake(&result->hosts, result->address.port, &lookups->listen);
	}
}

static void destroy_lookups(struct async_task *task)
{
	struct lookups *lookups = container_of(task, struct lookups, task);
	for (unsigned i = 0; i < lookups->count; i++)
		hosts_free(&lookups->at[i].hosts);
	free(lookups);
}

struct async_task *listing_start_lookups(struct listing *listing, uint64_t now)
{
	if (listing_due(listing) > now)
		return NULL;
	listing->first_asked = listing->first_asked ?: now;
	struct lookups *lookups =
		calloc(1, sizeof(*lookups) + LOOKUPS_AT_ONCE * sizeof(struct result));
	unsigned count = 0;
	for (unsigned i = 0; i < listing->count && count < LOOKUPS_AT_ONCE; i++) {
		if (listing->at[i].lookup_at > now)
			continue;
		listing->at[i].lookup_at = now + LOOKUP_EVERY; /* should this one never end */
		if (lookups)
			lookups->at[count++] =
				(struct result){ .entry = i, .address = listing->at[i].address };
	}
	if (!lookups)
		return NULL;
	lookups->task.run = run_lookups;
	lookups->task.destroy = destroy_lookups;
	lookups->listen = listing->self.listen;
	lookups->count = count;
	return async_task_start(&lookups->task, "lookup") ? NULL : &lookups->task;
}

static bool take_result(struct listed *listed, struct result *result)
{
	/* A name that stands for one node is for its link to complain of. */
	if (result->failure && !listed->failing && listed->hosts.count > 1)
		log_warning("cannot resolve %s: %s; keeping its last %u addresses",
			    listed->address.host, result->failure, listed->hosts.count);
	listed->failing = result->failure;
	if (result->failure)
		return false;
	bool moved = !hosts_equal(&listed->hosts, &result->hosts);
	bool changed = moved || listed->stake.size != result->stake.size ||
		       listed->stake.at != result->stake.at;
	listed->word_is_stale |= moved;
	hosts_free(&listed->hosts);
	listed->hosts = result->hosts;
	listed->stake = result->stake;
	/* This node's own word, which holds when it drops out of the name, as a stopping pod does.
	 */
	if (listed->stake.size == STAKE_ONE)
		listed->word = WORD_MANY;
	result->hosts = (struct hosts){ 0 };
	return changed;
}

bool listing_end_lookups(struct listing *listing, struct async_task *task, uint64_t now)
{
	struct lookups *lookups = container_of(task, struct lookups, task);
	uint64_t names = 0;
	for (unsigned i = 0; i < listing->count; i++)
		names += !listing->at[i].numeric;

	uint64_t least = clamp_u64(now - listing->first_asked, SECOND_LOOKUP_AFTER, LOOKUP_EVERY);
	bool changed = false;
	for (unsigned i = 0, ended = lookups->ended; i < ended; i++) {
		struct listed *listed = &listing->at[lookups->at[i].entry];
		changed |= take_result(listed, &lookups->at[i]);
		uint64_t interval =
			listed_is_many(listing, listed) ? 0 : (names - 1) * SINGLE_LOOKUPS_APART;
		listed->lookup_at = now + max_u64(interval, least);
	}
	async_task_release(task);
	return changed;
}

void listing_look_up(struct listing *listing)
{
	uint64_t began = clock_now();
	bool in_time = true;
	for (struct async_task *lookups;
	     in_time && (lookups = listing_start_lookups(listing, began));) {
		in_time = async_task_wait(lookups, began + FIRST_PATIENCE);
		listing_end_lookups(listing, lookups, began);
	}
}
