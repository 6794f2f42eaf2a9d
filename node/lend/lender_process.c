#include "node/lend/lender_process.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/poller.h"
#include "node/lend/lender_channel.h"

#define ANSWER_TIMEOUT (2 * SECOND)
#define START_TIMEOUT (60 * SECOND)
#define END_TIMEOUT (5 * SECOND)

/* One that is killed for its memory again and again is started less and less often. */
#define FIRST_PAUSE SECOND
#define LONGEST_PAUSE (32 * SECOND)
#define SETTLED_AFTER (120 * SECOND)
/* Its socket closes a moment before it can be reaped, and a pidfd would need Linux 5.3. */
#define REAP_EVERY (10 * MILLISECOND)

struct lender_process {
	struct lending *lending;
	int memory_fd;
	struct lender_memory *shared;

	pid_t pid;  /* 0 once it has been waited for */
	int socket; /* -1 once it has ended */
	uint64_t started_at, pause_ns, start_at;
	uint64_t asked_at; /* 0 unless the shared memory is the lender's */
	bool config_due, port_due;
	int err; /* why it said that it cannot go on, if it did */
};

/* ---- Talking ---- */

static void write_config(struct lender_config *config, const struct lending *lending)
{
	config->options = lending->options;
	config->settings = lending->settings;
	secrets_copy(&config->secrets, lending->secrets);
	config->id_count = lending->peers->id_count;
	memcpy(config->peers, lending->peers->at, config->id_count * sizeof(*config->peers));
}

static void end(struct lender_process *process)
{
	if (process->socket < 0)
		return;
	close(process->socket);
	process->socket = -1;
	process->asked_at = 0;
	kill(process->pid, SIGKILL);
	struct loan_report *report = &process->lending->report;
	memset(report, 0, loan_report_bytes(0));
	report->state = LOAN_ENDED;
	report->lender.limit_bytes = process->lending->settings.limit_bytes;
}

static void ask(struct lender_process *process)
{
	struct lender_message message = { .kind = process->config_due ? LENDER_CONFIGURE
								      : LENDER_ASK };
	union lender_descriptors descriptors = { .bytes = { 0 } };
	struct msghdr packet = { .msg_iov = &(struct iovec){ &message, sizeof(message) },
				 .msg_iovlen = 1 };
	if (process->config_due)
		write_config(&process->shared->config, process->lending);
	if (process->port_due) {
		int fds[NET_LISTENERS_MAX];
		size_t bytes = net_listeners(process->lending->net, fds) * sizeof(*fds);
		descriptors.header = (struct cmsghdr){ CMSG_LEN(bytes), SOL_SOCKET, SCM_RIGHTS };
		memcpy(CMSG_DATA(&descriptors.header), fds, bytes);
		packet.msg_control = &descriptors;
		packet.msg_controllen = CMSG_SPACE(bytes);
	}
	process->config_due = process->port_due = false;
	process->asked_at = clock_now();
	if (sendmsg(process->socket, &packet, MSG_DONTWAIT | MSG_NOSIGNAL) < 0)
		end(process);
}

static void take_answer(struct lender_process *process)
{
	const struct loan_report *told = &process->shared->report;
	process->asked_at = 0;
	process->err = process->shared->err;
	if (process->err)
		end(process);
	else
		memcpy(&process->lending->report, told, loan_report_bytes(told->borrower_count));
}

static void receive(struct lender_process *process)
{
	while (process->socket >= 0) {
		struct lender_message message;
		ssize_t got = recv(process->socket, &message, sizeof(message), MSG_DONTWAIT);
		if (got < 0 && errno == EAGAIN)
			return;
		if (got != sizeof(message))
			end(process);
		else if (message.kind == LENDER_ANSWER)
			take_answer(process);
		else
			net_prompt(process->lending->net, message.name, message.host);
	}
}

static void await_answer(struct lender_process *process, uint64_t timeout)
{
	for (receive(process); process->asked_at && clock_now() < process->asked_at + timeout;
	     receive(process))
		poll_one(process->socket, POLLIN, process->asked_at + timeout);
	if (process->asked_at)
		process->lending->report.state = LOAN_SILENT;
}

void lender_process_report(struct lender_process *process)
{
	await_answer(process, ANSWER_TIMEOUT);
	if (process->socket < 0 || process->asked_at)
		return;
	ask(process);
	await_answer(process, ANSWER_TIMEOUT);
}

void lender_process_follow(struct lender_process *process)
{
	process->config_due = true;
	lender_process_report(process);
}

void lender_process_give_port(struct lender_process *process)
{
	process->port_due = true;
	lender_process_follow(process);
}

/* ---- Its life ---- */

/* It inherits the blocking of the signals that end a daemon, and so outlasts one that is sent to
 * the whole group for as long as the mount needs it. */
static int spawn(struct lender_process *process)
{
	int ends[2];
	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends))
		return -errno;
	posix_spawn_file_actions_t actions;
	posix_spawn_file_actions_init(&actions);
	int err = -(posix_spawn_file_actions_adddup2(&actions, ends[1], LENDER_SOCKET_FD)
			    ?: posix_spawn_file_actions_adddup2(&actions, process->memory_fd,
								LENDER_MEMORY_FD)
			    ?: posix_spawn(&process->pid, "/proc/self/exe", &actions, NULL,
					   (char *[]){ LENDER_TITLE, NULL }, environ));
	posix_spawn_file_actions_destroy(&actions);
	close(ends[1]);
	if (err) {
		close(ends[0]);
		process->pid = 0;
		return err;
	}
	process->socket = ends[0];
	process->lending->report.pid = process->pid;
	process->started_at = clock_now();
	process->err = 0;
	process->config_due = process->port_due = true;
	ask(process);
	return 0;
}

/* Its descriptor is kept clear of those that the lender is given. */
static int share_memory(struct lender_process *process)
{
	int fd = memfd_create(LENDER_TITLE, MFD_CLOEXEC);
	if (fd < 0)
		return -errno;
	process->memory_fd = fcntl(fd, F_DUPFD_CLOEXEC, LENDER_MEMORY_FD + 1);
	close(fd);
	if (process->memory_fd < 0 || ftruncate(process->memory_fd, sizeof(*process->shared)))
		return -errno;
	void *memory = mmap(NULL, sizeof(*process->shared), PROT_READ | PROT_WRITE, MAP_SHARED,
			    process->memory_fd, 0);
	if (memory == MAP_FAILED)
		return -errno;
	madvise(memory, sizeof(*process->shared), MADV_DONTFORK);
	process->shared = memory;
	return 0;
}

static int launch(struct lender_process *process, struct error *why)
{
	int err = share_memory(process);
	if (process->shared)
		err = net_listen_locally(process->lending->net) ?: spawn(process);
	if (!err)
		await_answer(process, START_TIMEOUT);
	if (process->err) {
		*why = process->shared->report.trouble;
		return process->err;
	}
	if (!err && process->socket >= 0 && !process->asked_at)
		return 0;
	return error_set(why, err ?: -ECHILD,
			 "cannot start the lender's process: %s.\n"
			 "Check the limits on processes, descriptors and memory, or set lend = 0.",
			 err ? strerror(-err) : "it ended, or never answered");
}

int lender_process_start(struct lending *lending, struct error *why)
{
	struct lender_process *process = malloc(sizeof(*process));
	if (!process)
		return error_set(why, -ENOMEM, "out of memory while starting the lender.");
	*process = (struct lender_process){ .lending = lending, .memory_fd = -1, .socket = -1 };
	int err = launch(process, why);
	if (err) {
		lender_process_destroy(process);
		net_unlisten_locally(lending->net);
		return err;
	}
	lending->process = process;
	return 0;
}

static void put_off_start(struct lender_process *process, const char *cause, uint64_t now)
{
	bool settled = now >= process->started_at + SETTLED_AFTER;
	process->pause_ns = settled ? FIRST_PAUSE
				    : clamp_u64(2 * process->pause_ns, FIRST_PAUSE, LONGEST_PAUSE);
	process->start_at = now + process->pause_ns;
	log_warning("the lender's process is gone, with the pages that it held: %.*s. "
		    "Another starts in %u s",
		    (int)strcspn(cause, "\n"), cause, (unsigned)(process->pause_ns / SECOND));
}

static const char *cause_of_end(const struct lender_process *process, int status)
{
	if (process->err)
		return process->shared->report.trouble.text;
	if (!WIFSIGNALED(status))
		return "it exited";
	return WTERMSIG(status) == SIGKILL ? "it was killed, perhaps for want of memory"
					   : strsignal(WTERMSIG(status));
}

uint64_t lender_process_tick(struct lender_process *process, uint64_t now)
{
	receive(process);
	if (process->socket >= 0 && process->config_due && !process->asked_at)
		ask(process);
	if (process->socket >= 0)
		return NEVER;

	int status = 0;
	if (process->pid && !waitpid(process->pid, &status, WNOHANG))
		return now + REAP_EVERY;
	if (process->pid)
		put_off_start(process, cause_of_end(process, status), now);
	process->pid = 0;
	if (now < process->start_at)
		return process->start_at;
	int err = spawn(process);
	if (err) {
		process->started_at = now;
		put_off_start(process, strerror(-err), now);
	}
	return now;
}

int lender_process_fd(const struct lender_process *process)
{
	return process ? process->socket : -1;
}

const struct counters *lender_process_counters(const struct lender_process *process)
{
	return &process->shared->counters;
}

void lender_process_stop(struct lender_process *process)
{
	if (!process || process->socket < 0)
		return;
	shutdown(process->socket, SHUT_WR);
	kill(process->pid, SIGCONT);
}

void lender_process_destroy(struct lender_process *process)
{
	if (!process)
		return;
	lender_process_stop(process);
	if (process->socket >= 0)
		poll_one(process->socket, 0, clock_now() + END_TIMEOUT);
	end(process);
	if (process->pid)
		waitpid(process->pid, NULL, 0);
	if (process->shared) {
		secrets_wipe(&process->shared->config.secrets);
		munmap(process->shared, sizeof(*process->shared));
	}
	close_if_open(process->memory_fd);
	free(process);
}
