/* cache/borrower/core/catalog_block.h: the catalog's entries for 4 MiB of a file, packed in the
 * order of their pages. An entry does not say which page it is: a bitmap does, whose empty parts
 * take no room, so that sparse files cost little more than dense ones. Ownership: an entry pointer
 * lasts until the next insert or sift. Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { BLOCK_BITS = 10, BLOCK_PAGES = 1 << BLOCK_BITS };

/* An entry that is not queued, sending or under a tenancy has no purpose, and is pruned. */
struct __attribute__((packed)) entry {
	uint64_t hash;
	uint32_t slot;	       /* at the lender; without a tenancy, sweep.c may use it */
	uint32_t tenancy : 12; /* the tenancy that has a copy, or 0 */
	uint32_t known : 1;    /* the hash is that of the file's present bytes */
	uint32_t queued : 1;   /* in the kernel's cache, as far as we know, and in a fill order */
	uint32_t sending : 1;  /* on its way from the kernel to a lender */
	uint32_t unread : 1;   /* warmed past the kernel's cache, and not read since */
	uint32_t heat : 2;     /* exclusive: how often in a row it came straight back */
	uint32_t mark : 5;     /* exclusive: laps left while queued, else when it was sent away */
};

static inline bool entry_has_purpose(const struct entry *entry)
{
	return entry->queued || entry->sending || entry->tenancy;
}

/* All zeros is an empty one. */
struct catalog_block {
	struct entry *entries; /* from malloc; a mask of pages for each of `groups` follows them */
	uint64_t groups;       /* bit N: it has any of the 16 pages from 16 N */
	uint16_t count, capacity;
};

typedef void entry_visitor(void *context, struct entry *entry, uint64_t name);

size_t catalog_block_bytes(const struct catalog_block *block); /* that it has allocated */

struct entry *catalog_block_find(const struct catalog_block *block, unsigned offset);

/* The same for `count` neighbours, into `out`. */
void catalog_block_find_run(const struct catalog_block *block, unsigned first, unsigned count,
			    struct entry **out);

/* Adds blank entries where the run has none, and returns its first: the others follow. NULL without
 * memory. */
struct entry *catalog_block_insert(struct catalog_block *block, unsigned first, unsigned count);

/* Visits the entries from offset `first` up to `end`, and removes those left with no purpose. An
 * entry's name is `base` plus its offset. `visit` may be NULL, and must not use the block. */
void catalog_block_sift(struct catalog_block *block, unsigned first, unsigned end, uint64_t base,
			entry_visitor *visit, void *context);
