/* node/mrc.h: the control command behind lendfsctl mrc. A request may have "class", "at" (sizes in
 * pages), "exact" (true for the profile) and "action" ("start", "stop" or "reset").
 * Threads: the main one only. */
#pragma once

#include "node/control.h"

json_t *mrc_answer(void *daemon, const json_t *request, struct error *why);
