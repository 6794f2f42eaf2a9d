/* fs/store/proc_task.h: what /proc says of a thread that has sent a request. Thread 0 is one that
 * the daemon's PID namespace cannot see.
 * Threads: any. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include "fs/policy/access_pattern.h"

struct task_status {
	uid_t user;    /* for files */
	gid_t *groups; /* the caller frees them */
	size_t group_count;
	uint64_t capabilities;
	bool killed; /* a signal is about to end its process, or has begun to */
};

int task_status_read(pid_t thread, struct task_status *out);
bool task_is_killed(pid_t thread);

/* Whether its process has a shared, writable mapping of the file; true if that cannot be told. */
bool task_maps(pid_t thread, dev_t device, ino_t number);

/* Whether it sleeps uninterruptibly. Any but thread 0 is taken to, if it cannot be looked at. */
bool task_is_blocked(pid_t thread);

bool task_io(pid_t thread, struct thread_io *out); /* false if that cannot be told */

/* A digest of its name, without the digits that tell a program's threads apart; 0 if unknown. */
uint64_t task_program(pid_t thread);

bool task_waits_in(pid_t thread, long system_call); /* false if that cannot be told */

/* Whether it belongs to the kernel's NFS server. Cheap enough for every request. */
bool task_serves_nfs(pid_t thread);
