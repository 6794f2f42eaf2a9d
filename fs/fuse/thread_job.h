/* fs/fuse/thread_job.h: which job a thread is in and what it runs, cheaply enough to ask on every
 * request.
 * Threads: any. */
#pragma once

#include "base/cgroup.h"

struct job job_of_thread(pid_t pid);
uint64_t program_of_thread(pid_t pid); /* see task_program */
