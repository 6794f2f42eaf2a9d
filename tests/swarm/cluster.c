#include "tests/swarm/cluster.h"

#include <err.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cache/lender/volume/drain_shared.h"
#include "cache/wire/messages.h"
#include "net/net.h"
#include "tests/sim/direct_call.h"
#include "tests/sim/fibers.h"

#define ROUND_TRIP (50 * MICROSECOND)
#define HANDSHAKE (2 * MILLISECOND)
#define MAINTAIN_EVERY (20 * MILLISECOND)

struct cluster cluster;

/* ---- The network. A node is its own peer 0, and node N is peer N + 1 of the others. ---- */

struct progress {
	uint64_t ready_at;
	int status;
};

static struct rpc_client client_of(const struct node *node)
{
	struct rpc_client client = { .name = node->name };
	memcpy(client.id, node->name, sizeof(client.id));
	return client;
}

static struct node *node_at(struct node *node, unsigned peer_id)
{
	return peer_id ? &cluster.nodes[peer_id - 1] : node;
}

static struct rpc_link describe(void *self, unsigned peer_id)
{
	struct node *node = self, *peer = node_at(node, peer_id);
	struct swarm_link *link = &node->links[peer_id];
	if (!link->up_at || fibers_now() < link->up_at)
		return (struct rpc_link){ .state = LINK_IDLE, .transport = "none" };
	if (!peer->lender)
		return (struct rpc_link){ LINK_DOWN, "none", .session = link->counted };
	if (!link->counted) {
		struct rpc_client client = client_of(node);
		link->counted = true;
		node->links_out += peer != node;
		peer->links_in += peer != node;
		lender_service(peer->lender).presence(peer->lender, &client, true);
	}
	return (struct rpc_link){ LINK_UP, "tcp", .session = 1 };
}

static void open_link(void *self, unsigned peer_id)
{
	struct swarm_link *link = &((struct node *)self)->links[peer_id];
	link->up_at = link->up_at ?: fibers_now() + HANDSHAKE;
}

static void await(void *self, unsigned peer, struct rpc_link seen, uint64_t deadline)
{
	(void)seen;
	uint64_t now = fibers_now(), up_at = ((struct node *)self)->links[peer].up_at;
	fiber_sleep(less(up_at > now ? min_u64(up_at, deadline) : deadline, now));
}

static void watch(void *self, struct event *wakeup)
{
	(void)self, (void)wakeup;
}

static int serve(const struct node *node, const struct node *peer, struct rpc_call *call)
{
	static struct call_buffers buffers;
	struct rpc_client client = client_of(node);
	struct rpc_service service = lender_service(peer->lender);
	return direct_call(&service, &client, call, &buffers);
}

static int start(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)deadline;
	const struct node *peer = node_at(self, call->peer);
	if (describe(self, call->peer).state != LINK_UP)
		return -ENOTCONN;
	struct progress progress = { .ready_at = NEVER };
	if (!peer->frozen) {
		progress.status = serve(self, peer, call);
		/* A byte a nanosecond. */
		progress.ready_at = fibers_now() + ROUND_TRIP + peer->delay +
				    call->request.bulk_bytes +
				    (progress.status ? 0 : call->reply.bulk_bytes);
	}
	memcpy(call->opaque, &progress, sizeof(progress));
	return 0;
}

static int finish(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self;
	struct progress progress;
	memcpy(&progress, call->opaque, sizeof(progress));
	uint64_t until = min_u64(progress.ready_at, deadline);
	if (until > fibers_now())
		fiber_sleep(until - fibers_now());
	return progress.ready_at <= fibers_now() ? progress.status : -ETIMEDOUT;
}

static const struct rpc_ops ops = { .link = describe,
				    .open = open_link,
				    .watch = watch,
				    .await = await,
				    .start = start,
				    .finish = finish };

/* ---- Nodes ---- */

static void *take(size_t count, size_t size)
{
	void *memory = calloc(count, size);
	if (!memory)
		errx(1, "out of memory");
	return memory;
}

static const char **list_names(const struct node *node, unsigned first, unsigned end)
{
	const char **names = take(cluster.count + 1, sizeof(*names));
	for (unsigned i = first; i < end; i++)
		names[&cluster.nodes[i] == node ? 0 : i + 1] = cluster.nodes[i].name;
	return names;
}

void node_list(struct node *node, unsigned first, unsigned end)
{
	const char **names = list_names(node, first, end);
	for (unsigned peer_id = 1; peer_id <= cluster.count && end - first <= NET_EAGER_PEERS + 1;
	     peer_id++)
		if (names[peer_id])
			node->links[peer_id].up_at = fibers_now();
	borrower_set_peers(node->borrower, names, cluster.count + 1);
	free(names);
}

void node_set_secret(struct node *node, const char *secret)
{
	if (borrower_set_secrets(node->borrower, &(struct volume_secret){ secret, strlen(secret) },
				 1))
		errx(1, "cannot set a secret");
}

/* What the daemon's background threads do. */
static void maintain(void *argument)
{
	struct node *node = argument;
	while (!cluster.ending) {
		if (!node->borrower) { /* it is being mounted again */
			fiber_sleep(MAINTAIN_EVERY);
			continue;
		}
		node->maintaining = true;
		borrower_maintain(node->borrower);
		while (borrower_send(node->borrower, 0) <= fibers_now())
			continue;
		node->maintaining = false;
		if (node->lender)
			lender_maintain(node->lender);
		fiber_sleep(MAINTAIN_EVERY);
	}
}

static void mount(struct node *node, unsigned listed)
{
	struct borrower_options options = {
		.fallback = true,
		.encrypt = true,
		.rpc = { &ops, node },
		.has_own_lender = true,
		.name = node->name,
		.volume = "data",
		.memory_bytes = 64 * MIB,
		.counters = &node->counters,
		.now = fibers_now,
		.sleep = fiber_sleep,
		.processors = 8,
		.seed = random_next(&cluster.random) | 1,
	};
	struct error why;
	node->links[0].up_at = fibers_now();
	if (borrower_create(&options, &node->borrower, &why))
		errx(1, "%s", why.text);
	node_set_secret(node, "the cluster's secret");
	node_list(node, 0, listed);
}

void cluster_create(unsigned count, unsigned listed, uint64_t lent_bytes, unsigned kinds)
{
	cluster.nodes = take(count, sizeof(*cluster.nodes));
	cluster.count = count;
	for (unsigned i = 0; i < count; i++) {
		struct node *node = &cluster.nodes[i];
		snprintf(node->name, sizeof(node->name), "node%u", i);
		node->links = take(count + 1, sizeof(*node->links));
		node->lent_bytes = lent_bytes * (1 + i % kinds);
		struct lender_options options = { .limit_bytes = node->lent_bytes,
						  .counters = &node->counters,
						  .now = fibers_now,
						  .seed = random_next(&cluster.random) | 1 };
		struct error why;
		if (lender_create(&options, &node->lender, &why))
			errx(1, "%s", why.text);
	}
	for (unsigned i = 0; i < count; i++) {
		mount(&cluster.nodes[i], listed);
		fiber_start(maintain, &cluster.nodes[i]);
	}
}

static void unmount(struct node *node)
{
	while (node->maintaining)
		fiber_sleep(MILLISECOND);
	struct borrower *borrower = node->borrower;
	node->borrower = NULL;
	borrower_destroy(borrower);
}

void cluster_destroy(void)
{
	cluster.ending = true;
	for (unsigned i = 0; i < cluster.count; i++)
		unmount(&cluster.nodes[i]);
	fiber_sleep(2 * MAINTAIN_EVERY);
	for (unsigned i = 0; i < cluster.count; i++) {
		lender_destroy(cluster.nodes[i].lender ?: cluster.nodes[i].corpse);
		free(cluster.nodes[i].links);
	}
	free(cluster.nodes);
}

void node_kill(struct node *node)
{
	node->corpse = node->lender;
	node->lender = NULL;
}

void node_remount(struct node *node)
{
	unmount(node);
	mount(node, cluster.count);
}

void node_drain(struct node *node)
{
	lender_set_draining(node->lender, true);
	const char **names = list_names(node, 0, cluster.count);
	names[0] = NULL;
	struct drain_shared *handover = drain_shared_create(
		node->lender, (struct rpc){ &ops, node }, names, cluster.count + 1);
	if (!handover)
		errx(1, "out of memory");
	fiber_sleep(HANDSHAKE);
	while (drain_shared_step(handover))
		continue;
	drain_shared_destroy(handover);
	free(names);
}

void node_resume(struct node *node)
{
	lender_set_draining(node->lender, false);
}

static void run_work(void *argument)
{
	struct node *node = argument;
	fiber_sleep(random_next(&cluster.random) % MILLISECOND);
	cluster.work(node);
	cluster.working--;
}

void each_node(unsigned count, void (*work)(struct node *node))
{
	cluster.work = work;
	cluster.working = count;
	for (unsigned i = 0; i < count; i++)
		fiber_start(run_work, &cluster.nodes[i]);
	while (cluster.working)
		fiber_sleep(MILLISECOND);
}
