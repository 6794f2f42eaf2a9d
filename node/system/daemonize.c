#include "node/system/daemonize.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "base/log.h"
#include "base/thread.h"
#include "base/util.h"
#include "common/system/process.h"
#include "node/system/oom.h"

enum { MALLOC_ARENAS_LEAST = 2, PROCESSORS_FOR_EACH_ARENA = 4 };

static char *command_line;
static size_t command_line_bytes;

void daemonize_init(int count, char **words)
{
	/* Otherwise a log line could land in whatever file was next given descriptor 2. */
	int fd;
	while ((fd = open("/dev/null", O_RDWR)) >= 0 && fd <= STDERR_FILENO) {
	}
	if (fd >= 0)
		close(fd);

	signal(SIGCHLD, SIG_DFL); /* a caller that ignores it would hide our children's statuses */
	command_line = words[0];
	for (int i = 0; i < count && words[i] == command_line + command_line_bytes; i++)
		command_line_bytes += strlen(words[i]) + 1;
}

void daemonize_retitle(const char *title)
{
	prctl(PR_SET_NAME, title);
	if (!command_line_bytes)
		return;
	memset(command_line, 0, command_line_bytes);
	snprintf(command_line, command_line_bytes, "%s", title);
}

void daemonize_prepare(void)
{
	process_raise_limit(RLIMIT_NOFILE);
	process_raise_limit(RLIMIT_MEMLOCK);
	oom_open_score();
	/* A core would hold the secret, and users' data. */
	setrlimit(RLIMIT_CORE, &(struct rlimit){ 0, 0 });
	prctl(PR_SET_DUMPABLE, 0);
	/* Reclaim on the daemon's behalf must not wait for writeback through its own mount. */
	prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
	/* Large buffers are mostly untouched, and a huge page would make all of one resident. */
	prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
	/* Each arena keeps freed memory of its own, and the default is eight for each processor. */
	mallopt(M_ARENA_MAX,
		(int)max_u64(thread_processors() / PROCESSORS_FOR_EACH_ARENA, MALLOC_ARENAS_LEAST));
	tzset(); /* or syslog would read the time zone later, through whatever is mounted by then */
	if (chdir("/"))
		log_warning("cannot leave the working directory: %s", strerror(errno));
}

int daemonize_catch_signals(void)
{
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN); /* a write past the limit on file size is its caller's error */
	sigset_t caught;
	sigemptyset(&caught);
	sigaddset(&caught, SIGTERM);
	sigaddset(&caught, SIGINT);
	sigaddset(&caught, SIGHUP);
	sigprocmask(SIG_BLOCK, &caught, NULL);
	int fd = signalfd(-1, &caught, SFD_CLOEXEC | SFD_NONBLOCK);
	return fd < 0 ? -errno : fd;
}

static int await_child(pid_t child, int ready_fd)
{
	char word;
	int status = 0;
	if (read(ready_fd, &word, 1) == 1)
		return EXIT_SUCCESS;
	waitpid(child, &status, 0);
	if (WIFSIGNALED(status))
		log_error("the daemon died while starting: %s", strsignal(WTERMSIG(status)));
	return WIFEXITED(status) && WEXITSTATUS(status) ? WEXITSTATUS(status) : EXIT_FAILURE;
}

static int cannot_fork(int err, struct error *why)
{
	return error_set(why, err,
			 "cannot go into the background: %s.\n"
			 "Check the limits on processes and descriptors, or use -f.",
			 strerror(-err));
}

int daemonize_fork(struct error *why)
{
	int ready[2];
	if (pipe2(ready, O_CLOEXEC))
		return cannot_fork(-errno, why);
	pid_t child = fork();
	if (child < 0) {
		int err = cannot_fork(-errno, why);
		close(ready[0]);
		close(ready[1]);
		return err;
	}
	if (child) {
		close(ready[1]);
		_exit(await_child(child, ready[0]));
	}
	setsid();
	process_close_all_but(&ready[1], 1);
	return ready[1];
}

void daemonize_ready(int fd)
{
	log_to_syslog();
	process_silence();
	if (write(fd, "", 1) != 1)
		log_warning("the command that started this daemon is gone");
	close(fd);
}
