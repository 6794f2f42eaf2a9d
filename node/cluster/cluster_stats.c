#include "node/cluster/cluster_stats.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "common/control/summary.h"

#define QUERY_TIMEOUT (3 * SECOND)

static void summarise_node(void *self)
{
	struct cluster_stats *stats = self;
	json_t *request = json_pack("{ss ss}", "command", "summary", "node", stats->name);
	json_t *summaries = local_daemons_ask(stats->daemons, request);
	stats->outcome = summaries ? summary_merge(summaries) : NULL;
	json_decref(summaries);
	json_decref(request);
}

static void summarise_cluster(void *self)
{
	struct cluster_stats *stats = self;
	summarise_node(stats);
	json_t *own = stats->outcome, *nodes = own ? summary_query_run(&stats->query) : NULL;
	stats->outcome =
		json_array_insert_new(nodes, 0, summary_query_row(stats->shown_as, "up", "", own))
			? NULL
			: json_pack("{ss sO}", "node", stats->shown_as, "nodes", nodes);
	json_decref(nodes);
	json_decref(own);
}

/* Whether `result` is that of the ticket's task, or of a later one. */
static bool is_ready(struct cluster_stats *stats, uint64_t ticket)
{
	if (stats->task && stats->task->done) {
		async_task_join(&stats->task);
		json_decref(stats->result);
		stats->result = stats->outcome;
		stats->ended++;
	}
	return ticket && ticket <= stats->ended;
}

int cluster_stats_answer(struct cluster_stats *stats, const struct rpc_message *request,
			 struct rpc_message *reply)
{
	uint64_t ticket;
	size_t bytes = 0;
	if (request->head_bytes != sizeof(ticket))
		return -EBADMSG;
	memcpy(&ticket, request->head, sizeof(ticket));
	if (is_ready(stats, ticket)) {
		bytes = json_dumpb(stats->result, (char *)reply->head + sizeof(ticket),
				   SUMMARY_BYTES_MAX, JSON_COMPACT);
		if (!bytes || bytes > SUMMARY_BYTES_MAX)
			return -EIO;
	} else if (stats->task ||
		   !async_task_call(&stats->task, "summary", summarise_node, stats)) {
		ticket = stats->ended + 1;
	} else {
		return -EIO;
	}
	memcpy(reply->head, &ticket, sizeof(ticket));
	reply->head_bytes = sizeof(ticket) + bytes;
	return 0;
}

static void start_query(struct cluster_stats *stats, struct net *net,
			const struct peer_table *table, struct borrower *borrower)
{
	const char *listed_as = table->at[OWN_PEER_ID].name;
	snprintf(stats->shown_as, sizeof(stats->shown_as), "%s",
		 *listed_as ? listed_as : stats->name);
	struct summary_query *query = &stats->query;
	free(query->peers);
	*query = (struct summary_query){ .rpc = net_visitor_rpc(net),
					 .peers = calloc(table->id_count, sizeof(*query->peers)),
					 .timeout = QUERY_TIMEOUT,
					 .net = net,
					 .cause = net_link_cause,
					 .rest = net_link_rest };
	if (!query->peers)
		return;
	for (unsigned id = 0; id < table->id_count; id++) {
		if (!peer_table_has_peer(table, id))
			continue;
		struct summary_peer *peer = &query->peers[query->peer_count++];
		peer->peer_id = id;
		peer->slow = borrower && !strcmp(borrower_peer_report(borrower, id).state, "slow");
		memcpy(peer->name, table->at[id].name, sizeof(peer->name));
	}
	async_task_call(&stats->task, "cluster-stats", summarise_cluster, stats);
}

json_t *cluster_stats_ask(struct cluster_stats *stats, uint64_t ticket, struct net *net,
			  const struct peer_table *table, struct borrower *borrower,
			  struct error *why)
{
	error_write(why, "it could not survey the cluster; check its limits on memory, threads and "
			 "open files, and that its control socket has not been removed");
	if (is_ready(stats, ticket))
		return json_incref(stats->result);
	if (!stats->task)
		start_query(stats, net, table, borrower);
	return stats->task ? json_pack("{sI}", "ticket", (json_int_t)stats->ended + 1) : NULL;
}

void cluster_stats_destroy(struct cluster_stats *stats)
{
	event_signal(&stats->query.cancelled);
	if (stats->task) {
		async_task_join(&stats->task);
		json_decref(stats->outcome);
	}
	json_decref(stats->result);
	free(stats->query.peers);
}
