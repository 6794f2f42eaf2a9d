/* node/system/oom.h: memory that stays is safe to lend only if, when RAM runs out before the lender
 * has given it back, the kernel kills the lender and nothing else. This finds out whether it would.
 * Each function returns NULL if it sees no obstacle, and otherwise a static phrase that names it.
 */
#pragma once

#include "base/cgroup.h"

/* By the kernel's settings, and those of the cgroups around this process. Cheap. */
const char *oom_kernel_obstacle(const struct cgroup_tree *tree);

/* Asks systemd, where it runs, what it does to this process's unit after an OOM kill there. It may
 * take two seconds. */
const char *oom_systemd_obstacle(const struct cgroup_tree *tree);
