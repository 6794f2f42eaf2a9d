#include "common/system/process.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "base/log.h"

enum { MALLOC_ARENAS = 2 };

static char *command_line;
static size_t command_line_bytes;

/* A process that dumps no core may not open this any more, unless it is root's. */
static int oom_score = -1;
static char inherited_oom_score[16];

void process_init(int count, char **words)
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

void process_retitle(const char *title)
{
	prctl(PR_SET_NAME, title);
	if (!command_line_bytes)
		return;
	memset(command_line, 0, command_line_bytes);
	snprintf(command_line, command_line_bytes, "%s", title);
}

static void raise_limit(int resource)
{
	struct rlimit limit;
	if (getrlimit(resource, &limit))
		return;
	limit.rlim_cur = limit.rlim_max;
	setrlimit(resource, &limit);
}

void process_prepare(void)
{
	raise_limit(RLIMIT_NOFILE);
	raise_limit(RLIMIT_MEMLOCK);
	oom_score = open("/proc/self/oom_score_adj", O_RDWR | O_CLOEXEC);
	if (read(oom_score, inherited_oom_score, sizeof(inherited_oom_score) - 1) <= 0)
		strcpy(inherited_oom_score, "0");
	/* A core would hold the secret, and users' data. */
	setrlimit(RLIMIT_CORE, &(struct rlimit){ 0, 0 });
	prctl(PR_SET_DUMPABLE, 0);
	/* Reclaim on the daemon's behalf must not wait for writeback through its own mount. */
	prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
	/* Large buffers are mostly left untouched, and a huge page would make all of one resident.
	 */
	prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
	/* Each arena keeps freed memory of its own, and the default is eight for each processor. */
	mallopt(M_ARENA_MAX, MALLOC_ARENAS);
	tzset(); /* or syslog would read the time zone later, through whatever is mounted by then */
	if (chdir("/"))
		log_warning("cannot leave the working directory: %s", strerror(errno));
}

void process_shun_oom_killer(void)
{
	FILE *score = fopen("/proc/self/oom_score_adj", "we");
	if (!score)
		return;
	fputs("-1000", score);
	fclose(score);
}

bool process_court_oom_killer(bool first)
{
	const char *score = first ? "1000" : inherited_oom_score;
	return pwrite(oom_score, score, strlen(score), 0) > 0;
}

int process_catch_signals(void)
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

void process_silence(void)
{
	int null = open("/dev/null", O_RDWR | O_CLOEXEC);
	if (null < 0)
		return;
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
	close(null);
}

void process_close_all_but(const int *keep, size_t count)
{
	DIR *open_files = opendir("/proc/self/fd");
	if (!open_files)
		return;
	for (const struct dirent *entry; (entry = readdir(open_files));) {
		int fd = (int)strtol(entry->d_name, NULL, 10);
		bool kept = fd <= STDERR_FILENO || fd == dirfd(open_files);
		for (size_t i = 0; i < count; i++)
			kept |= fd == keep[i];
		if (!kept)
			close(fd);
	}
	closedir(open_files);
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

int process_background(struct error *why)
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

void process_announce(int fd)
{
	log_to_syslog();
	process_silence();
	if (write(fd, "", 1) != 1)
		log_warning("the command that started this daemon is gone");
	close(fd);
}
