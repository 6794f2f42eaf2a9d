/* node/daemon.h: wires the layers into one running node, and takes them apart in order.
 * Threads: the main one only. */
#pragma once

#include "cache/crew.h"
#include "cache/lender.h"
#include "fs/fs.h"
#include "node/config.h"
#include "node/control_socket.h"
#include "node/metrics.h"
#include "node/pressure.h"
#include "node/recent.h"
#include "node/watchdog.h"

/* What to run. It outlives the daemon. */
struct plan {
	const struct config *config;
	const struct settings *settings;
	const char *source, *mountpoint; /* NULL to mount nothing */
	const char *mount_options;
};

enum { SOCKET_DEFAULT, SOCKET_CONFIGURED, SOCKET_COUNT };

/* A part that this node does without is NULL. */
struct daemon {
	struct plan plan;
	struct counters counters;
	struct recent recent;
	uint64_t started;
	uint64_t waiting_until; /* for a predecessor to let go; 0 until one is met */

	struct net_peer *peers; /* the other nodes */
	const char **peer_names;
	unsigned peer_count;
	bool listening;
	bool port_taken; /* by another lendfs, which does this node's lending */
	bool net_started;

	struct control_socket sockets[SOCKET_COUNT];
	struct neighbours neighbours;
	struct metrics *metrics;
	struct secret *secret; /* until the borrower has started */
	struct net *net;
	struct fs *fs;
	struct watchdog *watchdog;
	struct lender *lender;
	struct pressure *pressure;
	struct borrower *borrower;
	struct crew *crew;
};

/* Returns once the mount works. Stop the daemon whether or not this succeeded. */
int daemon_start(struct daemon *daemon, const struct plan *plan, struct error *why);
void daemon_stop(struct daemon *daemon);
