/* fs/fuse/jobs.h: which job a request comes from, cheaply enough to ask on every read and write.
 * Threads: any. */
#pragma once

#include <fuse_lowlevel.h>

#include "base/cgroup.h"

struct job job_of_request(fuse_req_t req);
