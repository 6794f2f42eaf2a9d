/* node/system/oom.h: lent memory that the kernel cannot discard is safe only if, when RAM runs out
 * before the lender has given it back, the kernel kills the lender and nothing else. This asks for
 * that, and looks for obstacles: each is a static phrase, and NULL stands for none. */
#pragma once

#include "base/cgroup.h"

/* Call it before forbidding core dumps: after that, only root may open its oom_score_adj. */
void oom_open_score(void);

/* Makes this process the OOM killer's first choice, or undoes that. False if it cannot. */
bool oom_set_first(bool first);

/* By the kernel's settings, and those of the cgroups around this process. Cheap. */
const char *oom_kernel_obstacle(const struct cgroup_tree *tree);

/* Asks systemd, where it runs, what it does to this process's unit after an OOM kill there. It may
 * take two seconds. */
const char *oom_systemd_obstacle(const struct cgroup_tree *tree);
