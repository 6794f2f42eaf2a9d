/* cache/policy/replace_ghosts.h: remembers a few bits about pages that were lately evicted,
 * declined or taken back, in two bytes each, for replace.c. It forgets the oldest first, and about
 * one unknown page in a thousand is mistaken for one that it knows.
 * Threads: the owner locks. */
#pragma once

#include <stdint.h>

enum { GHOST_NOTES = 16, GHOST_UNKNOWN = -1 };

/* All zeros remembers nothing. */
struct replace_ghosts {
	uint64_t *rows;
	uint32_t row_count;
};

/* Makes room for about this many pages, up to a fixed bound; 0 frees it all. Unless the present
 * size is near enough, everything is forgotten. Without memory it remembers nothing. */
void replace_ghosts_fit(struct replace_ghosts *ghosts, uint64_t pages);

void replace_ghosts_add(struct replace_ghosts *ghosts, uint64_t name,
			unsigned note); /* below GHOST_NOTES */
int replace_ghosts_take(struct replace_ghosts *ghosts,
			uint64_t name); /* its note, or GHOST_UNKNOWN */
