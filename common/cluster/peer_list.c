#include "common/cluster/peer_list.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/util.h"
#include "net/transport/address.h"

#define LOOKUP_EVERY (5 * SECOND)
/* Nodes that start together enter DNS within moments, so the intervals double from this. */
#define SECOND_LOOKUP_AFTER (250 * MILLISECOND)
/* Names of single nodes may grow too. They take turns, to spare the name server. */
#define SINGLE_LOOKUPS_APART (2 * SECOND)
#define FIRST_TIMEOUT SECOND
enum { LOOKUPS_AT_ONCE = 64 };

struct lookups {
	struct async_task task;
	struct listening listen;
	unsigned count;
	atomic_uint ended;
	struct lookup_result {
		unsigned entry;
		struct host_port address;
		const char *failure;
		struct hosts hosts;
		struct hosts_match match;
	} at[];
};

struct local_node local_node_of(const struct settings *settings)
{
	struct local_node local = { .name_is_guess = settings->name_is_guess,
				    .listen = settings->listen };
	memcpy(local.name, settings->name, sizeof(local.name));
	return local;
}

int peer_list_init(struct peer_list *list, const struct config *config,
		   const struct local_node *local)
{
	*list = (struct peer_list){ .local = *local,
				    .at = calloc(config->peer_count + 1, sizeof(*list->at)) };
	if (!list->at)
		return -ENOMEM;
	for (; list->count < config->peer_count; list->count++) {
		const struct config_peer *peer = &config->peers[list->count];
		struct peer_list_entry *listed = &list->at[list->count];
		memcpy(listed->name, peer->name, sizeof(listed->name));
		listed->address = peer->address;
		listed->numeric = host_is_numeric(peer->address.host);
		listed->lookup_at =
			listed->numeric || local_node_is_named(local, peer->name) ? NEVER : 0;
	}
	return 0;
}

void peer_list_free(struct peer_list *list)
{
	for (unsigned i = 0; i < list->count; i++)
		hosts_free(&list->at[i].hosts);
	free(list->at);
	*list = (struct peer_list){ 0 };
}

static int inherit(struct peer_list_entry *listed, const struct peer_list_entry *before)
{
	if (!listed->hosts.total && before->hosts.total) {
		size_t bytes = before->hosts.total * sizeof(*before->hosts.at);
		void *copy = malloc(bytes);
		if (!copy)
			return -ENOMEM;
		listed->hosts = before->hosts;
		listed->hosts.at = memcpy(copy, before->hosts.at, bytes);
		listed->match = before->match;
	}
	if (listed->nodes == NODES_UNKNOWN)
		listed->nodes = before->nodes;
	listed->needs_probe = true;
	return 0;
}

int peer_list_inherit(struct peer_list *list, const struct peer_list *before)
{
	int err = 0;
	for (struct peer_list_entry *now = list->at; now < list->at + list->count; now++)
		for (unsigned i = 0; !err && !now->numeric && i < before->count; i++)
			if (now->address.port == before->at[i].address.port &&
			    !strcmp(now->address.host, before->at[i].address.host))
				err = inherit(now, &before->at[i]);
	return err;
}

bool local_node_is_named(const struct local_node *local, const char *name)
{
	return !local->name_is_guess && !strcmp(local->name, name);
}

bool peer_list_is_many(const struct peer_list *list, const struct peer_list_entry *listed)
{
	if (listed->hosts.count < 2 || local_node_is_named(&list->local, listed->name))
		return false;
	if (listed->match.kind == MATCH_ONE)
		return true;
	if (listed->nodes != NODES_UNKNOWN)
		return listed->nodes == NODES_MANY;
	/* A link to one node tries no more addresses than this, and all of those may be down. */
	return listed->match.kind == MATCH_NONE && listed->hosts.count > ADDRESSES_MAX;
}

uint64_t peer_list_due(const struct peer_list *list)
{
	uint64_t due = NEVER;
	for (unsigned i = 0; i < list->count; i++)
		due = min_u64(due, list->at[i].lookup_at);
	return due;
}

static void run_lookups(struct async_task *task)
{
	struct lookups *lookups = container_of(task, struct lookups, task);
	for (; lookups->ended < lookups->count && !async_task_is_abandoned(task);
	     lookups->ended++) {
		struct lookup_result *result = &lookups->at[lookups->ended];
		result->failure = hosts_resolve(result->address.host, &result->hosts);
		result->match = hosts_match(&result->hosts, result->address.port, &lookups->listen);
	}
}

static void destroy_lookups(struct async_task *task)
{
	struct lookups *lookups = container_of(task, struct lookups, task);
	for (unsigned i = 0; i < lookups->count; i++)
		hosts_free(&lookups->at[i].hosts);
	free(lookups);
}

struct async_task *peer_list_start_lookups(struct peer_list *list, uint64_t now)
{
	if (peer_list_due(list) > now)
		return NULL;
	list->first_asked = list->first_asked ?: now;
	struct lookups *lookups =
		calloc(1, sizeof(*lookups) + LOOKUPS_AT_ONCE * sizeof(struct lookup_result));
	unsigned count = 0;
	for (unsigned i = 0; i < list->count && count < LOOKUPS_AT_ONCE; i++) {
		if (list->at[i].lookup_at > now)
			continue;
		list->at[i].lookup_at = now + LOOKUP_EVERY; /* should this one never end */
		if (lookups)
			lookups->at[count++] =
				(struct lookup_result){ .entry = i,
							.address = list->at[i].address };
	}
	if (!lookups)
		return NULL;
	lookups->task.run = run_lookups;
	lookups->task.destroy = destroy_lookups;
	lookups->listen = list->local.listen;
	lookups->count = count;
	return async_task_start(&lookups->task, "lookup") ? NULL : &lookups->task;
}

static bool take_result(struct peer_list_entry *listed, struct lookup_result *result)
{
	/* For a name that stands for one node, its link reports the failure. */
	if (result->failure && !listed->failing && listed->hosts.count > 1)
		log_warning("cannot resolve %s: %s; keeping its last %u addresses",
			    listed->address.host, result->failure, listed->hosts.count);
	listed->failing = result->failure;
	if (result->failure)
		return false;
	bool moved = !hosts_equal(&listed->hosts, &result->hosts);
	bool changed = moved || listed->match.kind != result->match.kind ||
		       listed->match.at != result->match.at;
	listed->needs_probe |= moved;
	hosts_free(&listed->hosts);
	listed->hosts = result->hosts;
	listed->match = result->match;
	/* It remains so if this node drops out of the name, as a stopping pod does. */
	if (listed->match.kind == MATCH_ONE)
		listed->nodes = NODES_MANY;
	result->hosts = (struct hosts){ 0 };
	return changed;
}

bool peer_list_end_lookups(struct peer_list *list, struct async_task *task, uint64_t now)
{
	struct lookups *lookups = container_of(task, struct lookups, task);
	uint64_t names = 0;
	for (unsigned i = 0; i < list->count; i++)
		names += !list->at[i].numeric;

	uint64_t least = clamp_u64(now - list->first_asked, SECOND_LOOKUP_AFTER, LOOKUP_EVERY);
	bool changed = false;
	for (unsigned i = 0, ended = lookups->ended; i < ended; i++) {
		struct peer_list_entry *listed = &list->at[lookups->at[i].entry];
		changed |= take_result(listed, &lookups->at[i]);
		uint64_t interval =
			peer_list_is_many(list, listed) ? 0 : (names - 1) * SINGLE_LOOKUPS_APART;
		listed->lookup_at = now + max_u64(interval, least);
	}
	async_task_release(task);
	return changed;
}

void peer_list_look_up(struct peer_list *list)
{
	uint64_t began = clock_now();
	bool in_time = true;
	for (struct async_task *lookups;
	     in_time && (lookups = peer_list_start_lookups(list, began));) {
		in_time = async_task_wait(lookups, began + FIRST_TIMEOUT);
		peer_list_end_lookups(list, lookups, began);
	}
}
