/* common/cluster/hosts.h: the addresses behind a DNS name, and which of them are this node's.
 * Threads: any. */
#pragma once

#include <netinet/in.h>

#include "common/config/settings.h"

/* IPv4 addresses are mapped into IPv6. Each is there once, in an order that all nodes share. */
struct hosts {
	struct in6_addr *at;
	unsigned total;
	/* The first so many may each be a machine: the IPv4 ones, or if there are none the rest. */
	unsigned count;
};

bool host_is_numeric(const char *host);
char *host_format(const struct in6_addr *address, char out[INET6_ADDRSTRLEN]);

/* Waits for the resolver. Returns NULL, or why it failed as a static string. */
const char *hosts_resolve(const char *name, struct hosts *out);
bool hosts_equal(const struct hosts *a, const struct hosts *b);
void hosts_free(struct hosts *hosts);

/* This node's part in some hosts. */
struct hosts_match {
	enum { MATCH_NONE, MATCH_ONE, MATCH_ALL } kind;
	unsigned at; /* with MATCH_ONE, which of them it is */
};

/* A node that listens on one numeric address has only that. Any other has all of its machine's. */
struct hosts_match hosts_match(const struct hosts *hosts, uint16_t port,
			       const struct listening *listen);

bool listening_is_exact(const struct listening *listen);
