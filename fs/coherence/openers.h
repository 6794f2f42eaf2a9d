/* fs/coherence/openers.h: who has a regular file open through the mount, and what they have done.
 * Others may read the fields, but only these functions change them.
 * Threads: any. */
#pragma once

#include "fs/store/backing.h"
#include "fs/store/creds.h"

struct openers {
	atomic_uint writers;	      /* handles */
	atomic_uint mappers;	      /* those of them that a mapping could be writing through */
	atomic_uint_least64_t reader; /* a digest of the credentials that last might read it */
	atomic_bool was_read, was_mappable;
	atomic_uint_least64_t written_bytes;
	uint64_t open_bytes; /* its part of the mount's; under the inode table's lock */
};

static inline void openers_add(struct openers *openers, int flags)
{
	openers->writers += flags_write(flags);
	if ((flags & O_ACCMODE) == O_RDWR) {
		openers->mappers++;
		openers->was_mappable = true;
	}
}

/* Returns whether that was the last writer. */
static inline bool openers_remove(struct openers *openers, int flags)
{
	openers->mappers -= (flags & O_ACCMODE) == O_RDWR;
	return flags_write(flags) && !--openers->writers;
}

/* The store has let this thread's caller read the file, and `opened` it for them. */
static inline void openers_note_reader(struct openers *openers, bool opened)
{
	openers->reader = creds_digest();
	if (opened)
		openers->was_read = true;
}

static inline void openers_forget_reader(struct openers *openers)
{
	openers->reader = 0;
}

static inline void openers_note_write(struct openers *openers, uint64_t bytes)
{
	openers->written_bytes += bytes;
}

/* Returns how much to add to the mount's count. */
static inline uint64_t openers_set_bytes(struct openers *openers, uint64_t bytes)
{
	uint64_t before = openers->open_bytes;
	openers->open_bytes = bytes;
	return bytes - before;
}
