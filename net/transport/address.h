/* net/transport/address.h: socket addresses, and the lookup of host names.
 * Threads: any. */
#pragma once

#include <netinet/in.h>
#include <stdbool.h>

#include "base/async_task.h"
#include "net/net.h"

enum { ADDRESSES_MAX = 4, ADDRESS_TEXT_BYTES = 80 };

union address {
	struct sockaddr any;
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
	/* An abstract Unix socket with a name that the kernel chose. As a host, it is @NAME. */
	struct local_address {
		sa_family_t family;
		char zero, name[5];
	} local;
};

struct addresses {
	union address at[ADDRESSES_MAX];
	unsigned count;
};

socklen_t address_bytes(const union address *address);
uint16_t address_port(const union address *address);
bool address_is_wildcard(const union address *address);
bool address_is_loopback(const union address *address);

/* The first gives "::1" and the second "[::1]:7411". Both return `out`. */
char *address_host(const union address *address, char out[ADDRESS_TEXT_BYTES]);
char *address_text(const union address *address, char out[ADDRESS_TEXT_BYTES]);

/* False if the host is a name. Never blocks. */
bool address_parse(const struct net_address *address, struct addresses *out);

/* Waits for the resolver. Returns NULL, or why it failed as a static string. */
const char *address_resolve(const struct net_address *address, struct addresses *out);

/* address_resolve on a thread of its own, since a resolver can be neither polled nor cancelled. */
struct address_lookup {
	struct async_task task; /* the next two are set once it is done */
	const char *failure;
	struct addresses found;
	uint16_t port;
	char host[];
};

/* NULL without memory, a descriptor or a thread. End it with async_task_release. */
struct address_lookup *address_lookup_start(const struct net_address *address);
