#include "fs/policy/access_pattern.h"

#define ENOUGH_BYTES (4 * MIB)
#define JUMP_BYTES MIB		      /* READs that are sent together overtake each other by less */
#define RUN_BYTES (4 * MIB)	      /* between jumps, on average, in what counts as in order */
#define MEMBER_BYTES (256 * KIB)      /* the same, if the file is read about once */
#define FULL_WINDOW_BYTES (128 * KIB) /* the kernel's first, after a request of over 32 KiB */
#define MAPPED_HEADER_BYTES (16 * MIB) /* what a few faults on a header may bring in */

enum {
	CALLS_FOR_HEADER = 8, /* a large read is not counted until it returns */
	CALLS_ENOUGH = 16,
};

void access_note(struct access_tally *tally, uint64_t offset, uint64_t length, bool paged,
		 uint64_t file_size)
{
	length = min_u64(length, less(file_size, offset));
	if (!length)
		return;
	if (paged && !offset && tally->paged_by == ACCESS_UNKNOWN)
		tally->paged_by = length >= min_u64(file_size, FULL_WINDOW_BYTES)
					  ? ACCESS_LARGE_PIECES
					  : ACCESS_SMALL_PIECES;
	if (access_bytes(tally) &&
	    (offset > tally->end + JUMP_BYTES || offset + JUMP_BYTES < tally->end))
		tally->jumps++;
	tally->end = offset + length;
	*(paged ? &tally->paged_bytes : &tally->direct_bytes) += length;
	tally->calls += !paged;
}

void access_note_thread(struct access_tally *tally, struct thread_io before, struct thread_io now)
{
	uint64_t bytes = less(now.bytes, before.bytes), calls = less(now.calls, before.calls);
	if (now.major_faults > before.major_faults && bytes < tally->paged_bytes / 8)
		tally->paged_by = ACCESS_MAPPED;
	else if (calls <= CALLS_FOR_HEADER || bytes / calls >= LARGE_PIECE_BYTES)
		tally->paged_by = ACCESS_LARGE_PIECES;
	else
		tally->paged_by = ACCESS_SMALL_PIECES;
}

uint64_t access_enough(uint64_t file_size)
{
	return clamp_u64(file_size / 2, 1, ENOUGH_BYTES);
}

enum access_pattern access_pattern_of(const struct access_tally *tally, uint64_t file_size)
{
	uint64_t bytes = access_bytes(tally);
	enum access_pattern pieces = tally->paged_by;
	if (tally->direct_bytes > tally->paged_bytes)
		pieces = tally->direct_bytes / tally->calls >= LARGE_PIECE_BYTES
				 ? ACCESS_LARGE_PIECES
				 : ACCESS_SMALL_PIECES;

	if (pieces == ACCESS_MAPPED)
		return bytes >= file_size / 2	     ? ACCESS_MAPPED
		       : bytes > MAPPED_HEADER_BYTES ? ACCESS_SCATTERED
						     : ACCESS_UNKNOWN;
	if (bytes < access_enough(file_size) &&
	    (pieces != ACCESS_SMALL_PIECES || tally->calls < CALLS_ENOUGH))
		return ACCESS_UNKNOWN;
	/* An archive's members may be read once each in any order, after a look at its index. */
	bool once = bytes >= file_size / 2 && bytes <= file_size + file_size / 4;
	if (tally->jumps > 2 + bytes / (once ? MEMBER_BYTES : RUN_BYTES))
		return ACCESS_SCATTERED;
	return pieces == ACCESS_UNKNOWN ? ACCESS_SMALL_PIECES : pieces;
}
