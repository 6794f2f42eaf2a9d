#include "cache/policy/replace_ghosts.h"

#include <stdlib.h>

#include "cache/policy/run_hash.h"

/* A row is a queue of four entries, the newest in the low bits: a fingerprint, then a note. */
enum { ENTRY_BITS = 16, ROW_ENTRIES = 4, ROWS_MAX = 1 << 21 };
enum { FINGERPRINTS = (1 << ENTRY_BITS) / GHOST_NOTES };

void replace_ghosts_fit(struct replace_ghosts *ghosts, uint64_t pages)
{
	uint64_t wanted = min_u64((pages + ROW_ENTRIES - 1) / ROW_ENTRIES, ROWS_MAX);
	uint64_t present = ghosts->row_count;
	if (2 * max_u64(wanted, present) <= 3 * min_u64(wanted, present))
		return;
	free(ghosts->rows);
	ghosts->rows = wanted ? calloc(wanted, sizeof(*ghosts->rows)) : NULL;
	ghosts->row_count = ghosts->rows ? (uint32_t)wanted : 0;
}

static uint64_t *row_of(const struct replace_ghosts *ghosts, uint64_t name)
{
	if (name % RUN_HASH_PAGES == 0) { /* a stream's next run */
		uint32_t next = run_hash(name + RUN_HASH_PAGES, ghosts->row_count);
		__builtin_prefetch(&ghosts->rows[next], 1);
		__builtin_prefetch(&ghosts->rows[(next + RUN_HASH_PAGES / 2) % ghosts->row_count],
				   1);
	}
	return &ghosts->rows[run_hash(name, ghosts->row_count)];
}

static unsigned fingerprint_of(uint64_t hash)
{
	return 1 + (uint32_t)hash % (FINGERPRINTS - 1); /* 0 marks an empty entry */
}

void replace_ghosts_add(struct replace_ghosts *ghosts, uint64_t name, unsigned note)
{
	if (!ghosts->rows)
		return;
	uint64_t hash = mix64(name);
	uint64_t *row = row_of(ghosts, name);
	*row = *row << ENTRY_BITS | (fingerprint_of(hash) * GHOST_NOTES + note);
}

int replace_ghosts_take(struct replace_ghosts *ghosts, uint64_t name)
{
	if (!ghosts->rows)
		return GHOST_UNKNOWN;
	uint64_t hash = mix64(name);
	uint64_t *row = row_of(ghosts, name);
	for (unsigned shift = 0; shift < ROW_ENTRIES * ENTRY_BITS; shift += ENTRY_BITS) {
		uint16_t entry = (uint16_t)(*row >> shift);
		if (entry / GHOST_NOTES != fingerprint_of(hash))
			continue;
		uint64_t newer = ((uint64_t)1 << shift) - 1;
		*row = (*row & newer) | (*row >> ENTRY_BITS & ~newer);
		return entry % GHOST_NOTES;
	}
	return GHOST_UNKNOWN;
}
