/* cache/borrower/core/catalog.h: the borrower's record of files, and of each page that it
 * tracks. Ownership: an entry pointer lasts until the next call that adds, prunes or visits. A file
 * lasts while it is attached or has entries. Threads: the owner locks. */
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
	uint64_t pages;		    /* its size when last seen */
	struct shared_file *shared; /* NULL unless it is shared now */
	struct list guards, blocks;
	uint32_t block_count, block_end;
	uint32_t claims; /* its entries that have a tenancy */
	_Atomic uint32_t opens, closes;
	_Atomic uint8_t class; /* it changes under the lock */
	bool retired, held;    /* see catalog_retire_file */
};

struct catalog {
	struct table files_by_key, files_by_number, blocks;
	size_t cursor;
	uint64_t entries;
	uint64_t bytes, byte_limit;
};

static inline uint64_t page_name(const struct cached_file *file, uint64_t index)
{
	return file->by_number.key << INDEX_BITS | index;
}

int catalog_init(struct catalog *catalog, uint64_t byte_limit);
void catalog_destroy(struct catalog *catalog);

/* Finds or adds a file; NULL without memory. The caller attaches it, or calls prune_file. */
struct cached_file *catalog_file(struct catalog *catalog, const struct file_key *key);
struct cached_file *catalog_file_of(const struct catalog *catalog, uint64_t name);
void catalog_prune_file(struct catalog *catalog, struct cached_file *file);

/* Takes a detached file's key from it, so that the next catalog_file makes a new one. Its pages can
 * still be found by name, and visited: the file lasts until `held` is cleared and it is pruned. */
void catalog_retire_file(struct catalog *catalog, struct cached_file *file);

struct entry *catalog_find(const struct catalog *catalog, uint64_t name);

/* Finds or adds an entry; NULL without memory. The caller gives it a purpose, or prunes it. */
struct entry *catalog_add(struct catalog *catalog, struct cached_file *file, uint64_t index);
void catalog_prune(struct catalog *catalog, uint64_t name);

/* Visits and prunes an attached file's entries from `first` up to `end`. It stops early when there
 * are many, and returns where to go on: `end` once it is done. */
uint64_t catalog_visit(struct catalog *catalog, struct cached_file *file, uint64_t first,
		       uint64_t end, entry_visitor *visit, void *context);

/* Visits and prunes a few blocks. Repeated calls get round to all of them. */
void catalog_visit_some(struct catalog *catalog, entry_visitor *visit, void *context);
