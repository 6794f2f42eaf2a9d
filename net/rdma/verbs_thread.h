/* net/rdma/verbs_thread.h: a thread that gives the kernel RDMA commands on behalf of others.
 *
 * The kernel refuses a command that is written to an RDMA descriptor by a thread whose credentials
 * have ever changed, even if they were changed back; and the file system's threads take on each
 * caller's. Hardware is driven from user space, so its data path needs no deputy.
 * There is one for the process. It sleeps until asked, and takes no lock that a caller may hold. */
#pragma once

#include <stdbool.h>

/* From the thread that starts the network's others, whose credentials it then shares. */
bool deputy_start(void);

/* Returns when the deputy has run `errand`. An errand may call this too. */
void deputy_run(void (*errand)(void *), void *argument);
