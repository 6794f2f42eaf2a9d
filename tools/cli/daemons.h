/* tools/cli/daemons.h: all of this user's daemons, for commands that concern a whole machine. */
#pragma once

#include "tools/cli/client.h"
#include "tools/cli/commands.h"

/* An array of what each says to "identify", with its "socket" added, in the order of their mounts.
 * One that is stopped or stuck has only the socket. The caller owns it; NULL without memory. */
json_t *daemons_list(void);

/* The same for the daemon that the command line names; if it names none, for all, and at least one.
 */
int daemons_meant(const struct invocation *invocation, json_t **out, struct error *why);

/* A string member of an object; empty if it has none. */
const char *text_at(const json_t *object, const char *key);

void pause_for(uint64_t ns);
