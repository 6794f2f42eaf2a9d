/* cache/policy/copies.h: decides which of a volume's pages to drop from one job's page cache, from
 * its fills and opens, when it has more than the node's lender allows. The borrower calls it.
 *
 * The kernel tells of neither hits nor evictions. So the count is an upper bound, which dropping
 * makes true again. An extent whose file has stayed closed has had no hit, and goes first. One of
 * an open file is known to be in use only when it comes back after a drop; the sooner, the longer
 * it then stays. Stays differ by chance, so that a hot set is never all missing at once. Time is
 * the count of pages filled.
 * Threads: the owner locks. */
#pragma once

#include "base/list.h"
#include "base/table.h"

enum { COPIES_TABLES = 64 };

/* In the order in which they give way when none has an extent that is due. */
enum copies_queue {
	COPIES_OPEN_COLD, /* its file is open */
	COPIES_CLOSED,	  /* it has been read again, or come back */
	COPIES_OPEN_HOT,  /* its file is open, and it has come back */
	COPIES_FRESH,	  /* it may have been read ahead, and be yet to be used */
	COPIES_QUEUES
};

struct copies {
	struct table by_extent[COPIES_TABLES]; /* so many, that none takes long to grow */
	uint64_t entries;
	struct list queues[COPIES_QUEUES], ghosts; /* oldest first */
	uint64_t pages;				   /* resident */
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
	uint32_t opens; /* of its file, so far */
};

/* What the owner knows of a copy's file now. */
struct copy_use {
	uint32_t opens;
	bool open;
	bool gone; /* so that the copy is no more */
	bool busy; /* so that it cannot be dropped yet */
};

struct copies_owner {
	struct copy_use (*use_of)(const void *self, const struct copy *copy);
	const void *self;
	bool reading; /* false once the job has long stopped, which ends its history */
};

void copies_init(struct copies *copies);
void copies_destroy(struct copies *copies);

/* The kernel has been given these pages. Without memory they go uncounted. */
void copies_filled(struct copies *copies, struct copy copy);

enum copies_step {
	COPIES_REST,
	COPIES_BUSY, /* ask again */
	COPIES_WAIT, /* ask again in a while */
	COPIES_DROP, /* `out` is to be dropped; then ask again */
};

enum copies_step copies_next(struct copies *copies, const struct copies_owner *owner,
			     struct copy *out);

/* Whether copies_next has enough to do to be worth waking a thread for. */
bool copies_want_attention(const struct copies *copies);

/* Leaves the pages to the kernel, a few for each call. True once there are none. */
bool copies_abandon(struct copies *copies);
