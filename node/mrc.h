/* node/mrc.h: the control command behind lendfsctl mrc. A request may have "class", "at" (sizes in
 * pages), "exact" (true for the profile) and "action" ("start", "stop" or "reset").
 * Threads: the main one only. */
#pragma once

#include "node/control.h"

/* `self` is the daemon. */
json_t *mrc_answer(void *self, const json_t *request, struct error *why);
