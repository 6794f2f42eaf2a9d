/* Processes that entered a directory before lendfs covered it. Their reads miss the pool, and their
 * writes pass lendfs by. */
#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/path.h"
#include "tools/doctor/doctor.h"

enum { NAMED_MAX = 20, PROC_PATH_BYTES = 32 };

struct beneath_search {
	const char *directory;
	dev_t device;
	ino_t namespace;
	char path[PATH_MAX]; /* the last that was found beneath */
};

/* Asks no file system that keeps attributes. 0 if it cannot be told. */
static dev_t device_of(int directory, const char *name)
{
	struct statx found;
	return statx(directory, name, AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, 0, &found)
		       ? 0
		       : makedev(found.stx_dev_major, found.stx_dev_minor);
}

/* A file whose path still leads to its device is on a mount that lies above ours. */
static bool is_hidden(const struct beneath_search *search, dev_t device)
{
	return !search->device ||
	       (device && device != search->device && device != device_of(AT_FDCWD, search->path));
}

static bool link_leads_beneath(struct beneath_search *search, int directory, const char *link)
{
	ssize_t length = readlinkat(directory, link, search->path, sizeof(search->path) - 1);
	search->path[length > 0 ? length : 0] = '\0';
	return length > 0 && path_within(search->path, search->directory) &&
	       is_hidden(search, device_of(directory, link));
}

/* `process` is its directory in /proc. */
static bool has_open_file(struct beneath_search *search, const char *process)
{
	char path[PROC_PATH_BYTES + 8];
	snprintf(path, sizeof(path), "%s/fd", process);
	DIR *files = opendir(path);
	bool found = false;
	for (const struct dirent *entry; files && !found && (entry = readdir(files));)
		found = link_leads_beneath(search, dirfd(files), entry->d_name);
	if (files)
		closedir(files);
	return found;
}

/* A line has the addresses, rights, offset, device and inode, and then the path. */
static bool maps_beneath(struct beneath_search *search, char *line)
{
	char *path = strchr(line, '/'), *device = line, *minor;
	if (!path)
		return false;
	snprintf(search->path, sizeof(search->path), "%.*s", (int)strcspn(path, "\n"), path);
	if (!path_within(search->path, search->directory))
		return false;
	for (unsigned skipped = 0; skipped < 3; skipped++)
		device += strcspn(device, " ") + 1;
	unsigned major = strtoul(device, &minor, 16);
	return is_hidden(search, makedev(major, strtoul(minor + 1, NULL, 16)));
}

static bool has_mapping(struct beneath_search *search, const char *process)
{
	char path[PROC_PATH_BYTES + 8];
	snprintf(path, sizeof(path), "%s/maps", process);
	FILE *maps = fopen(path, "re");
	char *line = NULL;
	size_t size = 0;
	bool found = false;
	while (maps && !found && getline(&line, &size, maps) > 0)
		found = maps_beneath(search, line);
	free(line);
	if (maps)
		fclose(maps);
	return found;
}

static ino_t namespace_of(const char *process)
{
	char path[PROC_PATH_BYTES + 8];
	struct stat found;
	snprintf(path, sizeof(path), "%s/ns/mnt", process);
	return stat(path, &found) ? 0 : found.st_ino;
}

/* What keeps the process beneath, or NULL. In another mount namespace a path means another file. */
static const char *what_holds(struct beneath_search *search, const char *process, const char *name)
{
	char cwd[PROC_PATH_BYTES + 8];
	if (namespace_of(process) != search->namespace || !strcmp(name, "lendfs") ||
	    !strcmp(name, "lend-watchdog"))
		return NULL;
	if (has_open_file(search, process))
		return "has open";
	if (has_mapping(search, process))
		return "has mapped";
	snprintf(cwd, sizeof(cwd), "%s/cwd", process);
	return link_leads_beneath(search, AT_FDCWD, cwd) ? "works in" : NULL;
}

static void report(struct doctor *doctor, const struct beneath_search *search, long pid,
		   const char *name, const char *hold)
{
	json_t *found;
	if (search->device)
		found = finding(
			doctor, "beneath", FAULT,
			"process %ld (%s) is beneath the mount, where it bypasses lendfs: it "
			"%s %s.\nRestart it; a shell needs only cd \"$PWD\". Mount before "
			"the programs start.",
			pid, name, hold, search->path);
	else
		found = finding(doctor, "beneath", WARNING,
				"process %ld (%s) would be left beneath a mount: it %s %s.\n"
				"Stop it before mounting, or restart it afterwards.",
				pid, name, hold, search->path);
	json_object_set_new(found, "pid", json_integer(pid));
}

void check_beneath(struct doctor *doctor, const char *directory, dev_t device)
{
	struct beneath_search search = { directory, device, namespace_of("/proc/self"), "" };
	DIR *processes = opendir("/proc");
	unsigned count = 0;
	for (const struct dirent *entry; processes && (entry = readdir(processes));) {
		long pid = strtol(entry->d_name, NULL, 10);
		if (pid <= 0 || pid == getpid())
			continue;
		char process[PROC_PATH_BYTES], name[64];
		snprintf(process, sizeof(process), "/proc/%ld", pid);
		const char *hold =
			what_holds(&search, process, read_first_line(process, "comm", name));
		if (hold && ++count <= NAMED_MAX)
			report(doctor, &search, pid, name, hold);
	}
	if (processes)
		closedir(processes);
	if (count > NAMED_MAX)
		finding(doctor, "beneath", NOTE, "so are %u more.\nRun doctor again after these.",
			count - NAMED_MAX);
	else if (!count)
		finding(doctor, "beneath", FINE, "no process%s is beneath %s",
			geteuid() ? " of this user's" : "", directory);
}
