/* net/net.h: a node's place in the cluster: its listener, and a link to each peer that is opened,
 * proved with the secret, and reopened without anyone asking.
 * Life: create, listen, start, stop, destroy. Only start and what follows it use threads or verbs,
 * so the process may fork until then. */
#pragma once

#include "base/counters.h"
#include "base/error.h"
#include "net/rpc.h"

enum { NET_DEFAULT_PORT = 7411, NET_EAGER_PEERS = 64, NET_NAME_MAX = 63 };

enum net_transport { NET_AUTO, NET_RDMA, NET_TCP };

struct net_address {
	const char *host; /* a name or a numeric address, without brackets */
	uint16_t port;
};

struct net_peer {
	const char *name;
	struct net_address address;
};

/* net_create copies what it needs. */
struct net_options {
	const char *name;
	struct net_address listen; /* also the source of RDMA connections; host may be NULL */
	enum net_transport transport;
	const void *secret;
	size_t secret_bytes;
	const struct net_peer *peers; /* the other nodes; beyond NET_EAGER_PEERS links start idle */
	unsigned peer_count;
	struct counters *counters;
};

struct net;

int net_create(const struct net_options *options, struct net **out, struct error *why);

/* Takes the port. -EALREADY if another lendfs holds it, -EOWNERDEAD if that one has been killed and
 * is yet to let go, -EADDRINUSE if some other program holds it. */
int net_listen(struct net *net, struct error *why);

/* Gives the port up. Connections that are open go on being served. */
void net_unlisten(struct net *net);

/* Greets the peers, and answers them with `service` if net_listen succeeded. */
int net_start(struct net *net, const struct rpc_service *service, struct error *why);

/* Usable from create to destroy. Links are down unless the network is running. */
struct rpc net_rpc(struct net *net);

/* Why a link is not up, in words; empty if it is. */
void net_link_cause(struct net *net, unsigned peer, char *out, size_t size);

/* Fails the calls in flight and ends the threads. The service is not called again. */
void net_stop(struct net *net);

/* After every window is revoked and every caller has returned. Accepts NULL. */
void net_destroy(struct net *net);
