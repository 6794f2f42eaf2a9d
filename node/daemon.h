/* node/daemon.h: wires the layers into one running node, and takes them apart in order.
 * Threads: the main one only. */
#pragma once

#include "cache/borrower/threads.h"
#include "common/config/config.h"
#include "node/control/read_history.h"
#include "fs/fs.h"
#include "node/cluster/cluster_stats.h"
#include "node/cluster/membership.h"
#include "node/control/metrics.h"
#include "node/control/mrc.h"
#include "node/control/socket.h"
#include "node/lend/lending.h"
#include "node/reload.h"
#include "node/system/watchdog.h"

/* What to run. It outlives the daemon. */
struct plan {
	const struct config *config;
	const struct settings *settings;
	const char *source, *mountpoint; /* NULL to mount nothing */
	const char *mount_options;
	const char *config_file; /* absolute; NULL for the default */
	const struct config *overrides;
	bool background; /* it logs to syslog once it has started */
};

enum { SOCKET_DEFAULT, SOCKET_CONFIGURED, SOCKET_COUNT };

/* A part that this node does without is NULL. */
struct daemon {
	struct plan plan;
	struct settings settings; /* the plan's: those in effect */
	struct counters counters;
	struct recent recent;
	uint64_t started;
	uint64_t waiting_until; /* for a predecessor to let go; 0 until one is met */

	struct secrets *secrets,
		*made_up; /* the second are used while there are none of the first */
	struct members members;
	struct lending lending;
	struct reload reload;
	bool listening;
	bool port_taken; /* by another lendfs, which does this node's lending */
	bool net_started;

	struct control_socket sockets[SOCKET_COUNT];
	struct class_set classes; /* this mount's, until the file system takes them */
	struct neighbours neighbours;
	struct metrics *metrics;
	struct cluster *cluster;
	struct net *net; /* never NULL, though it may not be started */
	struct fs *fs;
	struct watchdog *watchdog;
	struct borrower *borrower;
	struct borrower_threads *crew;
	struct mrc mrc;
};

/* Returns once the mount works. Stop the daemon whether or not this succeeded. */
int daemon_start(struct daemon *daemon, const struct plan *plan, struct error *why);
void daemon_stop(struct daemon *daemon);

/* Steps of the start that may also come later. */
void daemon_use_secrets(struct daemon *daemon);
int daemon_start_net(struct daemon *daemon, struct error *why);

const struct secrets *daemon_link_secrets(const struct daemon *daemon);
