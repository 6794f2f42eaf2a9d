/* base/cgroup.h: finds and reads memory cgroups, v1 and v2, and the machine's own figures.
 * Threads: any thread may call anything; nothing here keeps a descriptor. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum { JOB_CGROUPS = 4 };

/* The processes that compete for one stretch of page cache: those under one memory limit. */
struct job {
	uint64_t id; /* the cgroup whose limit binds; 0 where only the machine's RAM does */
	bool apart;  /* that limit leaves this daemon out, so this node's own lender adds to it */
	uint64_t ram_bytes; /* that limit, or the machine's RAM; 0 if it cannot be told */
	uint64_t cgroups[JOB_CGROUPS]; /* `id`, then those above it that have a limit; then zeros */
};

/* The job of a process or thread; job 0 if it cannot be told. Reads /proc and /sys, so the caller
 * should remember the answer for a while. */
struct job cgroup_job_of(pid_t pid);

#define CGROUP_PATH_BYTES 1024
#define CGROUP_UNLIMITED UINT64_MAX

enum { NUMA_NODES_MAX = 1024 };

/* Where the hierarchy with the memory controller is mounted. */
struct cgroup_tree {
	const char *system; /* what precedes /proc and /sys: "" except in tests; not owned */
	uint64_t machine_bytes;
	/* A GPU's memory can show as a NUMA node without processors. Only if there is such a node,
	 * this has a bit for each of the others. */
	uint64_t ram_nodes[NUMA_NODES_MAX / 64];
	int version;		       /* 1 or 2; 0 if there is no such hierarchy in sight */
	char mount[CGROUP_PATH_BYTES]; /* the directory */
	char top[CGROUP_PATH_BYTES];   /* the cgroup that it shows; "" for the root */
};

struct cgroup {
	const struct cgroup_tree *tree;
	char path[CGROUP_PATH_BYTES]; /* its directory */
};

void cgroup_tree_find(const char *system, struct cgroup_tree *tree);

/* Looks at the NUMA nodes again: a driver may bring memory online at any time. */
void cgroup_tree_update(struct cgroup_tree *tree);

/* The cgroup of a process, or of the caller for pid 0. -ENOENT if the mount does not show it. */
int cgroup_of(const struct cgroup_tree *tree, pid_t pid, struct cgroup *out);

/* Moves to the parent; false at the top of what can be seen. */
bool cgroup_up(struct cgroup *cgroup);

/* The charge at which the kernel starts to reclaim from it, if that is below the machine's RAM;
 * otherwise CGROUP_UNLIMITED. */
uint64_t cgroup_limit(const struct cgroup *cgroup);

/* Moves to the nearest cgroup whose limit can be reached; false if there is none. One that is no
 * lower than a limit above it cannot: its pages are reclaimed together with its siblings'. */
bool cgroup_find_binding(struct cgroup *cgroup);

/* Its inode number, which is the same in every namespace; 0 if it is gone. */
uint64_t cgroup_id(const struct cgroup *cgroup);

/* What is charged to it and to those below it; UINT64_MAX if that cannot be read. */
uint64_t cgroup_usage(const struct cgroup *cgroup);

/* The first number in one of its files, or on the line that starts with `key`; else 0. */
uint64_t cgroup_number(const struct cgroup *cgroup, const char *name, const char *key);

/* Opens one of its files, close-on-exec. Returns the descriptor, or a negative errno value. */
int cgroup_open(const struct cgroup *cgroup, const char *name, int flags);

struct job cgroup_job_in(const struct cgroup_tree *tree, pid_t pid); /* as cgroup_job_of */

/* The state of the machine's RAM, or of what is charged to a cgroup and those below it. All is in
 * bytes. The last two only grow, and stay 0 where the kernel does not keep them. */
struct memory_reading {
	uint64_t total, used;
	uint64_t free; /* what can be taken before the kernel starts to reclaim */
	/* The kernel's two lists of reclaimable pages. MADV_FREE memory is among the inactive. */
	uint64_t active_file, inactive_file;
	uint64_t cache; /* pages of files alone: neither MADV_FREE memory nor tmpfs */
	uint64_t dirty; /* with those being written */
	uint64_t slab;	/* reclaimable dentries and inodes */

	uint64_t refaulted; /* read again after an eviction */
	uint64_t stalled_ns;
};

int cgroup_read(const struct cgroup *cgroup, struct memory_reading *out);
int cgroup_read_machine(const struct cgroup_tree *tree, struct memory_reading *out);
