/* fs/coherence/pagecache.h: removes a file's pages from the kernel's cache, which writes dirty ones
 * out first. The kernel makes that wait for pages that READ and WRITE requests have locked. So no
 * READ may wait for it, nor a truncation of a file that may be mapped, which holds writeback up;
 * and a WRITE only by pagecache_written. Each file has a thread to itself, for as long as it takes.
 * Threads: any. Hold no lock unless it says so. */
#pragma once

#include "fs/policy/coherence.h"
#include "fs/state.h"

struct pagecache {
	struct work work, rescue;
	bool queued;	  /* under the file's lock */
	atomic_bool used; /* the kernel may have had a page of it */
	atomic_bool dropping;
	atomic_bool partial_page; /* some write has ended within a page */
	atomic_uint_least64_t written_at;
	atomic_uint writing, waiters;  /* unanswered mapped writes, and those who wait for them */
	atomic_uint_least64_t written; /* the bytes of all mapped writes */
};

static inline void pagecache_note_used(struct pagecache *pages)
{
	if (!pages->used) /* most reads need not dirty the cache line */
		pages->used = true;
}

bool pagecache_may_be_dirty(const struct file_state *state); /* through a mapping */

/* Under the file's lock. Has its stale pages removed in the background, and cannot fail. */
void pagecache_queue(struct file_state *state);

/* Returns once the pages that are stale now are gone, and the kernel may be told this size. */
void pagecache_await(struct file_state *state, uint64_t size);

/* Call it once the store has a WRITE's bytes, as the last thing before the reply. */
void pagecache_written(struct file_state *state, struct file_change *write, struct span meant,
		       struct span stored);

/* Call it before any other reply that gives the file at least this size. */
void pagecache_extended(struct file_state *state, uint64_t size, bool may_wait);

/* Gets what mappings have stored in this range to the store. FUSE has no other way to ask. */
void pagecache_flush(struct file_state *state, struct span span);

/* Waits for those that are on their way, which Linux 6.12 and earlier take for written. The other
 * two bracket each such request. */
void pagecache_await_mapped_writes(struct file_state *state);
void pagecache_mapped_write_begin(struct file_state *state, uint64_t bytes);
void pagecache_mapped_write_end(struct file_state *state);

/* Flushes all of a file that may be mapped, in the background, counted in the mount's `rescues`.
 * Call it once for each inode, as the mount stops. It takes no lock but the helpers'. */
void pagecache_rescue(struct inode *inode);

/* Advice, which is ignored for a file that is being written. */
void pagecache_drop(struct file_state *state, struct span span);
