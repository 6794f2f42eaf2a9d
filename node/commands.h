/* node/commands.h: the control commands drain, drain-state and resume, whose `self`
 * is the daemon. Each answers with the state of the drain. Threads: the main one only. */
#pragma once

#include <jansson.h>

#include "base/error.h"

json_t *drain_command(void *self, const json_t *request, struct error *why);
json_t *drain_state_command(void *self, const json_t *request, struct error *why);
json_t *resume_command(void *self, const json_t *request, struct error *why);
