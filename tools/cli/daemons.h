/* tools/cli/daemons.h: finds this user's daemons, and those that a command line means. */
#pragma once

#include "tools/cli/client.h"
#include "tools/cli/commands.h"

/* An array of what each says to "identify", with its "socket" added, in the order of their mounts.
 * One that is stopped or stuck has only the socket. The caller owns it; NULL without memory. */
json_t *daemons_list(void);

/* The same for the one that is named; if none is, for all, and at least one. */
int daemons_meant(const struct invocation *invocation, json_t **out, struct error *why);

/* The control socket of the one that is named, or of the only one. */
int daemons_pick(const struct invocation *invocation, char socket[PATH_MAX], struct error *why);
