/* cache/borrower/core/catalog.h: one shard's record of its files, and of each page of theirs that
 * the borrower tracks. Ownership: an entry pointer lasts until the next call that adds, prunes or
 * visits. A file lasts while it is attached or has entries. Threads: the owner locks. */
#pragma once

#include "base/table.h"
#include "cache/borrower/borrower.h"
#include "cache/borrower/core/catalog_block.h"
#include "cache/wire/messages.h"

enum { TENANCIES_MAX = 4096 };

struct cached_file {
	struct table_item by_key, by_number;
	struct file_key key;
	struct file_stamp stamp;
	uint64_t node;		    /* 0 while detached */
	_Atomic uint64_t pages;	    /* its size when last seen */
	struct shared_file *shared; /* NULL unless it is shared now */
	struct list guards, blocks;
	uint32_t block_count, block_end;
	uint32_t claims;  /* its entries that have a tenancy */
	uint32_t changes; /* of its guards */
	_Atomic uint32_t opens, closes;
	_Atomic uint8_t class;	 /* it changes under both locks */
	_Atomic uint8_t sharing; /* that of `shared`, to be read without the lock */
	bool retired, held;	 /* see catalog_retire_file */
};

/* What all shards share. */
struct catalog_budget {
	_Atomic uint64_t bytes;
	uint64_t byte_limit;
	unsigned shards; /* a power of two; a file's number ends in its shard's */
};

struct catalog {
	struct table files_by_key, files_by_number, blocks;
	size_t cursor;
	_Atomic uint64_t entries; /* also read without the lock */
	struct catalog_budget *budget;
};

static inline uint64_t page_name(const struct cached_file *file, uint64_t index)
{
	return file->by_number.key << INDEX_BITS | index;
}

unsigned catalog_shard_for(const struct catalog_budget *budget, const struct file_key *key);

int catalog_init(struct catalog *catalog, struct catalog_budget *budget);
void catalog_destroy(struct catalog *catalog);

/* Finds or adds a file; NULL without memory. The caller attaches it, or calls prune_file. */
struct cached_file *catalog_file(struct catalog *catalog, const struct file_key *key);
struct cached_file *catalog_file_of(const struct catalog *catalog, uint64_t name);
void catalog_prune_file(struct catalog *catalog, struct cached_file *file);

/* Takes a detached file's key from it, so that the next catalog_file makes a new one. Its pages can
 * still be found by name, and visited: the file lasts until `held` is cleared and it is pruned. */
void catalog_retire_file(struct catalog *catalog, struct cached_file *file);

struct entry *catalog_find(const struct catalog *catalog, uint64_t name);
void catalog_find_run(const struct catalog *catalog, uint64_t name, unsigned count,
		      struct entry **out);

/* Finds or adds the entries of a run within one block. Without memory, those that are missing are
 * NULL in `out`. The caller gives them a purpose, or prunes them. */
void catalog_add_run(struct catalog *catalog, struct cached_file *file, uint64_t first,
		     unsigned count, struct entry **out);
void catalog_prune(struct catalog *catalog, uint64_t name, unsigned count); /* within one block */

/* Visits and prunes an attached file's entries from `first` up to `end`. It stops early when there
 * are many, and returns where to go on: `end` once it is done. */
uint64_t catalog_visit(struct catalog *catalog, struct cached_file *file, uint64_t first,
		       uint64_t end, entry_visitor *visit, void *context);

/* Visits and prunes a few blocks. Repeated calls get round to all of them. */
void catalog_visit_some(struct catalog *catalog, entry_visitor *visit, void *context);
