/* tests/unit/net/rig.h: nodes in one process, for the transport suite.
 *
 * The suite runs on TCP over loopback. With LENDFS_TEST_RDMA="ADDRESS,ADDRESS", two local addresses
 * that RDMA reaches, it runs on verbs instead; tests/scenarios/net/test_rdma.py does that. */
#pragma once

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/util.h"
#include "net/protocol/handshake.h"

#define TIMEOUT (60 * SECOND)
#define SECRET "the secret of this cluster"

#define eventually(condition) \
	for (uint64_t limit_ = clock_now() + TIMEOUT; !(condition); usleep(1000)) \
		if (clock_now() > limit_) \
	fail_msg("never true: %s", #condition)

enum {
	ECHO = 1,
	PATTERN,
	STALL,
	FAIL,
	WHO,
	WINDOW,
	SIGNED_PATTERN,
	STALLED_PATTERN,
	STOCK,
	PATTERN_IN_PARTS, /* which are spoiled once they are released */
	HANG_UP,
	UNKNOWN
};

struct test_data {
	uint64_t seed, bytes;
};

struct test_node {
	const char *name, *host, *secret;
	enum net_transport transport;
	uint16_t port;
	int reservation;
	bool deaf; /* it does not listen */

	struct net *net;
	struct rpc rpc;
	struct counters counters;
	atomic_int served, connections, stalls;
	atomic_bool stalled; /* while set, a STALL request freezes its lane */

	pthread_mutex_t lock;
	void *memory; /* what WINDOW exposes, and STOCK sends */
	size_t memory_bytes;
	atomic_int borrowed; /* replies to PATTERN_IN_PARTS that are yet to be released */
	struct rpc_window *window;
	const struct rpc_exposer *exposer;
};

static inline bool on_rdma(void)
{
	return getenv("LENDFS_TEST_RDMA") != NULL;
}

static inline const struct transport *transport_under_test(void)
{
	return on_rdma() ? &rdma_transport : &tcp_transport;
}

static inline const char *host(unsigned side)
{
	static char hosts[2][64];
	const char *both = getenv("LENDFS_TEST_RDMA");
	if (!both)
		return "127.0.0.1";
	if (!hosts[1][0])
		assert_true(sscanf(both, "%63[^,],%63s", hosts[0], hosts[1]) == 2 &&
			    rdma_available());
	return hosts[side];
}

static inline void pattern_fill(void *out, struct test_data pattern)
{
	for (size_t at = 0; at < pattern.bytes; at += sizeof(uint64_t)) {
		uint64_t word = random_next(&pattern.seed);
		memcpy((char *)out + at, &word, min_u64(sizeof(word), pattern.bytes - at));
	}
}

static inline bool pattern_matches(const void *bytes, struct test_data pattern)
{
	for (size_t at = 0; at < pattern.bytes; at += sizeof(uint64_t)) {
		uint64_t word = random_next(&pattern.seed);
		if (memcmp((const char *)bytes + at, &word,
			   min_u64(sizeof(word), pattern.bytes - at)) != 0)
			return false;
	}
	return true;
}

static inline int serve_window(struct test_node *node, const struct rpc_client *client,
			       struct rpc_message *reply)
{
	if (!client->exposer)
		return -EOPNOTSUPP;
	pthread_mutex_lock(&node->lock);
	node->exposer = client->exposer;
	int err = client->exposer->expose(client, node->memory, node->memory_bytes, &node->window,
					  reply->head);
	pthread_mutex_unlock(&node->lock);
	reply->head_bytes = sizeof(struct rpc_remote);
	return err;
}

static inline int serve(void *self, const struct rpc_client *client, uint16_t type,
			const struct rpc_message *request, struct rpc_message *reply)
{
	struct test_node *node = self;
	node->served++;
	if (type == STALL || type == STALLED_PATTERN)
		for (node->stalls++; node->stalled;)
			usleep(1000);
	switch (type) {
	case STALL:
	case ECHO:
		memcpy(reply->head, request->head, reply->head_bytes = request->head_bytes);
		memcpy(reply->bulk, request->bulk, reply->bulk_bytes = request->bulk_bytes);
		return 0;
	case STALLED_PATTERN:
	case SIGNED_PATTERN:
		memcpy(reply->head, &(pid_t){ gettid() }, reply->head_bytes = sizeof(pid_t));
		/* fall through */
	case PATTERN:
		reply->bulk_bytes = ((const struct test_data *)request->head)->bytes;
		pattern_fill(reply->bulk, *(const struct test_data *)request->head);
		return 0;
	case PATTERN_IN_PARTS:
		node->borrowed++;
		rpc_add_part(reply, reply->bulk, (char *)reply->bulk + sizeof(struct iovec),
			     ((const struct test_data *)request->head)->bytes);
		pattern_fill(reply->parts->iov_base, *(const struct test_data *)request->head);
		return 0;
	case STOCK:
		pthread_mutex_lock(&node->lock);
		rpc_add_part(reply, reply->bulk, node->memory, node->memory_bytes);
		pthread_mutex_unlock(&node->lock);
		return 0;
	case FAIL:
		return *(const int *)request->head;
	case WHO:
		memcpy(reply->head, client->id, reply->head_bytes = sizeof(client->id));
		memcpy(reply->bulk, client->name, reply->bulk_bytes = strlen(client->name) + 1);
		return 0;
	case WINDOW:
		return serve_window(node, client, reply);
	case HANG_UP: {
		struct stream *stream = container_of(client, struct stream_client, client)->stream;
		stream->transport->shutdown(stream);
		return 0;
	}
	default:
		return -EOPNOTSUPP;
	}
}

static inline void release(void *self, const struct rpc_message *reply)
{
	struct test_node *node = self;
	if (reply->parts->iov_base != (char *)reply->bulk + sizeof(struct iovec))
		return;
	memset(reply->parts->iov_base, 0, reply->bulk_bytes);
	node->borrowed--;
}

static inline void presence(void *self, const struct rpc_client *client, bool connected)
{
	(void)client;
	((struct test_node *)self)->connections += connected ? 1 : -1;
}

static inline union address address_at(const char *host, uint16_t port)
{
	struct addresses found;
	assert_null(address_resolve(&(struct net_address){ host, port }, &found));
	return found.at[0];
}

/* A bound socket that does not listen keeps the port from others, but not from a listener. */
static inline uint16_t reserve_port(const char *host, int *reservation)
{
	union address address = address_at(host, 0);
	socklen_t bytes = address_bytes(&address);
	*reservation = socket(address.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (*reservation < 0 || bind(*reservation, &address.any, bytes))
		return 0;
	setsockopt(*reservation, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));
	assert_int_equal(getsockname(*reservation, &address.any, &bytes), 0);
	return address_port(&address);
}

/* Its port is 0 if this machine lacks the address. */
static inline struct test_node *node_at(const char *name, const char *host)
{
	struct test_node *node = calloc(1, sizeof(*node));
	if (!node)
		abort();
	*node = (struct test_node){ .name = name,
				    .host = host,
				    .secret = SECRET,
				    .transport = on_rdma() ? NET_RDMA : NET_TCP };
	pthread_mutex_init(&node->lock, NULL);
	node->port = reserve_port(host, &node->reservation);
	return node;
}

static inline struct net_peer peer_of(const struct test_node *node)
{
	return (struct net_peer){ node->name, { node->host, node->port } };
}

static inline void node_create(struct test_node *node, const struct net_peer *peers, unsigned count)
{
	const struct net_options options = { .name = node->name,
					     .listen = { node->host, node->port },
					     .transport = node->transport,
					     .peers = peers,
					     .peer_count = count,
					     .counters = &node->counters };
	struct error why;
	assert_int_equal(net_create(&options, &node->net, &why), 0);
	const struct net_secret secret = { node->secret, strlen(node->secret) };
	assert_int_equal(net_set_secrets(node->net, &secret, 1), 0);
	node->rpc = net_rpc(node->net);
}

static inline void node_start(struct test_node *node, const struct net_peer *peers, unsigned count)
{
	node_create(node, peers, count);
	const struct rpc_service service = { serve, presence, node, release };
	struct error why;
	if ((!node->deaf && net_listen(node->net, &why)) || net_start(node->net, &service, &why))
		fail_msg("%s", why.text);
}

static inline void node_join(struct test_node *node, const struct test_node *other)
{
	const struct net_peer peer = peer_of(other);
	node_start(node, &peer, 1);
}

static inline void node_revoke(struct test_node *node)
{
	pthread_mutex_lock(&node->lock);
	if (node->window)
		node->exposer->revoke(node->window);
	node->window = NULL;
	pthread_mutex_unlock(&node->lock);
}

static inline void node_stop(struct test_node *node)
{
	node->stalled = false;
	if (node->net)
		net_stop(node->net);
	node_revoke(node);
	net_destroy(node->net);
	node->net = NULL;
	assert_int_equal(node->connections, 0);
}

static inline void node_free(struct test_node *node)
{
	node_stop(node);
	if (node->reservation >= 0)
		close(node->reservation);
	free(node->memory);
	free(node);
}

static inline struct rpc_link link_of(const struct test_node *node, unsigned peer)
{
	return node->rpc.ops->link(node->rpc.self, peer);
}

static inline bool cause_has(const struct test_node *node, unsigned peer, const char *words)
{
	char cause[256];
	net_link_cause(node->net, peer, cause, sizeof(cause));
	return strstr(cause, words) != NULL;
}

static inline int start(const struct test_node *node, struct rpc_call *call, uint64_t time)
{
	return node->rpc.ops->start(node->rpc.self, call, clock_now() + time);
}

static inline int finish(const struct test_node *node, struct rpc_call *call, uint64_t time)
{
	return node->rpc.ops->finish(node->rpc.self, call, clock_now() + time);
}

static inline int perform(const struct test_node *node, struct rpc_call *call)
{
	int err = start(node, call, TIMEOUT);
	return err ? err : finish(node, call, TIMEOUT);
}

/* A call with buffers of exactly the right size, so that a sanitizer sees any stray or late write.
 */
struct echo {
	struct rpc_call call;
	struct test_data head, bulk;
};

static inline struct echo *echo_create(enum rpc_lane lane, size_t head, size_t bulk, uint64_t seed)
{
	size_t bytes = 2 * (head + bulk);
	struct echo *echo = calloc(1, sizeof(*echo) + bytes);
	if (!echo)
		abort();
	char *at = (char *)(echo + 1);
	*echo = (struct echo){
		.call = { .lane = lane,
			  .type = ECHO,
			  .request = { at, at + head, head, .bulk_bytes = bulk },
			  .reply = { at + head + bulk, at + 2 * head + bulk, head,
				     .bulk_bytes = bulk } },
		.head = { seed, head },
		.bulk = { ~seed, bulk },
	};
	pattern_fill(echo->call.request.head, echo->head);
	pattern_fill(echo->call.request.bulk, echo->bulk);
	return echo;
}

/* Finishes and frees it. -EILSEQ if it came back different. */
static inline int echo_finish(const struct test_node *node, struct echo *echo, uint64_t time)
{
	int err = finish(node, &echo->call, time);
	const struct rpc_message *reply = &echo->call.reply;
	if (!err &&
	    (reply->head_bytes != echo->head.bytes || reply->bulk_bytes != echo->bulk.bytes ||
	     !pattern_matches(reply->head, echo->head) ||
	     !pattern_matches(reply->bulk, echo->bulk)))
		err = -EILSEQ;
	free(echo);
	return err;
}

static inline int echo_on(const struct test_node *node, unsigned peer, enum rpc_lane lane,
			  size_t head, size_t bulk)
{
	struct echo *echo = echo_create(lane, head, bulk, clock_now());
	echo->call.peer = peer;
	int err = start(node, &echo->call, TIMEOUT);
	if (!err)
		return echo_finish(node, echo, TIMEOUT);
	free(echo);
	return err;
}

static inline void assert_works(const struct test_node *node, unsigned peer)
{
	eventually(link_of(node, peer).state == LINK_UP);
	for (enum rpc_lane lane = 0; lane < RPC_LANES; lane++)
		assert_int_equal(echo_on(node, peer, lane, 40, 4120), 0);
}

/* The state of most tests. */
struct pair {
	struct test_node *client, *server;
};

static inline int pair_create(void **state)
{
	static struct pair pair;
	pair = (struct pair){ node_at("client", host(0)), node_at("server", host(1)) };
	*state = &pair;
	return 0;
}

static inline int pair_connect(void **state)
{
	pair_create(state);
	struct pair *pair = *state;
	node_start(pair->server, NULL, 0);
	node_join(pair->client, pair->server);
	eventually(link_of(pair->client, 0).state == LINK_UP);
	return 0;
}

static inline int pair_free(void **state)
{
	struct pair *pair = *state;
	node_free(pair->client);
	node_free(pair->server);
	return 0;
}

#define apart(test) cmocka_unit_test_setup_teardown(test, pair_create, pair_free)
#define connected(test) cmocka_unit_test_setup_teardown(test, pair_connect, pair_free)
