/* fs/coherence/lost_writes.h: remembers that writes to a file were answered and then lost, until
 * each handle that was open has been told. A handle keeps the count that it has `seen`.
 * Threads: any, with no lock held. */
#pragma once

#include "fs/state.h"

/* Under the file's lock. */
struct lost_writes {
	atomic_uint count;
	int last;
	bool unreported; /* by any fsync */
};

static inline unsigned lost_writes_count(const struct lost_writes *losses)
{
	return losses->count;
}

/* Logs it, and empties the file's caches. */
void lost_writes_record(struct file_state *state, int err);

/* The last loss, if there has been one since *seen; else 0. A close reports it every time. An
 * fsync does so once, and also reports an older one that no fsync has. */
int lost_writes_at_close(struct file_state *state, const atomic_uint *seen);
int lost_writes_at_sync(struct file_state *state, atomic_uint *seen);
