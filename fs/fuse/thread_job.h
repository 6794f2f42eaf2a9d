/* fs/fuse/thread_job.h: which job a thread is in, cheaply enough to ask on every read and write.
 * Threads: any. */
#pragma once

#include "base/cgroup.h"

struct job job_of_thread(pid_t pid);
