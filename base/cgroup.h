/* base/cgroup.h: reads memory cgroups, v1 and v2. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* The processes that compete for one stretch of page cache: those under one memory limit. */
struct job {
	uint64_t id; /* the cgroup whose limit binds; 0 where only the machine's RAM does */
	bool apart;  /* that limit leaves this daemon out, so this node's own lender adds to it */
};

/* The job of a process or thread; job 0 if it cannot be told. Reads /proc and /sys, so the caller
 * should remember the answer for a while. Any thread may call it. */
struct job cgroup_job_of(pid_t pid);
