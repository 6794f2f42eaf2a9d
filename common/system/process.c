#include "common/system/process.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/cgroup.h"
#include "base/util.h"

enum { ANSWER_TIMEOUT_MS = 3000 };

uint64_t process_memory_bytes(void)
{
	struct cgroup_tree tree;
	struct cgroup cgroup;
	cgroup_tree_find("", &tree);
	uint64_t bytes = tree.machine_bytes;
	for (bool more = !cgroup_of(&tree, 0, &cgroup); more; more = cgroup_up(&cgroup))
		bytes = min_u64(bytes, cgroup_limit(&cgroup));
	return bytes;
}

void process_raise_limit(int resource)
{
	struct rlimit limit;
	if (getrlimit(resource, &limit))
		return;
	limit.rlim_cur = limit.rlim_max;
	setrlimit(resource, &limit);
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

int64_t process_ask(int64_t (*ask)(const void *), const void *argument, int kept_fd)
{
	int ends[2];
	if (pipe2(ends, O_CLOEXEC))
		return -errno;
	int64_t answer = -ETIMEDOUT;
	pid_t child = fork();
	if (!child) {
		process_silence();
		process_close_all_but((const int[]){ ends[1], kept_fd }, 2);
		answer = ask(argument);
		_exit(write(ends[1], &answer, sizeof(answer)) < 0);
	}
	close(ends[1]);
	if (child < 0 || (poll(&(struct pollfd){ ends[0], POLLIN, 0 }, 1, ANSWER_TIMEOUT_MS) > 0 &&
			  read(ends[0], &answer, sizeof(answer)) != sizeof(answer)))
		answer = -ECHILD;
	close(ends[0]);
	if (child > 0) {
		kill(child, SIGKILL);
		waitpid(child, NULL, answer == -ETIMEDOUT ? WNOHANG : 0);
	}
	return answer;
}
