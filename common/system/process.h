/* common/system/process.h: this process's memory, limits and descriptors, and a child for a call
 * that may hang. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* What `lend = N%` is a percentage of: the machine's RAM, or the tightest limit among the cgroups
 * that hold this process. */
uint64_t process_memory_bytes(void);

void process_raise_limit(int resource); /* an RLIMIT_, to its hard value */
void process_silence(void);		/* points descriptors 0 to 2 at /dev/null */
void process_close_all_but(const int *keep, size_t count); /* and but those three */

/* Only death ends a wait for a mount that is stuck, so this has a child call `ask`, with no
 * descriptor but `kept_fd` (or -1). Returns its answer, -ETIMEDOUT after 3 s, or another negative
 * errno value if there was no child to answer. Threads: before there are any others. */
int64_t process_ask(int64_t (*ask)(const void *), const void *argument, int kept_fd);
