/* node/system/mount_check.h: makes a directory ready to be mounted over. The path is resolved. */
#pragma once

#include "base/error.h"

/* Refuses a place that lendfs cannot cover, and clears away a dead lendfs mount. */
int mount_check(const char *path, struct error *why);
