#include "cache/borrower/core/catalog.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
	ALLOCATION_OVERHEAD = 24, /* malloc's header, and a bucket */
	BLOCKS_AT_ONCE = 8,
	PROBES_AT_ONCE = 1024,
	CHAIN_MAX = 32,
};

struct listed_block {
	struct table_item item; /* keyed by its pages' names, less their offsets */
	struct list link;	/* in its file */
	struct catalog_block pages;
};

#define BLOCK_COST (sizeof(struct listed_block) + 2 * (size_t)ALLOCATION_OVERHEAD)
#define FILE_COST (sizeof(struct cached_file) + ALLOCATION_OVERHEAD)

static uint64_t digest_of(const struct file_key *key)
{
	return mix64(mix64(key->device) ^ key->inode) ^ key->birth;
}

static unsigned shard_for(const struct catalog_budget *budget, uint64_t digest)
{
	return (unsigned)(mix64(digest) >> 32) & (budget->shards - 1);
}

unsigned catalog_shard_for(const struct catalog_budget *budget, const struct file_key *key)
{
	return shard_for(budget, digest_of(key));
}

/* Most calls change nothing, and should not touch what all shards share. */
static void charge(struct catalog *catalog, uint64_t before, uint64_t after)
{
	if (after != before)
		atomic_fetch_add_explicit(&catalog->budget->bytes, after - before,
					  memory_order_relaxed);
}

static void note_change(struct catalog *catalog, const struct catalog_block *before,
			const struct catalog_block *after)
{
	charge(catalog, catalog_block_bytes(before), catalog_block_bytes(after));
	atomic_store_explicit(&catalog->entries, catalog->entries + after->count - before->count,
			      memory_order_relaxed);
}

int catalog_init(struct catalog *catalog, struct catalog_budget *budget)
{
	*catalog = (struct catalog){ .budget = budget };
	if (table_init(&catalog->files_by_key) || table_init(&catalog->files_by_number) ||
	    table_init(&catalog->blocks))
		return -ENOMEM;
	return 0;
}

static void free_file(struct table_item *item)
{
	struct cached_file *file = container_of(item, struct cached_file, by_number);
	list_for_each (at, &file->blocks) {
		struct listed_block *block = container_of(at, struct listed_block, link);
		free(block->pages.entries);
		free(block);
	}
	free(file->shared);
	free(file);
}

void catalog_destroy(struct catalog *catalog)
{
	table_empty(&catalog->files_by_number, free_file);
	table_destroy(&catalog->files_by_key);
	table_destroy(&catalog->files_by_number);
	table_destroy(&catalog->blocks);
}

/* A file that comes back mostly gets its old number, and so its pages their old names, which
 * lenders learn from. A name that outlives its file is harmless: bytes are only ever judged by the
 * hash in the entry that has the name now. */
static uint64_t unused_number(const struct catalog *catalog, uint64_t digest)
{
	uint64_t number, shards = catalog->budget->shards,
			 shard = shard_for(catalog->budget, digest);
	do
		number = (random_next(&digest) >> (64 - FILE_BITS) & ~(shards - 1)) | shard;
	while (!number || table_find(&catalog->files_by_number, number));
	return number;
}

struct cached_file *catalog_file(struct catalog *catalog, const struct file_key *key)
{
	uint64_t digest = digest_of(key);
	struct table_item *item = table_find(&catalog->files_by_key, digest);
	for (; item; item = table_find_next(item)) {
		struct cached_file *file = container_of(item, struct cached_file, by_key);
		if (!memcmp(&file->key, key, sizeof(*key)))
			return file;
	}

	if (catalog->files_by_number.count >= (1U << (FILE_BITS - 1)) / catalog->budget->shards)
		return NULL;
	struct cached_file *file = calloc(1, sizeof(*file));
	if (!file)
		return NULL;
	file->key = *key;
	list_init(&file->guards);
	list_init(&file->blocks);
	table_insert(&catalog->files_by_key, &file->by_key, digest);
	table_insert(&catalog->files_by_number, &file->by_number, unused_number(catalog, digest));
	return file;
}

struct cached_file *catalog_file_of(const struct catalog *catalog, uint64_t name)
{
	struct table_item *item = table_find(&catalog->files_by_number, name >> INDEX_BITS);
	return item ? container_of(item, struct cached_file, by_number) : NULL;
}

void catalog_prune_file(struct catalog *catalog, struct cached_file *file)
{
	if (file->node || file->held || file->block_count)
		return;
	if (!file->retired)
		table_remove(&catalog->files_by_key, &file->by_key);
	table_remove(&catalog->files_by_number, &file->by_number);
	free(file);
}

void catalog_retire_file(struct catalog *catalog, struct cached_file *file)
{
	table_remove(&catalog->files_by_key, &file->by_key);
	file->retired = file->held = true;
}

static struct listed_block *find_block(const struct catalog *catalog, uint64_t name)
{
	struct table_item *item = table_find(&catalog->blocks, name >> BLOCK_BITS);
	return item ? container_of(item, struct listed_block, item) : NULL;
}

/* A file with no entries is not charged: the kernel's inode cache bounds those, and nothing that
 * the catalog could let go of would make them fewer. */
static struct listed_block *add_block(struct catalog *catalog, struct cached_file *file,
				      uint64_t index)
{
	struct listed_block *block = calloc(1, sizeof(*block));
	if (!block)
		return NULL;
	table_insert(&catalog->blocks, &block->item, page_name(file, index) >> BLOCK_BITS);
	list_append(&file->blocks, &block->link);
	charge(catalog, 0, BLOCK_COST + (file->block_count++ ? 0 : FILE_COST));
	file->block_end = (uint32_t)max_u64(file->block_end, (index >> BLOCK_BITS) + 1);
	return block;
}

static void remove_block(struct catalog *catalog, struct listed_block *block)
{
	struct cached_file *file = catalog_file_of(catalog, block->item.key << BLOCK_BITS);
	charge(catalog,
	       catalog_block_bytes(&block->pages) + BLOCK_COST +
		       (--file->block_count ? 0 : FILE_COST),
	       0);
	table_remove(&catalog->blocks, &block->item);
	list_remove(&block->link);
	free(block->pages.entries);
	free(block);
	catalog_prune_file(catalog, file);
}

struct entry *catalog_find(const struct catalog *catalog, uint64_t name)
{
	const struct listed_block *block = find_block(catalog, name);
	return block ? catalog_block_find(&block->pages, name % BLOCK_PAGES) : NULL;
}

void catalog_find_run(const struct catalog *catalog, uint64_t name, unsigned count,
		      struct entry **out)
{
	static const struct catalog_block none;
	for (unsigned done = 0, part; done < count; done += part) {
		unsigned offset = (name + done) % BLOCK_PAGES;
		part = (unsigned)min_u64(count - done, BLOCK_PAGES - offset);
		const struct listed_block *block = find_block(catalog, name + done);
		catalog_block_find_run(block ? &block->pages : &none, offset, part, out + done);
	}
}

static struct entry *insert(struct catalog *catalog, struct cached_file *file, uint64_t first,
			    unsigned count)
{
	if (catalog->budget->bytes >= catalog->budget->byte_limit)
		return NULL;
	struct listed_block *block =
		find_block(catalog, page_name(file, first)) ?: add_block(catalog, file, first);
	if (!block)
		return NULL;
	const struct catalog_block before = block->pages;
	struct entry *entries = catalog_block_insert(&block->pages, first % BLOCK_PAGES, count);
	note_change(catalog, &before, &block->pages);
	if (!block->pages.count)
		remove_block(catalog, block);
	return entries;
}

void catalog_add_run(struct catalog *catalog, struct cached_file *file, uint64_t first,
		     unsigned count, struct entry **out)
{
	assert(first % BLOCK_PAGES + count <= BLOCK_PAGES);
	struct entry *entries = first < INDEX_LIMIT ? insert(catalog, file, first, count) : NULL;
	for (unsigned i = 0; i < count; i++)
		out[i] = entries ? &entries[i] : NULL;
	if (!entries && first < INDEX_LIMIT)
		catalog_find_run(catalog, page_name(file, first), count, out);
}

static void visit_block(struct catalog *catalog, struct listed_block *block, unsigned first,
			unsigned end, entry_visitor *visit, void *context)
{
	const struct catalog_block before = block->pages;
	catalog_block_sift(&block->pages, first, end, block->item.key << BLOCK_BITS, visit,
			   context);
	note_change(catalog, &before, &block->pages);
	if (!block->pages.count)
		remove_block(catalog, block);
}

void catalog_prune(struct catalog *catalog, uint64_t name, unsigned count)
{
	struct listed_block *block = find_block(catalog, name);
	unsigned offset = name % BLOCK_PAGES;
	if (block)
		visit_block(catalog, block, offset, offset + count, NULL, NULL);
}

static void visit_overlap(struct catalog *catalog, struct listed_block *block, uint64_t first,
			  uint64_t end, entry_visitor *visit, void *context)
{
	uint64_t base = page_index(block->item.key << BLOCK_BITS);
	if (first < base + BLOCK_PAGES && end > base)
		visit_block(catalog, block, (unsigned)(max_u64(first, base) - base),
			    (unsigned)min_u64(end - base, BLOCK_PAGES), visit, context);
}

/* The lowest of the file's blocks from `number` on; UINT64_MAX if there is none. */
static uint64_t next_block(const struct cached_file *file, uint64_t number)
{
	uint64_t next = UINT64_MAX;
	list_for_each (at, &file->blocks) {
		uint64_t key = container_of(at, struct listed_block, link)->item.key;
		uint64_t other = page_index(key << BLOCK_BITS) >> BLOCK_BITS;
		if (other >= number && other < next)
			next = other;
	}
	return next;
}

uint64_t catalog_visit(struct catalog *catalog, struct cached_file *file, uint64_t first,
		       uint64_t end, entry_visitor *visit, void *context)
{
	uint64_t number = first >> BLOCK_BITS;
	uint64_t stop = min_u64((min_u64(end, INDEX_LIMIT) + BLOCK_PAGES - 1) >> BLOCK_BITS,
				file->block_end);
	if (number >= stop)
		return end;

	if (stop - number >
	    PROBES_AT_ONCE * (uint64_t)file->block_count) /* the range is mostly holes */
		number = next_block(file, number);
	for (unsigned probes = 0, found = 0;
	     probes < PROBES_AT_ONCE && found < BLOCKS_AT_ONCE && number < stop;
	     probes++, number++) {
		struct listed_block *block =
			find_block(catalog, page_name(file, number << BLOCK_BITS));
		found += block != NULL;
		if (block)
			visit_overlap(catalog, block, first, end, visit, context);
	}
	return number < stop ? number << BLOCK_BITS : end;
}

void catalog_visit_some(struct catalog *catalog, entry_visitor *visit, void *context)
{
	/* Pruning can resize the table, so the blocks are chosen before any is visited. */
	struct listed_block *chosen[CHAIN_MAX];
	size_t count = 0;
	const struct table *table = &catalog->blocks;
	for (size_t i = 0; i < table->size && !count; i++) {
		struct table_item *item = table->buckets[catalog->cursor++ & (table->size - 1)];
		for (; item && count < CHAIN_MAX; item = item->next)
			chosen[count++] = container_of(item, struct listed_block, item);
	}
	for (size_t i = 0; i < count; i++)
		visit_block(catalog, chosen[i], 0, BLOCK_PAGES, visit, context);
}
