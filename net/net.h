/* net/net.h: a node's network: its listener, and a link to each peer that is opened, proved with
 * the secret, and reopened without anyone asking.
 * Life: create, listen, start, stop, destroy. Only start and what follows it use threads or verbs,
 * so the process may fork until then.
 * Threads: the one that made it, unless a function says otherwise. */
#pragma once

#include "base/counters.h"
#include "base/error.h"
#include "net/rpc.h"

enum { NET_DEFAULT_PORT = 7411, NET_EAGER_PEERS = 64, NET_NAME_MAX = 63, NET_HOST_MAX = 253 };

enum net_transport { NET_AUTO, NET_RDMA, NET_TCP };

struct net_address {
	const char *host; /* a name or a numeric address, without brackets */
	uint16_t port;
};

struct net_peer {
	const char *name; /* NULL for an unused peer id */
	/* With a NULL host, this node's lender: behind net_listen_locally if that was called, or
	 * else the lendfs that net_listen found at the port. */
	struct net_address address;
};

enum { NET_SECRETS_MAX = 2 };

struct net_secret {
	const void *bytes;
	size_t size;
};

/* Hears, on a thread of the network's, of each node that connects to this one. */
struct net_arrivals {
	void (*call)(void *self, const char *name, const char *host);
	void *self;
};

/* net_create copies what it needs. */
struct net_options {
	const char *name;
	struct net_address listen; /* also the source of RDMA connections; host may be NULL */
	enum net_transport transport;
	const struct net_peer *peers; /* as for net_set_peers */
	unsigned peer_count;
	bool on_demand;		      /* links start idle, however few the peers */
	struct net_arrivals arrivals; /* left at zeros, they go to net_prompt */
	struct counters *counters;
};

struct net;

int net_create(const struct net_options *options, struct net **out, struct error *why);

/* Replaces the list of up to RPC_PEER_IDS_MAX peers. A peer's id is its index. An id in use before
 * and after is the same node, whatever its name, and keeps its link unless its address has changed.
 * Beyond NET_EAGER_PEERS peers, new links start idle. */
void net_set_peers(struct net *net, const struct net_peer *peers, unsigned count);

/* New connections are opened with the first secret that the peer takes, and accepted with any.
 * Until there is one, every handshake fails. */
int net_set_secrets(struct net *net, const struct net_secret *secrets, unsigned count);

/* Ends the connections, both ways, that were proved with a secret that has been withdrawn. */
void net_expel(struct net *net);

/* Changes what net_listen takes, while the port is not held. */
void net_set_listen(struct net *net, const struct net_address *listen);

/* Takes the port. -EALREADY if another lendfs holds it, -EOWNERDEAD if that one has been killed and
 * is yet to let go, -EADDRINUSE if some other program holds it. */
int net_listen(struct net *net, struct error *why);

/* One process can take the port, and have another answer there. The first makes a Unix socket too,
 * by which it will reach the second. It passes on what net_listeners gives, and keeps them open. */
enum { NET_LISTENERS_MAX = 5 };
int net_listen_locally(struct net *net);
void net_unlisten_locally(struct net *net);
unsigned net_listeners(const struct net *net, int fds[NET_LISTENERS_MAX]);

/* The second calls this and not net_listen. It takes the descriptors, and closes any it had. */
int net_adopt(struct net *net, const int *fds, unsigned count);

/* Gives the port up. Connections that are open go on being served. */
void net_unlisten(struct net *net);

/* Connects to the peers, and answers them with `service` if there is one and the port is held. */
int net_start(struct net *net, const struct rpc_service *service, struct error *why);

/* Starts answering, after a net_listen or net_adopt that came later than net_start. `service` is
 * ignored if there has been one before. */
int net_serve(struct net *net, const struct rpc_service *service, struct error *why);

/* Usable from create to destroy. Links are down unless the network is running. */
struct rpc net_rpc(struct net *net);

/* The same without `watch`, for one caller with a brief question for each peer. A link that only it
 * has opened still looks idle to net_rpc's callers, and closes on net_link_rest. */
struct rpc net_visitor_rpc(struct net *net);

struct net_peer_info {
	char name[NET_NAME_MAX + 1];
	char host[NET_HOST_MAX + 1];
	uint16_t port;
};

/* Any thread may call these five. The number of peer ids never falls. */
unsigned net_peer_ids(struct net *net);
bool net_peer_at(struct net *net, unsigned peer_id,
		 struct net_peer_info *out); /* false if unused */

/* That node has shown itself, so a link to it that is down need wait no longer. */
void net_prompt(struct net *net, const char *name, const char *host);

/* Ends the visitor's need of a link. */
void net_link_rest(struct net *net, unsigned peer_id);

/* Why a link is not up, in words; empty if it is. */
void net_link_cause(struct net *net, unsigned peer, char *out, size_t size);

/* Fails the calls in flight and ends the threads. The service is not called again. */
void net_stop(struct net *net);

/* After every window is revoked and every caller has returned. Accepts NULL. */
void net_destroy(struct net *net);
