/* fs/telling.h: follows whether the kernel knows a size that changed behind the mount.
 * It learns of a smaller one only from attributes or a short read, and ignores either if an
 * invalidation overtakes it; it would then show zeros past the end. So while the size is untold,
 * invalidations that can wait do. The proof that ends this is an open that was refused with ESTALE,
 * and has come again with no invalidation in between: its lookup cannot have been overtaken.
 * Threads: the owner locks, except to read `untold`. Pure. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* The file's invalidations so far. */
struct disturbance {
	unsigned finished;
	bool pending;
};

struct telling {
	atomic_bool untold;
	bool offered; /* attributes have gone to the kernel, which has probably taken them */

	/* The last open that was sent back. */
	pid_t thread;
	unsigned finished;
	uint64_t at;
};

void telling_begin(struct telling *telling);
void telling_offer(struct telling *telling, struct disturbance disturbance);
void telling_opened(struct telling *telling, struct disturbance disturbance, pid_t thread);

/* Whether to refuse an open, and the news that one is being refused. */
bool telling_wants_lookup(const struct telling *telling, struct disturbance disturbance,
			  uint64_t now);
void telling_send_back(struct telling *telling, struct disturbance disturbance, pid_t thread,
		       uint64_t now);
