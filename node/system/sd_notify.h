/* node/system/sd_notify.h: tells a service manager such as systemd how the daemon is getting on, by
 * the protocol of sd_notify(3). Without $NOTIFY_SOCKET it does nothing.
 * Threads: the main one only. */
#pragma once

void sd_notify_send(const char *state); /* such as "READY=1" */
