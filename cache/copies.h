/* cache/copies.h: which pages of a volume one job has in its page cache, and which of them to drop
 * when there are more than the node's lender allows.
 *
 * The kernel tells of neither hits nor evictions. So the count is an upper bound, which dropping
 * makes true again, and an extent is known to be in use only when it comes back after a drop. One
 * that comes back soon then stays for more turns of the clock's hand, each time four times as many.
 *
 * Pure. Time is the count of pages filled. Threads: the owner locks. */
#pragma once

#include "base/list.h"
#include "base/table.h"

struct copies {
	struct table by_extent;
	struct list resident, ghosts; /* oldest first */
	uint64_t pages;		      /* resident */
	uint64_t clock;

	/* The owner's to set, in pages. */
	uint64_t allowed;
	uint64_t ram; /* the job's limit */
};

/* Pages of one extent of a volume, which has 64. */
struct copy {
	uint64_t extent;
	uint64_t first; /* the owner's name for the extent's first page */
	uint64_t pages; /* a bit for each */
};

void copies_init(struct copies *copies);
void copies_destroy(struct copies *copies);

/* The kernel has been given these pages. Without memory they go uncounted. */
void copies_filled(struct copies *copies, struct copy copy);

enum copies_step {
	COPIES_REST,
	COPIES_BUSY, /* ask again */
	COPIES_DROP, /* `out` is to be dropped; then ask again */
};

/* `in_use` is false once the job has long stopped reading, which ends its history. */
enum copies_step copies_next(struct copies *copies, bool in_use, struct copy *out);

/* Whether copies_next has enough to do to be worth waking a thread for. */
bool copies_want_attention(const struct copies *copies);

/* Leaves the pages to the kernel, a few for each call. True once there are none. */
bool copies_abandon(struct copies *copies);
