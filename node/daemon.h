/* node/daemon.h: wires the layers into one running node, and takes them apart in order. The parts,
 * in the sub-folders, know nothing of it.
 * Threads: the main one only. */
#pragma once

#include "cache/borrower/threads.h"
#include "fs/fs.h"
#include "node/cluster/cluster_stats.h"
#include "node/cluster/membership.h"
#include "node/control/metrics.h"
#include "node/control/mrc.h"
#include "node/control/read_history.h"
#include "node/control/socket.h"
#include "node/lend/lender_process.h"
#include "node/port.h"
#include "node/reload.h"

/* What to run. What it points to outlives the daemon. */
struct daemon_options {
	const struct config *config; /* as read at the start */
	const struct config *overrides;
	const char *source, *mountpoint; /* NULL to mount nothing */
	const char *mount_options;
	const char *config_file; /* absolute; NULL for the default */
	bool background;	 /* it logs to syslog once it has started */
};

enum { SOCKET_DEFAULT, SOCKET_CONFIGURED, SOCKET_COUNT };

/* Keep it in static memory: it starts as zeros, and most of it is never touched. A part that this
 * node does without is NULL. */
struct daemon {
	struct daemon_options options;
	struct settings settings; /* those in effect */
	struct counters counters;
	struct read_history history;
	uint64_t started;
	uint64_t waiting_until; /* for a predecessor to let go; 0 until one is met */

	struct secrets secrets;
	struct secrets made_up; /* to reach its own lender while there are none of those */
	struct membership membership;
	struct port_state port;
	struct lending lending;
	struct reload reload;

	struct control_socket sockets[SOCKET_COUNT];
	struct class_set classes; /* this mount's, until the file system takes them */
	struct local_daemons daemons;
	struct metrics *metrics;
	struct cluster_stats cluster_stats;
	struct net *net; /* never NULL, though it may not be started */
	bool net_started;
	struct fs *fs;
	struct watchdog *watchdog;
	struct borrower *borrower;
	struct borrower_threads *borrower_threads;
	struct mrc mrc;
};

/* Returns once the mount works. Stop the daemon whether or not this succeeded. */
int daemon_start(struct daemon *daemon, const struct daemon_options *options,
		 const struct settings *settings, struct error *why);
void daemon_stop(struct daemon *daemon); /* exits, if a thread is stuck in a file or in DNS */

/* Each tells the network, the borrower and the lender, after a change. */
void daemon_use_secrets(struct daemon *daemon);
void daemon_use_peers(struct daemon *daemon);

/* Steps of the start that may also come later. */
int daemon_create_lender(struct daemon *daemon, struct error *why);
int daemon_start_net(struct daemon *daemon, struct error *why);

/* Whether the mount has a link to this node's lender. */
static inline bool daemon_links_to_lender(const struct daemon *daemon)
{
	return daemon->port.borrowed_through || daemon->lending.process;
}
