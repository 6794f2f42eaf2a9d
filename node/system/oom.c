#include "node/system/oom.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/poller.h"

#define SYSTEMD_TIMEOUT (2 * SECOND)

static int oom_score = -1;
static char inherited_oom_score[16];

void oom_open_score(void)
{
	oom_score = open("/proc/self/oom_score_adj", O_RDWR | O_CLOEXEC);
	if (read(oom_score, inherited_oom_score, sizeof(inherited_oom_score) - 1) <= 0)
		strcpy(inherited_oom_score, "0");
}

bool oom_set_first(bool first)
{
	const char *score = first ? "1000" : inherited_oom_score;
	return pwrite(oom_score, score, strlen(score), 0) > 0;
}

/* Past memory.high the job is slowed to a crawl, and nothing is killed. "max" reads as 0. */
static bool only_throttles(const struct cgroup *cgroup)
{
	uint64_t high = cgroup_number(cgroup, "memory.high", NULL);
	uint64_t most = cgroup_number(cgroup, "memory.max", NULL) ?: UINT64_MAX;
	return high && high < most && high < cgroup->tree->machine_bytes;
}

const char *oom_kernel_obstacle(const struct cgroup_tree *tree)
{
	struct cgroup at = { .tree = tree };
	snprintf(at.path, sizeof(at.path), "%s/proc/sys/vm", tree->system);
	if (cgroup_number(&at, "panic_on_oom", NULL))
		return "vm.panic_on_oom is set";
	if (cgroup_number(&at, "oom_kill_allocating_task", NULL))
		return "vm.oom_kill_allocating_task is set";
	for (bool more = !cgroup_of(tree, 0, &at); more; more = cgroup_up(&at)) {
		if (tree->version == 2 && cgroup_number(&at, "memory.oom.group", NULL))
			return "its cgroup has memory.oom.group set";
		if (tree->version == 2 && only_throttles(&at))
			return "its cgroup has memory.high set";
		if (tree->version == 1 &&
		    cgroup_number(&at, "memory.oom_control", "oom_kill_disable"))
			return "its cgroup has oom_kill_disable set";
	}
	return NULL;
}

/* Leaves `text` empty if the command cannot be run, or takes too long. */
static void read_output(char *const *command, char *text, size_t size)
{
	int ends[2];
	pid_t pid;
	text[0] = '\0';
	if (pipe2(ends, O_CLOEXEC | O_NONBLOCK))
		return;
	posix_spawn_file_actions_t actions;
	posix_spawn_file_actions_init(&actions);
	posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
	posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
	int err = posix_spawnp(&pid, command[0], &actions, NULL, command, environ);
	posix_spawn_file_actions_destroy(&actions);
	close(ends[1]);
	if (!err) {
		poll_one(ends[0], POLLIN, clock_now() + SYSTEMD_TIMEOUT);
		ssize_t got = read(ends[0], text, size - 1);
		text[got > 0 ? got : 0] = '\0';
		kill(pid, SIGKILL);
		waitpid(pid, NULL, 0);
	}
	close(ends[0]);
}

static bool is_unit(const char *name)
{
	const char *suffix = strrchr(name, '.');
	return suffix && (!strcmp(suffix, ".service") || !strcmp(suffix, ".scope"));
}

/* systemd hears of OOM kills from cgroup v2 alone. A unit with no such setting takes no notice. */
const char *oom_systemd_obstacle(const struct cgroup_tree *tree)
{
	struct cgroup at;
	char path[CGROUP_PATH_BYTES], answer[128];
	snprintf(path, sizeof(path), "%s/run/systemd/system", tree->system);
	if (tree->version != 2 || access(path, F_OK) || cgroup_of(tree, 0, &at))
		return NULL;
	while (!is_unit(strrchr(at.path, '/')))
		if (!cgroup_up(&at))
			return NULL;

	char *unit = strrchr(at.path, '/');
	*unit++ = '\0';
	char *manager = strstr(at.path, "/user@") ? "--user" : "--system";
	read_output((char *[]){ "systemctl", manager, "show", "--property=LoadState,OOMPolicy",
				"--", unit, NULL },
		    answer, sizeof(answer));
	if (!strstr(answer, "LoadState=loaded"))
		return "systemd does not say what its unit's OOMPolicy is";
	return strstr(answer, "OOMPolicy=") && !strstr(answer, "OOMPolicy=continue")
		       ? "its systemd unit lacks OOMPolicy=continue"
		       : NULL;
}
