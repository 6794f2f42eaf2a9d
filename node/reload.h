/* node/reload.h: reads the config file and the secrets again, in a side task, and applies them all
 * or not at all.
 * Threads: the main one only. */
#pragma once

#include <jansson.h>

#include "base/async_task.h"

struct daemon;

/* It starts as zeros. */
struct reload {
	struct async_task *task; /* NULL unless the files are being read */
	uint64_t asked;		 /* add 1 for a reload */
	uint64_t answered;	 /* one reload may answer several requests */
	json_t *outcome;	 /* of the last to end */
	uint64_t expel_at;	 /* when connections under a withdrawn secret end; 0 for never */
};

/* Returns when to call it again. Do so as well when the task's fd is readable. */
uint64_t reload_tick(struct daemon *daemon, uint64_t now);

/* False if the task is stuck in a file or in DNS, and so still uses the daemon's options. */
bool reload_destroy(struct reload *reload);
