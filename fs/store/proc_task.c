#include "fs/store/proc_task.h"

#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#define SIGNAL(number) ((uint64_t)1 << ((number)-1))

/* Those whose default action is not the end of the process. */
static const uint64_t HARMLESS = SIGNAL(SIGCHLD) | SIGNAL(SIGCONT) | SIGNAL(SIGURG) |
				 SIGNAL(SIGWINCH) | SIGNAL(SIGSTOP) | SIGNAL(SIGTSTP) |
				 SIGNAL(SIGTTIN) | SIGNAL(SIGTTOU);

enum { REMEMBERED = 1024 };

static FILE *open_file(pid_t thread, const char *name)
{
	char path[64];
	snprintf(path, sizeof(path), "/proc/%d/task/%d/%s", thread, thread, name);
	errno = ESRCH;
	return thread ? fopen(path, "re") : NULL;
}

static int take_groups(const char *text, struct task_status *status)
{
	free(status->groups);
	status->groups = calloc(strlen(text) / 2 + 1, sizeof(gid_t));
	if (!status->groups)
		return -ENOMEM;
	for (char *end;; text = end) {
		gid_t group = (gid_t)strtoul(text, &end, 10);
		if (end == text)
			return 0;
		status->groups[status->group_count++] = group;
	}
}

int task_status_read(pid_t thread, struct task_status *out)
{
	FILE *file = open_file(thread, "status");
	if (!file)
		return -errno;
	*out = (struct task_status){ 0 };
	uint64_t pending = 0, spared = HARMLESS;
	int err = 0;
	bool whole = false;
	char *line = NULL;
	for (size_t room = 0; !err && !whole && getline(&line, &room, file) > 0;) {
		char *value = line;
		const char *key = strsep(&value, ":");
		if (!value)
			continue;
		if (!strcmp(key, "Uid"))
			out->user = (uid_t)strtoul(strrchr(value, '\t') ?: value, NULL, 10);
		else if (!strcmp(key, "Groups"))
			err = take_groups(value, out);
		else if (!strcmp(key, "TracerPid") && strtoul(value, NULL, 10))
			spared = UINT64_MAX; /* a debugger may swallow any */
		else if (!strcmp(key, "SigPnd") || !strcmp(key, "ShdPnd"))
			pending |= strtoull(value, NULL, 16);
		else if (!strcmp(key, "SigBlk") || !strcmp(key, "SigIgn") || !strcmp(key, "SigCgt"))
			spared |= strtoull(value, NULL, 16);
		else if ((whole = !strcmp(key, "CapEff")))
			out->capabilities = strtoull(value, NULL, 16);
	}
	err = err ? err : whole ? 0 : errno == ENOMEM ? -ENOMEM : -ESRCH;
	free(line);
	fclose(file);
	out->killed = pending & (~spared | SIGNAL(SIGKILL));
	if (err)
		free(out->groups);
	return err;
}

bool task_is_killed(pid_t thread)
{
	struct task_status status = { 0 };
	if (task_status_read(thread, &status))
		return false;
	free(status.groups);
	return status.killed;
}

bool task_maps(pid_t thread, dev_t device, ino_t number)
{
	FILE *file = open_file(thread, "maps");
	if (!file)
		return true;
	char wanted[64], *line = NULL;
	snprintf(wanted, sizeof(wanted), " %02x:%02x %llu ", major(device), minor(device),
		 (unsigned long long)number);
	bool found = false;
	for (size_t room = 0; !found && getline(&line, &room, file) > 0;) {
		const char *rights = strchr(line, ' ');
		found = strstr(line, wanted) && rights[2] == 'w' && rights[4] == 's';
	}
	free(line);
	fclose(file);
	return found;
}

/* False if the file cannot be opened or is empty. */
static bool read_line(pid_t thread, const char *name, char *out, int size)
{
	FILE *file = open_file(thread, name);
	bool found = file && fgets(out, size, file);
	if (file)
		fclose(file);
	return found;
}

bool task_is_blocked(pid_t thread)
{
	char text[128];
	const char *name_end =
		read_line(thread, "stat", text, sizeof(text)) ? strchr(text, ')') : NULL;
	return name_end ? name_end[2] == 'D' : thread != 0;
}

static bool read_major_faults(pid_t thread, uint64_t *out)
{
	enum { FIELDS_AFTER_NAME = 10 };
	char text[256];
	const char *at = read_line(thread, "stat", text, sizeof(text)) ? strrchr(text, ')') : NULL;
	for (unsigned i = 0; at && i < FIELDS_AFTER_NAME; i++)
		at = strchr(at + 1, ' ');
	*out = at ? strtoull(at, NULL, 10) : 0;
	return at;
}

bool task_io(pid_t thread, struct thread_io *out)
{
	FILE *file = open_file(thread, "io");
	if (!file)
		return false;
	char text[256] = "";
	size_t length = fread(text, 1, sizeof(text) - 1, file);
	fclose(file);
	const char *bytes = strstr(text, "rchar:"), *calls = strstr(text, "syscr:");
	if (!length || !bytes || !calls)
		return false;
	out->bytes = strtoull(bytes + strlen("rchar:"), NULL, 10);
	out->calls = strtoull(calls + strlen("syscr:"), NULL, 10);
	return read_major_faults(thread, &out->major_faults);
}

uint64_t task_program(pid_t thread)
{
	char name[32];
	if (!read_line(thread, "comm", name, sizeof(name)))
		return 0;
	uint64_t digest = 0;
	for (const char *at = name; *at; at++)
		if (*at < '0' || *at > '9')
			digest = mix64(digest + (uint8_t)*at);
	return digest;
}

bool task_waits_in(pid_t thread, long system_call)
{
	char text[32];
	return read_line(thread, "syscall", text, sizeof(text)) &&
	       strtol(text, NULL, 10) == system_call;
}

bool task_serves_nfs(pid_t thread)
{
	static _Atomic pid_t others[REMEMBERED];
	if (others[thread % REMEMBERED] == thread)
		return false;
	char name[32];
	bool serves = read_line(thread, "comm", name, sizeof(name)) && !strcmp(name, "nfsd\n");
	if (!serves)
		others[thread % REMEMBERED] = thread;
	return serves;
}
