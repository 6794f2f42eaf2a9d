/* Connects to each node of the config as a daemon would, and asks its release and its speed. */
#include <ctype.h>
#include <stdlib.h>
#include <sys/resource.h>

#include "base/clock.h"
#include "cache/wire/messages.h"
#include "common/cluster/peer_table.h"
#include "common/control/summary_query.h"
#include "common/system/process.h"
#include "common/system/version.h"
#include "tools/cli/format.h"
#include "tools/doctor/doctor.h"

#define CONNECT_TIMEOUT (6 * SECOND)
#define QUERY_TIMEOUT (2 * SECOND)
#define CAUSE_INTERVAL (10 * MILLISECOND)
#define PROBE_TIMEOUT SECOND
#define PROBING_TIME (100 * MILLISECOND) /* for each peer, after its first few */
#define NO_USE_ABOVE (2 * MILLISECOND)	 /* where that is also slower than the store */
#define OUT_OF_MEMORY "out of memory.\nFree some, and run doctor again."
enum { PROBES_MIN = 3, PROBES_MAX = 32, CAUSE_BYTES = 512 };

struct peer_check {
	struct doctor *doctor;
	struct net *net;
	struct counters counters;
	struct peer_table table;
	struct net_peer peers[RPC_PEER_IDS_MAX];
	struct summary_peer queried[RPC_PEER_IDS_MAX];
	unsigned count;
	unsigned up, lending;
};

static int start_net(struct peer_check *check, struct error *why)
{
	const struct settings *settings = &check->doctor->settings;
	char name[NET_NAME_MAX + 1];
	snprintf(name, sizeof(name), "%.50s.doctor",
		 *settings->name ? settings->name : "localhost");
	struct net_options options = {
		.name = name,
		.listen = { settings->listen.mode == LISTEN_AT ? settings->listen.at.host : NULL,
			    0 },
		.transport = settings->transport,
		.peers = check->peers,
		.peer_count = check->count,
		.counters = &check->counters,
	};
	int err = net_create(&options, &check->net, why);
	if (!err && secrets_give(&check->doctor->secrets, check->net))
		return error_set(why, -ENOMEM, OUT_OF_MEMORY);
	return err;
}

/* Until each link is up or has failed once, which changes the cause that it starts with. */
static int connect_all(struct peer_check *check, struct error *why)
{
	struct rpc rpc = net_rpc(check->net);
	char untried[CAUSE_BYTES], cause[CAUSE_BYTES];
	for (unsigned i = 0; i < check->count; i++)
		rpc.ops->open(rpc.self, i);
	net_link_cause(check->net, 0, untried, sizeof(untried));
	struct event changed = { 0 };
	rpc.ops->watch(rpc.self, &changed);
	int err = net_start(check->net, NULL, why);
	uint64_t deadline = clock_now() + CONNECT_TIMEOUT;
	for (unsigned i = 0; !err && i < check->count && clock_now() < deadline;) {
		net_link_cause(check->net, i, cause, sizeof(cause));
		if (rpc.ops->link(rpc.self, i).state == LINK_UP ||
		    (*cause && strcmp(cause, untried) != 0))
			i++;
		else /* a link that fails and stays down signals nothing */
			event_wait(&changed, clock_now() + CAUSE_INTERVAL);
	}
	rpc.ops->watch(rpc.self, NULL);
	return err;
}

/* The best of several, since a busy moment here says nothing about the network; NEVER for none. */
static uint64_t time_round_trip(struct rpc rpc, unsigned peer_id)
{
	uint64_t best = NEVER, until = clock_now() + PROBING_TIME;
	for (unsigned i = 0; i < PROBES_MAX && (i < PROBES_MIN || clock_now() < until); i++) {
		uint8_t filler[PAGE_BYTES];
		struct rpc_call call = { .peer = peer_id,
					 .lane = RPC_LANE_READS,
					 .type = MESSAGE_PROBE,
					 .reply = { .bulk = filler,
						    .bulk_bytes = sizeof(filler) } };
		uint64_t began = clock_now(), deadline = began + PROBE_TIMEOUT;
		if (rpc.ops->start(rpc.self, &call, deadline) ||
		    rpc.ops->finish(rpc.self, &call, deadline))
			break;
		best = min_u64(best, clock_now() - began);
	}
	return best;
}

/* A link's cause ends in its fix, after a semicolon. */
static json_t *report_down(struct peer_check *check, unsigned peer_id, bool refused)
{
	char cause[CAUSE_BYTES];
	net_link_cause(check->net, peer_id, cause, sizeof(cause));
	struct doctor *doctor = check->doctor;
	const char *name = check->peers[peer_id].name;
	if (name == check->table.at[OWN_PEER_ID].name && strstr(cause, "nothing listens"))
		return finding(doctor, "peer", WARNING,
			       "%s is this node, and lends nothing as lendfs is not listening.\n"
			       "Start lendfs DIR, or lendfs --lend-only.",
			       name);
	char *fix = strstr(cause, "; ");
	if (fix) {
		*fix = '\0';
		fix += 2;
		*fix = (char)toupper((unsigned char)*fix);
	}
	return finding(doctor, "peer", FAULT, "%s %s: %s.\n%s.", name,
		       refused ? "refuses this node" : "cannot be reached",
		       strstr(cause, ": ") ? cause : "it does not answer",
		       fix ?: "Check that lendfs runs there and is not stopped, and the network");
}

static json_t *report_up(struct peer_check *check, unsigned peer_id, const char *transport,
			 const char *version, uint64_t trip)
{
	struct doctor *doctor = check->doctor;
	const char *name = check->peers[peer_id].name;
	struct figure took = format_latency((double)trip / MICROSECOND);
	if (trip == NEVER)
		return finding(doctor, "peer", FAULT,
			       "%s accepts a connection but no request.\n"
			       "Look at its log, and for packet loss or a wrong MTU on the way.",
			       name);
	if (doctor->store_ns && trip > doctor->store_ns)
		return finding(doctor, "peer", trip > NO_USE_ABOVE ? FAULT : WARNING,
			       "%s is slower than the backing store: %s over %s, against %s.\n"
			       "Check its load and the network. lendfs helps only where peers beat "
			       "the store.",
			       name, took.text, transport,
			       format_latency((double)doctor->store_ns / MICROSECOND).text);
	if (!doctor->store_ns && trip > NO_USE_ABOVE)
		return finding(doctor, "peer", WARNING,
			       "%s is slow: a round trip over %s takes %s.\nCheck its load and the "
			       "network; doctor DIR compares it with DIR's backing store.",
			       name, transport, took.text);
	if (doctor->rdma_active && !strcmp(transport, "tcp"))
		return finding(doctor, "peer", WARNING,
			       "%s is reached by TCP, in %s, though this node has RDMA.\n"
			       "Give both nodes the addresses of their RDMA interfaces in [peers].",
			       name, took.text);
	if (strcmp(version, LENDFS_VERSION) != 0)
		return finding(doctor, "peer", WARNING,
			       "%s answers in %s, but runs %s where this node has " LENDFS_VERSION
			       ".\nUpgrade the older.",
			       name, took.text, version);
	return finding(doctor, "peer", FINE, "%s runs %s and answers in %s over %s", name, version,
		       took.text, transport);
}

static void report_peer(struct peer_check *check, unsigned peer_id, const json_t *row)
{
	struct rpc rpc = net_rpc(check->net);
	struct rpc_link link = rpc.ops->link(rpc.self, peer_id);
	json_t *found;
	if (link.state == LINK_UP) {
		const char *version = field_string(row, "version") ?: "an unknown release";
		const json_t *limit =
			json_object_get(json_object_get(row, "lender"), "limit_bytes");
		uint64_t trip = time_round_trip(rpc, peer_id);
		check->up++;
		check->lending += !limit || json_number_value(limit) > 0;
		found = report_up(check, peer_id, link.transport, version, trip);
		json_object_set_new(found, "version", json_string(version));
		json_object_set_new(found, "transport", json_string(link.transport));
		if (trip != NEVER)
			json_object_set_new(found, "latency_us",
					    json_real((double)trip / MICROSECOND));
	} else {
		found = report_down(check, peer_id, link.state == LINK_REFUSED);
	}
	json_object_set_new(found, "peer", json_string(check->peers[peer_id].name));
}

static void report_peers(struct peer_check *check)
{
	struct summary_query query = { .rpc = net_rpc(check->net),
				       .peers = check->queried,
				       .peer_count = check->count,
				       .timeout = QUERY_TIMEOUT,
				       .net = check->net,
				       .cause = net_link_cause,
				       .rest = net_link_rest };
	json_t *rows = summary_query_run(&query);
	for (unsigned i = 0; i < check->count; i++)
		report_peer(check, i, json_array_get(rows, i));
	json_decref(rows);
	if (check->up == check->count && !check->lending)
		finding(check->doctor, "peer", WARNING,
			"no node lends any RAM, so there is no pool.\n"
			"Set lend above 0 on those that have some to spare.");
}

/* DNS cannot tell several nodes from one with several addresses, but a daemon has asked them. */
static void learn_from_daemon(const json_t *stats, struct peer_list *list)
{
	size_t i;
	const json_t *peer;
	json_array_foreach (json_object_get(stats, "peers"), i, peer) {
		const char *name = field_text(peer, "name");
		size_t length = strcspn(name, "@");
		for (unsigned entry = 0; name[length] && entry < list->count; entry++)
			if (!strncmp(list->at[entry].name, name, length) &&
			    !list->at[entry].name[length])
				list->at[entry].nodes = NODES_MANY;
	}
}

/* As the daemon would, so that a DNS name of many nodes stands for each of them. */
static int list_peers(struct peer_check *check, struct error *why)
{
	const struct local_node local = local_node_of(&check->doctor->settings);
	struct peer_list list;
	int err = peer_list_init(&list, &check->doctor->config, &local);
	if (!err) {
		peer_list_look_up(&list);
		learn_from_daemon(check->doctor->meant, &list);
		err = peer_table_build(&list, &(struct peer_table){ 0 }, &check->table);
	}
	peer_list_free(&list);
	for (unsigned peer_id = 0; !err && peer_id < check->table.id_count; peer_id++) {
		const struct peer_table_row *row = &check->table.at[peer_id];
		if (!row->name[0])
			continue;
		check->queried[check->count].peer_id = check->count;
		check->peers[check->count++] =
			(struct net_peer){ row->name, { row->address.host, row->address.port } };
	}
	return err ? error_set(why, err, OUT_OF_MEMORY) : 0;
}

void check_peers(struct doctor *doctor)
{
	if (!doctor->config.peer_count)
		return;
	if (!doctor->secret_sound) {
		finding(doctor, "peer", NOTE,
			"the peers were not tried.\nPut the secret right, and run doctor again.");
		return;
	}
	process_raise_limit(RLIMIT_NOFILE);
	struct peer_check *check = calloc(1, sizeof(*check));
	if (!check) {
		finding(doctor, "peer", FAULT, OUT_OF_MEMORY);
		return;
	}
	struct error why;
	check->doctor = doctor;
	if (list_peers(check, &why) || start_net(check, &why) || connect_all(check, &why))
		finding(doctor, "peer", FAULT, "%s", why.text);
	else
		report_peers(check);
	net_destroy(check->net);
	peer_table_free(&check->table);
	free(check);
}
