#include "base/cgroup.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/text.h"
#include "base/util.h"

/* Room for /proc/vmstat, the longest of the files that are read whole. */
#define TEXT_BYTES 12288

#define NODES "sys/devices/system/node"

static int open_in(const char *directory, const char *name, int flags)
{
	char path[2 * CGROUP_PATH_BYTES];
	if (snprintf(path, sizeof(path), "%s/%s", directory, name) >= (int)sizeof(path))
		return -ENAMETOOLONG;
	int fd = open(path, flags | O_CLOEXEC);
	return fd < 0 ? -errno : fd;
}

/* Leaves `text` empty on failure. It allocates nothing, as it runs when memory is shortest. */
static int read_text(const char *directory, const char *name, char *text, size_t size)
{
	text[0] = '\0';
	int fd = open_in(directory, name, O_RDONLY);
	if (fd < 0)
		return fd;
	size_t length = 0;
	ssize_t got = 0;
	while (length < size - 1 && (got = read(fd, text + length, size - 1 - length)) > 0)
		length += (size_t)got;
	int err = got < 0 ? -errno : 0;
	close(fd);
	text[err ? 0 : length] = '\0';
	return err;
}

/* A file that holds one number; `otherwise` if it is missing or says "max". */
static uint64_t read_number(const char *directory, const char *name, uint64_t otherwise)
{
	char text[32], *end;
	read_text(directory, name, text, sizeof(text));
	uint64_t number = strtoull(text, &end, 10);
	return end == text ? otherwise : number;
}

/* The number on the line that starts with `key` and a space; 0 if there is none. */
static uint64_t field(const char *text, const char *key)
{
	size_t length = strlen(key);
	for (const char *at = text; (at = strstr(at, key)); at += length)
		if ((at == text || at[-1] == '\n') && at[length] == ' ')
			return strtoull(at + length, NULL, 10);
	return 0;
}

static bool lists_memory(const char *list)
{
	for (const char *at = list; (at = strstr(at, "memory")); at++)
		if ((at == list || at[-1] == ',') && (at[6] == ',' || at[6] == '\0'))
			return true;
	return false;
}

/* Finds a process's memory cgroup in /proc. On a hybrid system the v1 line is the one that counts,
 * since a controller belongs to one hierarchy. Returns the version, or 0. */
static int read_membership(const char *system, pid_t pid, char name[CGROUP_PATH_BYTES])
{
	char file[64] = "proc/self/cgroup", text[TEXT_BYTES], *rest = text, *line;
	if (pid)
		snprintf(file, sizeof(file), "proc/%d/cgroup", (int)pid);
	read_text(system, file, text, sizeof(text));
	int version = 0;
	while (version != 1 && (line = strsep(&rest, "\n"))) {
		strsep(&line, ":");
		const char *controllers = strsep(&line, ":");
		if (!line || strlen(line) >= CGROUP_PATH_BYTES)
			continue;
		if (*controllers && !lists_memory(controllers))
			continue;
		version = *controllers ? 1 : 2;
		snprintf(name, CGROUP_PATH_BYTES, "%s", strcmp(line, "/") ? line : "");
	}
	return version;
}

/* What follows `top` in `path`, or NULL if the path lies elsewhere. In a cgroup namespace, a path
 * outside it starts with "/..". */
static const char *below(const char *path, const char *top)
{
	size_t length = strlen(top);
	if (strncmp(path, top, length) != 0 || (path[length] && path[length] != '/'))
		return NULL;
	const char *rest = path + length;
	return !strncmp(rest, "/..", 3) && (!rest[3] || rest[3] == '/') ? NULL : rest;
}

/* Takes the mount on this line of mountinfo if it shows `own`, and more than the best so far. */
static void consider_mount(struct cgroup_tree *tree, char *line, int version, const char *own)
{
	char *tail = strstr(line, " - "), *words[5];
	if (!tail)
		return;
	*tail = '\0';
	tail += 3;
	const char *type = strsep(&tail, " ");
	strsep(&tail, " ");
	const char *options = strsep(&tail, "\n");
	for (size_t i = 0; i < COUNT_OF(words); i++)
		words[i] = strsep(&line, " ");
	if (!options || !words[4] || strcmp(type, version == 1 ? "cgroup" : "cgroup2") != 0)
		return;
	if (version == 1 && !lists_memory(options))
		return;
	const char *top = strcmp(words[3], "/") ? text_unescape_mount(words[3]) : "";
	const char *directory = text_unescape_mount(words[4]);
	if (!below(own, top) || (tree->version && strlen(top) > strlen(tree->top)))
		return;
	if (strlen(tree->system) + strlen(directory) >= sizeof(tree->mount))
		return;
	tree->version = version;
	snprintf(tree->mount, sizeof(tree->mount), "%s%s", tree->system, directory);
	snprintf(tree->top, sizeof(tree->top), "%s", top);
}

static void find_ram_nodes(struct cgroup_tree *tree)
{
	char pattern[CGROUP_PATH_BYTES], processors[2];
	snprintf(pattern, sizeof(pattern), "%s/" NODES "/node[0-9]*", tree->system);
	memset(tree->ram_nodes, 0, sizeof(tree->ram_nodes));
	bool all = true;
	glob_t found;
	if (glob(pattern, GLOB_NOSORT, NULL, &found))
		return;
	for (size_t i = 0; i < found.gl_pathc; i++) {
		uint64_t node =
			strtoull(strrchr(found.gl_pathv[i], '/') + strlen("/node"), NULL, 10);
		read_text(found.gl_pathv[i], "cpulist", processors, sizeof(processors));
		if (processors[0] >= '0' && node < NUMA_NODES_MAX)
			tree->ram_nodes[node / 64] |= 1ULL << node % 64;
		else
			all = false;
	}
	globfree(&found);
	if (all)
		memset(tree->ram_nodes, 0, sizeof(tree->ram_nodes));
}

void cgroup_tree_update(struct cgroup_tree *tree)
{
	struct memory_reading machine;
	find_ram_nodes(tree);
	if (cgroup_read_machine(tree, &machine))
		machine.total = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)getpagesize();
	tree->machine_bytes = machine.total;
}

void cgroup_tree_find(const char *system, struct cgroup_tree *tree)
{
	*tree = (struct cgroup_tree){ .system = system };
	cgroup_tree_update(tree);

	char own[CGROUP_PATH_BYTES], path[CGROUP_PATH_BYTES], *line = NULL;
	int version = read_membership(system, 0, own);
	snprintf(path, sizeof(path), "%s/proc/self/mountinfo", system);
	FILE *mounts = version ? fopen(path, "re") : NULL;
	if (!mounts)
		return;
	for (size_t size = 0; getline(&line, &size, mounts) > 0;)
		consider_mount(tree, line, version, own);
	free(line);
	fclose(mounts);
}

int cgroup_of(const struct cgroup_tree *tree, pid_t pid, struct cgroup *out)
{
	char name[CGROUP_PATH_BYTES];
	if (!tree->version || read_membership(tree->system, pid, name) != tree->version)
		return -ENOENT;
	const char *rest = below(name, tree->top);
	if (!rest)
		return -ENOENT;
	out->tree = tree;
	int length = snprintf(out->path, sizeof(out->path), "%s%s", tree->mount, rest);
	return length < (int)sizeof(out->path) ? 0 : -ENAMETOOLONG;
}

static bool at_top(const struct cgroup *cgroup)
{
	return strlen(cgroup->path) <= strlen(cgroup->tree->mount);
}

bool cgroup_up(struct cgroup *cgroup)
{
	char *slash = strrchr(cgroup->path, '/');
	if (at_top(cgroup) || !slash)
		return false;
	*slash = '\0';
	return true;
}

static uint64_t limit_v1(const struct cgroup *cgroup)
{
	uint64_t limit = read_number(cgroup->path, "memory.limit_in_bytes", CGROUP_UNLIMITED);
	if (!at_top(cgroup))
		return limit;
	/* A container cannot see the cgroups above its own, but v1 tells it their lowest limit. */
	char text[TEXT_BYTES];
	read_text(cgroup->path, "memory.stat", text, sizeof(text));
	uint64_t inherited = field(text, "hierarchical_memory_limit");
	return inherited ? min_u64(limit, inherited) : limit;
}

static uint64_t limit_v2(const struct cgroup *cgroup)
{
	return min_u64(read_number(cgroup->path, "memory.max", CGROUP_UNLIMITED),
		       read_number(cgroup->path, "memory.high", CGROUP_UNLIMITED));
}

uint64_t cgroup_limit(const struct cgroup *cgroup)
{
	uint64_t limit = cgroup->tree->version == 1 ? limit_v1(cgroup) : limit_v2(cgroup);
	return limit < cgroup->tree->machine_bytes ? limit : CGROUP_UNLIMITED;
}

uint64_t cgroup_usage(const struct cgroup *cgroup)
{
	const char *name = cgroup->tree->version == 1 ? "memory.usage_in_bytes" : "memory.current";
	return read_number(cgroup->path, name, UINT64_MAX);
}

uint64_t cgroup_number(const struct cgroup *cgroup, const char *name, const char *key)
{
	char text[256];
	read_text(cgroup->path, name, text, sizeof(text));
	return key ? field(text, key) : strtoull(text, NULL, 10);
}

int cgroup_open(const struct cgroup *cgroup, const char *name, int flags)
{
	return open_in(cgroup->path, name, flags);
}

bool cgroup_find_binding(struct cgroup *cgroup)
{
	uint64_t lowest = CGROUP_UNLIMITED;
	struct cgroup at = *cgroup;
	do {
		uint64_t limit = cgroup_limit(&at);
		if (limit != CGROUP_UNLIMITED && limit <= lowest) {
			lowest = limit;
			*cgroup = at;
		}
	} while (cgroup_up(&at));
	return lowest != CGROUP_UNLIMITED;
}

uint64_t cgroup_id(const struct cgroup *cgroup)
{
	struct stat status;
	return stat(cgroup->path, &status) ? 0 : status.st_ino;
}

struct job cgroup_job_in(const struct cgroup_tree *tree, pid_t pid)
{
	struct cgroup at, own;
	/* FUSE gives pid 0 for a caller outside the daemon's pid namespace. */
	if (pid <= 0)
		return (struct job){ 0 };
	struct job job = { .ram_bytes = tree->machine_bytes };
	if (cgroup_of(tree, pid, &at) || !cgroup_find_binding(&at) || !(job.id = cgroup_id(&at)))
		return job;
	job.apart = !cgroup_of(tree, 0, &own) && !below(own.path, at.path);
	job.ram_bytes = cgroup_limit(&at);
	job.cgroups[0] = job.id;
	for (unsigned count = 1; count < JOB_CGROUPS && cgroup_up(&at) && cgroup_find_binding(&at);)
		job.cgroups[count++] = cgroup_id(&at);
	return job;
}

static struct cgroup_tree real_tree;

static void find_real_tree(void)
{
	cgroup_tree_find("", &real_tree);
}

struct job cgroup_job_of(pid_t pid)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	pthread_once(&once, find_real_tree);
	return cgroup_job_in(&real_tree, pid);
}

/* The time for which some task has waited for memory, from a pressure stall file. */
static uint64_t read_stall(const char *directory, const char *name)
{
	char text[256];
	read_text(directory, name, text, sizeof(text));
	const char *total = strstr(text, "total=");
	return total ? strtoull(total + strlen("total="), NULL, 10) * MICROSECOND : 0;
}

/* Linux 5.9 split the counter in two. */
static uint64_t refaulted(const char *text)
{
	uint64_t pages = field(text, "workingset_refault_file") + field(text, "workingset_refault");
	return pages * (uint64_t)getpagesize();
}

static void parse_v1(const char *text, struct memory_reading *out)
{
	out->active_file = field(text, "total_active_file");
	out->inactive_file = field(text, "total_inactive_file");
	out->cache = less(field(text, "total_cache"), field(text, "total_shmem"));
	out->dirty = field(text, "total_dirty") + field(text, "total_writeback");
	out->refaulted = field(text, "total_workingset_refault_file") * (uint64_t)getpagesize();
}

static void parse_v2(const char *text, struct memory_reading *out)
{
	out->active_file = field(text, "active_file");
	out->inactive_file = field(text, "inactive_file");
	out->cache = less(field(text, "file"), field(text, "shmem"));
	out->dirty = field(text, "file_dirty") + field(text, "file_writeback");
	out->slab = field(text, "slab_reclaimable");
	out->refaulted = refaulted(text);
}

int cgroup_read(const struct cgroup *cgroup, struct memory_reading *out)
{
	bool v1 = cgroup->tree->version == 1;
	char text[TEXT_BYTES];
	int err = read_text(cgroup->path, "memory.stat", text, sizeof(text));
	if (err)
		return err;
	uint64_t used = cgroup_usage(cgroup);
	if (used == UINT64_MAX)
		return -ENODATA;
	*out = (struct memory_reading){ .used = used };
	out->total = min_u64(cgroup_limit(cgroup), cgroup->tree->machine_bytes);
	out->free = less(out->total, used);
	if (v1) {
		parse_v1(text, out);
	} else {
		parse_v2(text, out);
		out->stalled_ns = read_stall(cgroup->path, "memory.pressure");
	}
	return 0;
}

static uint64_t kib_field(const char *text, const char *prefix, const char *name)
{
	char key[64];
	snprintf(key, sizeof(key), "%s%s:", prefix, name);
	return field(text, key) * KIB;
}

/* The machine's meminfo, or with a prefix to each line a NUMA node's, which has FilePages in place
 * of Cached and Buffers. */
static void add_meminfo(const char *text, const char *prefix, struct memory_reading *out)
{
	uint64_t files =
		kib_field(text, prefix, "Cached") + kib_field(text, prefix, "Buffers") +
		less(kib_field(text, prefix, "FilePages"), kib_field(text, prefix, "SwapCached"));
	out->total += kib_field(text, prefix, "MemTotal");
	out->free += kib_field(text, prefix, "MemFree");
	out->active_file += kib_field(text, prefix, "Active(file)");
	out->inactive_file += kib_field(text, prefix, "Inactive(file)");
	out->cache += less(files, kib_field(text, prefix, "Shmem"));
	out->dirty += kib_field(text, prefix, "Dirty") + kib_field(text, prefix, "Writeback");
	out->slab += kib_field(text, prefix, "SReclaimable");
}

static void add_ram_nodes(const struct cgroup_tree *tree, char text[TEXT_BYTES],
			  struct memory_reading *out)
{
	for (unsigned node = 0; node < NUMA_NODES_MAX; node++) {
		char name[64], prefix[16];
		if (!(tree->ram_nodes[node / 64] >> node % 64 & 1))
			continue;
		snprintf(name, sizeof(name), NODES "/node%u/meminfo", node);
		snprintf(prefix, sizeof(prefix), "Node %u ", node);
		read_text(tree->system, name, text, TEXT_BYTES);
		add_meminfo(text, prefix, out);
	}
}

int cgroup_read_machine(const struct cgroup_tree *tree, struct memory_reading *out)
{
	char text[TEXT_BYTES];
	*out = (struct memory_reading){ 0 };
	add_ram_nodes(tree, text, out);
	if (!out->total) {
		int err = read_text(tree->system, "proc/meminfo", text, sizeof(text));
		if (err)
			return err;
		add_meminfo(text, "", out);
	}
	if (!out->total)
		return -ENODATA;
	/* kswapd wakes at the low watermark, a quarter above this minimum, and works up to the high
	 * one, which is half above it or 0.2% of RAM above it, whichever is more. */
	uint64_t minimum = read_number(tree->system, "proc/sys/vm/min_free_kbytes", 0) * KIB;
	uint64_t watermark = minimum + max_u64(minimum / 2, out->total / 500);
	out->used = less(out->total, out->free);
	out->free = less(out->free, watermark);

	read_text(tree->system, "proc/vmstat", text, sizeof(text));
	out->refaulted = refaulted(text);
	out->stalled_ns = read_stall(tree->system, "proc/pressure/memory");
	return 0;
}
