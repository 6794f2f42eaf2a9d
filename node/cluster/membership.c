#include "node/cluster/membership.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/util.h"

static int out_of_memory(struct error *why)
{
	return error_set(why, -ENOMEM, "out of memory while listing the peers.");
}

/* Until the network is told of the table, no id has to be kept. */
static int build_afresh(struct membership *membership, struct error *why)
{
	peer_table_free(&membership->table);
	return peer_table_build(&membership->list, &(struct peer_table){ 0 }, &membership->table)
		       ? out_of_memory(why)
		       : 0;
}

int membership_init(struct membership *membership, const struct config *config,
		    const struct settings *settings, struct error *why)
{
	const struct local_node local = local_node_of(settings);
	return peer_list_init(&membership->list, config, &local) ? out_of_memory(why)
								 : build_afresh(membership, why);
}

int membership_start(struct membership *membership, struct rpc rpc, struct error *why)
{
	membership->probe.rpc = rpc;
	peer_list_look_up(&membership->list);
	return build_afresh(membership, why);
}

static void log_changes(const struct peer_table *before, const struct peer_table *after)
{
	char address[VALUE_TEXT_BYTES];
	for (unsigned i = 0; i < max_u64(before->id_count, after->id_count); i++) {
		bool was = peer_table_has_peer(before, i), is = peer_table_has_peer(after, i);
		if (was && !is)
			log_info("peer %s has left: it is no longer listed", before->at[i].name);
		else if (is && !was)
			log_info("peer %s has joined: it is listed at %s", after->at[i].name,
				 host_port_format(&after->at[i].address, address));
		else if (is && strcmp(before->at[i].name, after->at[i].name) != 0)
			log_info("peer %s is now listed as %s", before->at[i].name,
				 after->at[i].name);
	}
	const char *own = after->at[OWN_PEER_ID].name;
	if (strcmp(before->at[OWN_PEER_ID].name, own) != 0)
		log_info("this node is %s%s", *own ? "now listed as " : "no longer listed", own);
	if (after->left_out && !before->left_out)
		log_warning("[peers] stands for more than %d nodes, so %u are left out",
			    RPC_PEERS_MAX, after->left_out);
}

static bool rebuild(struct membership *membership, const struct peer_list *list)
{
	struct peer_table table;
	if (peer_table_build(list, &membership->table, &table))
		return false;
	log_changes(&membership->table, &table);
	peer_table_free(&membership->table);
	membership->table = table;
	membership->outdated = false;
	return true;
}

int membership_replace(struct membership *membership, struct peer_list *list, struct error *why)
{
	if (peer_list_inherit(list, &membership->list) || !rebuild(membership, list))
		return out_of_memory(why);
	membership_stop(membership);
	peer_list_free(&membership->list);
	membership->list = *list;
	*list = (struct peer_list){ 0 };
	return 0;
}

bool membership_tick(struct membership *membership, uint64_t now)
{
	struct peer_list *list = &membership->list;
	if (membership->lookups && membership->lookups->done) {
		if (peer_list_end_lookups(list, membership->lookups, now)) {
			membership->outdated = true;
			address_probe_reset(&membership->probe);
		}
		membership->lookups = NULL;
	}
	if (!membership->outdated)
		membership->outdated =
			address_probe_tick(&membership->probe, list, &membership->table, now);
	bool changed = membership->outdated && rebuild(membership, list);
	if (membership->outdated) {
		membership->due = now + SECOND;
		return false;
	}
	if (!membership->lookups)
		membership->lookups = peer_list_start_lookups(list, now);
	membership->due =
		min_u64(membership->probe.due, membership->lookups ? NEVER : peer_list_due(list));
	return changed;
}

void membership_stop(struct membership *membership)
{
	if (membership->lookups)
		async_task_release(membership->lookups);
	membership->lookups = NULL;
	address_probe_reset(&membership->probe);
}

void membership_destroy(struct membership *membership)
{
	peer_list_free(&membership->list);
	peer_table_free(&membership->table);
}
