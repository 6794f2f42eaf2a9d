/* node/cluster/local_daemons.h: asks this daemon, and the others that its user runs on the machine,
 * through their control sockets. So another thread can learn what only a main thread may look at,
 * and one daemon can speak for all of a node's mounts.
 * Threads: any but the main one, which has to answer. */
#pragma once

#include <jansson.h>
#include <limits.h>

enum { LOCAL_DAEMONS_MAX = 256 };

struct local_daemons {
	char own[PATH_MAX];	  /* this daemon's socket; empty if it has none */
	char directory[PATH_MAX]; /* the runtime directory; empty if it has no socket there */
};

/* Either path may be NULL. */
void local_daemons_init(struct local_daemons *daemons, const char *default_socket,
			const char *configured_socket);

/* An array of results, this daemon's first. One that refuses or takes over a second is left out.
 * NULL if this daemon itself has not answered in three. */
json_t *local_daemons_ask(const struct local_daemons *daemons, const json_t *request);
