#include "node/main_loop.h"

#include <signal.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "node/commands.h"
#include "node/stats.h"

/* Without descriptors or memory, a waiting connection would otherwise keep the loop spinning. */
#define ACCEPT_PAUSE (100 * MILLISECOND)

enum {
	POLL_SIGNALS,
	POLL_MOUNT,
	POLL_RELOAD,
	POLL_LOOKUPS,
	POLL_LENDER,
	POLL_LISTENERS,
	POLL_CLIENTS = POLL_LISTENERS + SOCKET_COUNT
};

static bool told_to_stop(struct daemon *daemon, int signal_fd)
{
	struct signalfd_siginfo signal;
	if (read(signal_fd, &signal, sizeof(signal)) != sizeof(signal))
		return false;
	if (signal.ssi_signo == SIGHUP) {
		log_info("reloading on SIGHUP");
		daemon->reload.asked++;
		return false;
	}
	log_info("stopping on %s", signal.ssi_signo == SIGINT ? "SIGINT" : "SIGTERM");
	return true;
}

/* Returns when it is next due. */
static uint64_t tick(struct daemon *daemon, uint64_t now)
{
	uint64_t due = reload_tick(daemon, now);
	if (membership_tick(&daemon->membership, now))
		daemon_use_peers(daemon);
	due = min_u64(min_u64(due, daemon->membership.due), port_tick(daemon, now));
	struct lender_process *process = daemon->lending.process;
	return process ? min_u64(due, lender_process_tick(process, now)) : due;
}

static struct pollfd end_of(const struct async_task *task)
{
	return (struct pollfd){ task ? task->fd : -1, POLLIN, 0 };
}

static void await(struct pollfd *fds, nfds_t count, uint64_t due)
{
	uint64_t now = clock_now();
	struct timespec timeout = clock_timespec(due > now ? due - now : 0);
	ppoll(fds, count, due == NEVER ? NULL : &timeout, NULL);
}

void main_loop_run(struct daemon *daemon, int signal_fd)
{
	static struct control_server server; /* its buffers stay untouched until they are needed */
	control_server_init(&server, daemon_commands, daemon);
	uint64_t sample_due = daemon->fs ? 0 : NEVER, paused_until = 0;
	for (;;) {
		uint64_t now = clock_now();
		if (now >= sample_due)
			sample_due =
				read_history_sample(&daemon->history, stats_read_totals(daemon));

		bool paused = now < paused_until;
		uint64_t due = paused ? min_u64(sample_due, paused_until) : sample_due;
		due = min_u64(due, tick(daemon, now));
		struct pollfd fds[POLL_CLIENTS + CONTROL_CLIENTS_MAX] = {
			[POLL_SIGNALS] = { signal_fd, POLLIN, 0 },
			[POLL_MOUNT] = { daemon->fs ? fs_ended_fd(daemon->fs) : -1, POLLIN, 0 },
			[POLL_RELOAD] = end_of(daemon->reload.task),
			[POLL_LOOKUPS] = end_of(daemon->membership.lookups),
			[POLL_LENDER] = { lender_process_fd(daemon->lending.process), POLLIN, 0 },
		};
		struct pollfd *listeners = &fds[POLL_LISTENERS];
		for (size_t i = 0; i < SOCKET_COUNT; i++)
			listeners[i] =
				(struct pollfd){ paused ? -1 : daemon->sockets[i].fd, POLLIN, 0 };
		unsigned clients = control_server_interest(&server, &fds[POLL_CLIENTS], &due);
		await(fds, POLL_CLIENTS + clients, due);

		if (fds[POLL_MOUNT].revents) {
			log_info("stopping, as %s was unmounted", daemon->options.mountpoint);
			break;
		}
		if (fds[POLL_SIGNALS].revents && told_to_stop(daemon, signal_fd))
			break;
		now = clock_now();
		for (size_t i = 0; i < SOCKET_COUNT; i++)
			if (listeners[i].revents &&
			    control_server_accept(&server, listeners[i].fd, now))
				paused_until = now + ACCEPT_PAUSE;
		control_server_work(&server, now);
	}
	control_server_destroy(&server);
}
