/* node/commands.h: the commands of the control socket, whose `self` is the daemon.
 * Threads: the main one only. */
#pragma once

#include "node/control/server.h"

extern const struct control_command daemon_commands[];
