#include "node/cluster/cluster_stats.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "common/control/summary.h"
#include "common/control/summary_query.h"
#include "node/cluster/inquiry.h"
#include "node/stats.h"

#define SURVEY_PATIENCE (3 * SECOND)

struct cluster {
	char name[NET_NAME_MAX + 1];
	const struct neighbours *neighbours;
	struct rpc_service rest;
	struct inquiry gathering, surveying;

	/* The surveying thread's while that runs. */
	struct survey survey;
	char shown_as[NET_NAME_MAX + 1];
};

static json_t *gather(void *self)
{
	const struct cluster *cluster = self;
	json_t *request = json_pack("{ss ss}", "command", "summary", "node", cluster->name);
	json_t *summaries = neighbours_ask(cluster->neighbours, request);
	json_t *summary = summaries ? summary_merge(summaries) : NULL;
	json_decref(summaries);
	json_decref(request);
	return summary;
}

static json_t *survey_cluster(void *self)
{
	struct cluster *cluster = self;
	json_t *summary = gather(cluster);
	if (!summary)
		return NULL;
	json_t *nodes = survey_run(&cluster->survey), *result = NULL;
	if (!json_array_insert_new(nodes, 0, survey_row(cluster->shown_as, "up", "", summary)))
		result = json_pack("{ss sO}", "node", cluster->shown_as, "nodes", nodes);
	json_decref(nodes);
	json_decref(summary);
	return result;
}

int cluster_create(const char *name, const struct neighbours *neighbours, struct cluster **out,
		   struct error *why)
{
	struct cluster *cluster = calloc(1, sizeof(*cluster));
	if (!cluster)
		return error_set(why, -ENOMEM, "out of memory while starting.");
	snprintf(cluster->name, sizeof(cluster->name), "%s", name);
	cluster->neighbours = neighbours;
	inquiry_init(&cluster->gathering, "gather", gather, cluster);
	inquiry_init(&cluster->surveying, "survey", survey_cluster, cluster);
	*out = cluster;
	return 0;
}

void cluster_destroy(struct cluster *cluster)
{
	if (!cluster)
		return;
	cluster->survey.abandoned = true;
	inquiry_destroy(&cluster->surveying);
	inquiry_destroy(&cluster->gathering);
	free(cluster->survey.peers);
	free(cluster);
}

static int serve_summary(struct cluster *cluster, const struct rpc_message *request,
			 struct rpc_message *reply)
{
	uint64_t ticket;
	if (request->head_bytes < sizeof(ticket))
		return -EBADMSG;
	memcpy(&ticket, request->head, sizeof(ticket));

	json_t *summary = NULL;
	int err = inquiry_result(&cluster->gathering, ticket, &summary);
	if (err == -ESTALE)
		ticket = inquiry_begin(&cluster->gathering);
	if (err == -EIO || !ticket)
		return -EIO;
	memcpy(reply->head, &ticket, sizeof(ticket));
	size_t bytes = summary ? json_dumpb(summary, (char *)reply->head + sizeof(ticket),
					    SUMMARY_BYTES_MAX, JSON_COMPACT)
			       : 0;
	json_decref(summary);
	reply->head_bytes = sizeof(ticket) + bytes;
	return bytes <= SUMMARY_BYTES_MAX ? 0 : -EIO;
}

static int serve(void *self, const struct rpc_client *client, uint16_t type,
		 const struct rpc_message *request, struct rpc_message *reply)
{
	struct cluster *cluster = self;
	if (type == MESSAGE_SUMMARY)
		return serve_summary(cluster, request, reply);
	const struct rpc_service *rest = &cluster->rest;
	return rest->serve ? rest->serve(rest->self, client, type, request, reply) : -EOPNOTSUPP;
}

static void presence(void *self, const struct rpc_client *client, bool connected)
{
	const struct rpc_service *rest = &((struct cluster *)self)->rest;
	if (rest->presence)
		rest->presence(rest->self, client, connected);
}

struct rpc_service cluster_service(struct cluster *cluster, struct rpc_service rest)
{
	cluster->rest = rest;
	return (struct rpc_service){ .serve = serve, .presence = presence, .self = cluster };
}

static void tell_cause(void *net, unsigned place, char *out, size_t size)
{
	net_link_cause(net, place, out, size);
}

static void rest_link(void *net, unsigned place)
{
	net_link_rest(net, place);
}

static bool is_slow(const struct daemon *daemon, unsigned place)
{
	return daemon->borrower &&
	       !strcmp(borrower_peer_report(daemon->borrower, place).state, "slow");
}

static int prepare_survey(const struct daemon *daemon, struct cluster *cluster)
{
	const struct roster *roster = &daemon->members.roster;
	const char *listed_as = roster->at[OWN_PLACE].name;
	snprintf(cluster->shown_as, sizeof(cluster->shown_as), "%s",
		 *listed_as ? listed_as : cluster->name);

	struct survey *survey = &cluster->survey;
	free(survey->peers);
	*survey = (struct survey){
		.rpc = net_visitor_rpc(daemon->net),
		.peers = calloc(roster->places + 1, sizeof(*survey->peers)),
		.patience = SURVEY_PATIENCE,
		.self = daemon->net,
		.cause = tell_cause,
		.rest = rest_link,
	};
	if (!survey->peers)
		return -ENOMEM;
	for (unsigned place = 0; place < roster->places; place++) {
		if (!roster_has_peer(roster, place))
			continue;
		struct surveyed *peer = &survey->peers[survey->peer_count++];
		*peer = (struct surveyed){ .place = place, .slow = is_slow(daemon, place) };
		snprintf(peer->name, sizeof(peer->name), "%s", roster->at[place].name);
	}
	return 0;
}

json_t *cluster_run_survey(void *self, const json_t *request, struct error *why)
{
	const struct daemon *daemon = self;
	struct cluster *cluster = daemon->cluster;
	uint64_t ticket = (uint64_t)json_integer_value(json_object_get(request, "ticket"));
	json_t *result = NULL;
	int err = inquiry_result(&cluster->surveying, ticket, &result);
	if (!err)
		return result;
	if (err == -ESTALE) {
		if (!inquiry_is_running(&cluster->surveying) && prepare_survey(daemon, cluster))
			return NULL;
		ticket = inquiry_begin(&cluster->surveying);
	}
	if (err != -EIO && ticket)
		return json_pack("{sI}", "ticket", (json_int_t)ticket);
	error_write(why, "it could not survey the cluster; check its limits on memory, threads and "
			 "open files, and that its control socket has not been removed");
	return NULL;
}

json_t *cluster_run_summary(void *self, const json_t *request, struct error *why)
{
	const struct daemon *daemon = self;
	const char *node = json_string_value(json_object_get(request, "node"));
	if (!node || strcmp(node, daemon->cluster->name) != 0) {
		error_write(why, "this daemon is of the node %s", daemon->cluster->name);
		return NULL;
	}
	json_t *stats = stats_everything(daemon), *summary = stats ? summary_of(stats) : NULL;
	json_decref(stats);
	return summary;
}
