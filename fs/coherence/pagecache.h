/* fs/coherence/pagecache.h: removes a file's pages from the kernel's cache, which writes dirty ones
 * out first. The kernel makes that wait for pages that READ and WRITE requests have locked. So no
 * READ may wait for it, nor a truncation of a file that may be mapped, which holds writeback up;
 * and a WRITE only by pagecache_written. Each file has a thread to itself, for as long as it takes.
 * Threads: any. Hold no lock unless it says so. */
#pragma once

#include "fs/coherence/file_state.h"

/* These two are called under the content's lock. The first has its stale pages removed in the
 * background, and cannot fail. The second waits for that, letting go of the lock meanwhile. */
void pagecache_queue(struct file_state *state);
void pagecache_await(struct file_state *state);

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

/* Flushes all of it, in the background, counted in the mount's `rescues`. Call it once, as the
 * mount stops. It takes no lock but the helpers'. */
void pagecache_rescue(struct file_state *state);

/* Advice, which is ignored for a file that is being written. */
void pagecache_drop(struct file_state *state, struct span span);

/* The kernel then ignores any attributes that are on their way. False if it has no such inode. It
 * never blocks. */
bool inode_expire_attributes(struct inode *inode);
