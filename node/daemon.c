#include "node/daemon.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "cache/borrower/volume.h"
#include "common/system/process.h"
#include "node/system/mount_check.h"
#include "node/system/watchdog.h"

/* The borrower's catalog may take this fraction of the node's memory. */
enum { CATALOG_SHARE = 4 };

/* umount returns before the daemon has gone, so a start that follows it at once may find the port
 * or the control socket still held. */
#define PREDECESSOR_WAIT (2 * SECOND)
#define PREDECESSOR_POLL (20 * MILLISECOND)
/* One that was killed holds them until the kernel has freed all that it lent. */
#define KILLED_PREDECESSOR_WAIT (30 * SECOND)

/* After a failure to take something that is held: pauses, and says whether to try again. */
static bool await_predecessor(struct daemon *daemon, int err)
{
	if (err != -EALREADY && err != -EOWNERDEAD && err != -EADDRINUSE)
		return false;
	if (!daemon->waiting_until ||
	    (err == -EOWNERDEAD && clock_now() - daemon->started < KILLED_PREDECESSOR_WAIT))
		daemon->waiting_until = clock_now() + PREDECESSOR_WAIT;
	if (clock_now() >= daemon->waiting_until)
		return false;
	clock_sleep(PREDECESSOR_POLL); /* the kernel tells nobody when an address comes free */
	return true;
}

/* Logs a failure that the daemon can live with. */
static void warn(const char *consequence, struct error *why)
{
	for (char *newline; (newline = strchr(why->text, '\n'));)
		*newline = ' ';
	log_warning("%s: %s", consequence, why->text);
}

static int key_volume(struct daemon *daemon)
{
	const struct secrets *secrets = &daemon->secrets;
	const struct secret *retired = &secrets->retired;
	struct volume_secret list[NET_SECRETS_MAX + 1];
	for (unsigned i = 0; i < secrets->count; i++)
		list[i] = (struct volume_secret){ secrets->each[i].bytes, secrets->each[i].size };
	list[secrets->count] = (struct volume_secret){ retired->bytes, retired->size };
	if (!daemon->borrower || !secrets->count)
		return 0;
	return borrower_set_secrets(daemon->borrower, list, secrets->count + (retired->size != 0));
}

void daemon_use_secrets(struct daemon *daemon)
{
	const struct secrets *secrets = daemon->secrets.count ? &daemon->secrets : &daemon->made_up;
	daemon->lending.secrets = secrets;
	lending_follow(&daemon->lending);
	if (secrets_give(secrets, daemon->net) || key_volume(daemon))
		log_error("out of memory while taking up the secret; reload to try again");
	if (secrets->count > 1)
		log_info("also accepting the secret in %s" ACCEPTED_SUFFIX,
			 daemon->settings.secret_file);
}

void daemon_use_peers(struct daemon *daemon)
{
	static const char *names[RPC_PEER_IDS_MAX]; /* only the part in use takes memory */
	const struct peer_table *table = &daemon->membership.table;
	for (unsigned i = 0; i < table->id_count; i++)
		names[i] = table->at[i].name[0] ? table->at[i].name : NULL;
	peer_table_give(table, daemon_links_to_lender(daemon) ? daemon->settings.name : NULL,
			daemon->net);
	if (daemon->borrower)
		borrower_set_peers(daemon->borrower, names, table->id_count);
	daemon->lending.settings.local = daemon->membership.list.local;
	lending_follow(&daemon->lending);
}

static int create_net(struct daemon *daemon, struct error *why)
{
	const struct settings *settings = &daemon->settings;
	bool listens = settings->listen.mode == LISTEN_AT;
	bool alone = !daemon->membership.table.peer_count;
	struct net_options options = {
		.name = settings->name,
		.listen = { listens ? settings->listen.at.host : NULL, settings->listen.at.port },
		.transport = settings->transport,
		.counters = &daemon->counters,
	};
	if (secrets_make_up(&daemon->made_up))
		return error_set(why, -errno, "the kernel gives no random numbers: %m.");
	int err = net_create(&options, &daemon->net, why);
	if (!err && (listens || !alone))
		err = secrets_read(settings->secret_file, &daemon->secrets, why);
	if (err == -ENOENT && daemon->options.mountpoint && alone &&
	    !strcmp(settings->secret_file, DEFAULT_SECRET_FILE)) {
		warn("not listening", why); /* a mount with no peers needs no secret */
		err = 0;
	}
	if (!err)
		daemon_use_secrets(daemon);
	return err;
}

/* Mounts that start with no address to listen on cannot meet, so each has its own lender. */
static int take_port(struct daemon *daemon, struct error *why)
{
	const struct listening *listen = &daemon->settings.listen;
	if (!daemon->secrets.count || listen->mode != LISTEN_AT)
		return 0;
	int err;
	do
		err = net_listen(daemon->net, why);
	while (await_predecessor(daemon, err));
	daemon->port.listening = !err;
	daemon->port.taken = (err == -EALREADY || err == -EOWNERDEAD) && daemon->options.mountpoint;
	if (!daemon->port.taken)
		return err;
	daemon->port.borrowed_through = true;
	char address[VALUE_TEXT_BYTES];
	log_warning("another lendfs holds the port of %s, so this mount borrows without lending",
		    host_port_format(&listen->at, address));
	return 0;
}

static int open_control(struct daemon *daemon, struct error *why)
{
	const char *path = daemon->settings.control, *mountpoint = daemon->options.mountpoint;
	/* This one first: it makes the runtime directory, where the other may well be. */
	struct error cause;
	bool reachable =
		!control_socket_open_default(&daemon->sockets[SOCKET_DEFAULT], mountpoint, &cause);
	if (*path) {
		int err;
		do
			err = control_socket_open(&daemon->sockets[SOCKET_CONFIGURED], path,
						  mountpoint, why);
		while (await_predecessor(daemon, err));
		/* A second mount from one config file finds the first at that socket too. */
		if (err == -EADDRINUSE && daemon->port.taken)
			warn("reach this mount with lendfsctl --mount", why);
		else if (err)
			return err;
	}
	if (!reachable && daemon->sockets[SOCKET_CONFIGURED].fd < 0)
		warn("lendfsctl cannot reach this daemon", &cause);

	const char *paths[SOCKET_COUNT];
	for (size_t i = 0; i < SOCKET_COUNT; i++)
		paths[i] = daemon->sockets[i].fd >= 0 ? daemon->sockets[i].path : NULL;
	local_daemons_init(&daemon->daemons, paths[SOCKET_DEFAULT], paths[SOCKET_CONFIGURED]);
	daemon->cluster_stats.name = daemon->settings.name;
	daemon->cluster_stats.daemons = &daemon->daemons;
	return 0;
}

static int open_metrics(struct daemon *daemon, struct error *why)
{
	const struct listening *metrics = &daemon->settings.metrics;
	if (metrics->mode != LISTEN_AT)
		return 0;
	int err;
	do
		err = metrics_open(&metrics->at, &daemon->daemons, &daemon->metrics, why);
	while (await_predecessor(daemon, err));
	/* The node's first daemon is another user's, or has another runtime directory. */
	if (err != -EADDRINUSE || !daemon->port.taken)
		return err;
	warn("this mount serves no metrics", why);
	return 0;
}

int daemon_create_lender(struct daemon *daemon, struct error *why)
{
	struct lending *lending = &daemon->lending;
	const struct settings *settings = &daemon->settings;
	lending->net = daemon->net;
	lending->peers = &daemon->membership.table;
	lending->options = (struct loan_options){
		.daemons = daemon->daemons,
		.most_bytes = amount_bytes(settings->lend, process_memory_bytes()),
		.pinned = settings->lend_memory == LEND_PINNED,
		.transport = settings->transport,
		.to_syslog = daemon->options.background,
	};
	memcpy(lending->options.name, settings->name, sizeof(settings->name));
	lending->settings.limit_bytes = lending->options.most_bytes;
	lending->settings.local = daemon->membership.list.local;
	/* A process that holds lent memory may be killed for it, and a mount must not be. */
	if (daemon->options.mountpoint && lending->options.most_bytes)
		return lender_process_start(lending, why);
	return loan_create(&lending->options, daemon->net, &daemon->counters, &lending->loan, why);
}

static int mount_directory(struct daemon *daemon, struct error *why)
{
	const struct daemon_options *given = &daemon->options;
	if (!given->mountpoint)
		return 0;
	struct fs_options options = {
		.source = given->source,
		.mountpoint = given->mountpoint,
		.mount_options = given->mount_options,
		.check_outside = daemon->settings.outside_changes == OUTSIDE_CHECK,
		.basic_kernel = daemon->settings.kernel_features == FEATURES_BASIC,
		.volume = daemon->settings.volume,
		.counters = &daemon->counters,
	};
	int err = config_class_select(&given->config->classes, given->mountpoint, &daemon->classes,
				      why)
			  ?: fs_mount(&options, &daemon->fs, why);
	return err ? err
		   : watchdog_start(given->mountpoint, fs_device(daemon->fs), &daemon->watchdog,
				    why);
}

int daemon_start_net(struct daemon *daemon, struct error *why)
{
	struct rpc_service service = { 0 };
	if (daemon->port.listening && daemon->lending.loan)
		service = loan_service(daemon->lending.loan);
	int err = net_start(daemon->net, service.serve ? &service : NULL, why);
	daemon->net_started = !err;
	return err;
}

static int start_borrower(struct daemon *daemon, struct error *why)
{
	const struct settings *settings = &daemon->settings;
	if (!daemon->fs)
		return 0;
	uint64_t ram_bytes = process_memory_bytes();
	struct borrower_options options = {
		.strategy = settings->strategy,
		.filter = settings->filter,
		.fallback = settings->fallback,
		.encrypt = settings->encrypt,
		.rpc = net_rpc(daemon->net),
		.has_own_lender = daemon_links_to_lender(daemon),
		.name = settings->name,
		.volume = settings->volume,
		.memory_bytes = ram_bytes / CATALOG_SHARE,
		.ram_bytes = ram_bytes,
		.counters = &daemon->counters,
	};
	int err = borrower_create(&options, &daemon->borrower, why);
	if (err)
		return err;
	if (key_volume(daemon))
		return error_set(why, -ENOMEM, "out of memory while deriving the volume's keys.");
	daemon->mrc.borrower = daemon->borrower;
	daemon->mrc.volume = settings->volume;
	daemon->mrc.mountpoint = daemon->options.mountpoint;
	daemon_use_peers(daemon);
	fs_set_classes(daemon->fs, daemon->borrower, &daemon->classes);
	err = borrower_threads_start(daemon->borrower, settings->volume[0],
				     &daemon->borrower_threads, why);
	return err ? err : fs_start(daemon->fs, daemon->borrower, why);
}

static void announce(const struct daemon *daemon)
{
	const struct settings *settings = &daemon->settings;
	const struct peer_table *table = &daemon->membership.table;
	if (daemon->port.listening)
		port_announce(daemon);
	else if (table->peer_count && !table->at[OWN_PEER_ID].name[0])
		log_info("this machine (%s) is not in [peers], so it lends nothing to them; "
			 "if it should be one of them, set name",
			 settings->name);
	if (daemon->fs)
		log_info("%s is mounted on %s, with %u peer%s", daemon->options.source,
			 daemon->options.mountpoint, table->peer_count,
			 table->peer_count == 1 ? "" : "s");
}

/* All that reads a path of the user's or starts a program, since the mount may cover those. */
static int prepare_before_mount(struct daemon *daemon, struct error *why)
{
	const struct daemon_options *given = &daemon->options;
	int err = given->mountpoint ? mount_check(given->mountpoint, why) : 0;
	err = err ?: membership_init(&daemon->membership, given->config, &daemon->settings, why);
	err = err ?: create_net(daemon, why) ?: take_port(daemon, why);
	err = err ?: open_control(daemon, why) ?: open_metrics(daemon, why);
	return err || daemon->port.taken ? err : daemon_create_lender(daemon, why);
}

/* All that starts a thread, since mounting forks. */
static int start_after_mount(struct daemon *daemon, struct error *why)
{
	int err = daemon->lending.loan ? loan_start(daemon->lending.loan, why) : 0;
	err = err ?: membership_start(&daemon->membership, net_rpc(daemon->net), why);
	if (err)
		return err;
	daemon_use_peers(daemon);
	if (daemon->secrets.count || daemon->lending.process)
		err = daemon_start_net(daemon, why);
	err = err ?: start_borrower(daemon, why);
	return err || !daemon->metrics ? err : metrics_start(daemon->metrics, why);
}

int daemon_start(struct daemon *daemon, const struct daemon_options *options,
		 const struct settings *settings, struct error *why)
{
	daemon->options = *options;
	daemon->settings = *settings;
	daemon->started = clock_now();
	for (size_t i = 0; i < SOCKET_COUNT; i++)
		daemon->sockets[i].fd = -1;
	int err = prepare_before_mount(daemon, why) ?: mount_directory(daemon, why);
	err = err ?: start_after_mount(daemon, why);
	if (!err)
		announce(daemon);
	return err;
}

/* Threads that are still in the store may come back at any time, so nothing can be freed. The
 * watchdog cuts the connection. */
static _Noreturn void leave_stuck(const struct daemon *daemon, int err)
{
	if (err == -EIO)
		log_error("the store of %s does not answer; what programs have stored in shared "
			  "mappings may be lost",
			  daemon->options.mountpoint);
	else
		log_warning("the store of %s does not answer; stopping without it",
			    daemon->options.mountpoint);
	_exit(err == -EIO ? EXIT_FAILURE : EXIT_SUCCESS);
}

void daemon_stop(struct daemon *daemon)
{
	/* First what a successor is waiting for: the rest takes as long as the caches are large. */
	for (size_t i = 0; i < SOCKET_COUNT; i++)
		control_socket_close(&daemon->sockets[i]);
	metrics_close(daemon->metrics);
	if (daemon->net)
		net_unlisten(daemon->net);
	membership_stop(&daemon->membership);
	lending_stop(&daemon->lending);
	async_task_join(&daemon->mrc.task);
	int stuck = fs_destroy(daemon->fs);
	if (stuck)
		leave_stuck(daemon, stuck);
	class_set_free(&daemon->classes);
	watchdog_stop(daemon->watchdog);
	borrower_threads_stop(daemon->borrower_threads);
	borrower_destroy(daemon->borrower);
	if (daemon->net_started)
		net_stop(daemon->net);
	cluster_stats_destroy(&daemon->cluster_stats);
	lending_destroy(&daemon->lending);
	net_destroy(daemon->net);
	membership_destroy(&daemon->membership);
	secrets_wipe(&daemon->secrets);
	secrets_wipe(&daemon->made_up);
	if (!reload_destroy(&daemon->reload))
		_exit(EXIT_SUCCESS); /* or the caller would free what the task may yet read */
}
