/* tests/sim/network_state.h: what hosts.c (lenders and their fates) and calls.c (messages) share.
 */
#pragma once

#include "base/list.h"
#include "cache/wire/messages.h"
#include "tests/sim/network.h"

enum { REMEMBERED_PUTS = 64 };

struct host {
	struct lender_options options;
	struct counters counters;
	struct lender *lender; /* NULL while it is dead */
	struct rpc_service service;
	bool frozen, one_sided;
	uint64_t latency, tend_at;
	unsigned busy; /* steps that are inside it */
	struct list windows;
};

/* One borrower's connection to one host. */
struct link {
	struct host *host;
	struct endpoint *endpoint;
	struct rpc_client client;
	enum link_state state;
	uint64_t session;
	bool partitioned;
	unsigned busy;
	struct list late; /* requests that have yet to arrive */
};

struct endpoint {
	struct link links[HOSTS_MAX + 1]; /* the one after the peers' is to its own node's lender */
	struct event *wakeup;

	/* The first page that was put under each of some names, for stale replies. */
	struct remembered {
		uint64_t name;
		struct page_seal seal;
		uint8_t page[PAGE_BYTES];
	} puts[REMEMBERED_PUTS];
};

struct network {
	unsigned peers, borrowers;
	struct host hosts[HOSTS_MAX + BORROWERS_MAX];
	struct endpoint endpoints[BORROWERS_MAX];
};

struct rpc_window {
	struct list in_host;
	const struct link *link;
	uint64_t session;
	const uint8_t *memory;
	size_t bytes;
	uint32_t key;
};

extern const struct rpc_ops fake_ops;
extern const struct rpc_exposer fake_exposer;

void link_connect(struct link *link);
void link_break(struct link *link);
void link_deliver_late(struct link *link);
void link_discard_late(struct link *link);
