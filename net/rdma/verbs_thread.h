/* net/rdma/verbs_thread.h: a thread that gives the kernel RDMA commands on behalf of others.
 *
 * The kernel refuses a command that is written to an RDMA descriptor by a thread whose credentials
 * have ever changed, even if they were changed back; and the file system's threads take on each
 * caller's. Hardware is driven from user space, so its data path does not come here.
 * Threads: any. There is one for the life of the process; it takes no lock that a caller holds. */
#pragma once

#include <stdbool.h>

/* From the thread that starts the network's others, whose credentials it then shares. */
bool verbs_thread_start(void);

/* Returns when `function` has run there. That may call this too. */
void verbs_thread_run(void (*function)(void *), void *argument);
