/* fs/coherence/size_probe.h: makes the kernel take a file's size, and sees that it has.
 *
 * No notification can give the kernel a smaller size, and it silently ignores attributes whose
 * request something has overtaken. So a thread of the daemon's stats the file through the mount
 * until the kernel shows the size. If writes keep overtaking that, it calls chown(-1, -1), which
 * excludes them and whose reply the kernel always takes. It reaches the file by a name in a
 * directory that only it can see. None of these requests goes to the store.
 * Threads: any, with no lock held. */
#pragma once

#include "fs/coherence/file_state.h"
#include "fs/fuse/protocol.h"

struct size_probes *size_probes_create(void);		      /* for free(); NULL without memory */
bool size_probes_can_reach(const struct size_probes *probes); /* the mount, as far as is known */

/* `snapshot` gives the other attributes. Fails with -ETIMEDOUT at the deadline, and with -ENODEV
 * if no path leads to the mount any more. */
int size_probe_run(struct file_state *state, const struct stat_snapshot *snapshot,
		   uint64_t deadline);

enum probe_request { NOT_A_PROBE, PROBE_ANSWERED, PROBE_ON_ITS_WAY /* through the root */ };

/* Call it for every request. */
enum probe_request size_probe_answer(struct fs *fs, const struct kernel_message *message);
