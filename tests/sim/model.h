/* tests/sim/model.h: what the backing files hold, and what the kernel has cached of them. */
#pragma once

#include "cache/borrower/borrower.h"
#include "tests/sim/world.h"

enum { JOBS = 2 };

/* Stands for a page's bytes: `length` of them made from `id`, then zeros. All zeros is a hole. */
struct page_content {
	uint32_t id, length;
};

void content_render(struct page_content content, uint8_t *page);
bool content_matches(struct page_content content, const uint8_t *page);

struct page {
	struct page_content stored;
	struct page_content tolerated; /* differs only until a change behind the mount is noticed */

	struct page_content cached;
	struct list in_cache; /* alone while the kernel does not have the page */
	struct page_cache *cache;
	bool dirty;
};

/* One job's part of the kernel's cache. */
struct page_cache {
	struct job job;
	struct list order;
	unsigned count, capacity;
};

struct file {
	struct file_key key;
	uint64_t size;

	/* Only these pages are ever touched. Those before them are a hole. */
	uint64_t base;
	unsigned page_count;
	struct page *pages;

	struct file_stamp stamp, noticed; /* the backing file's, and as the file system knows it */
	bool changed_behind;
	uint64_t node; /* 0 while the kernel does not know the file */
	struct cached_file *cached;
	unsigned users; /* reads and changes in progress */
	bool in_transition;
	unsigned cursor; /* where a sequential reader has got to */
};

void file_init(struct file *file, uint64_t inode, uint64_t base, unsigned page_count);
void file_destroy(struct file *file);

/* NULL if the page is outside the modelled stretch. */
struct page *file_page(const struct file *file, uint64_t index);

/* How many of the modelled pages lie within the file's size. */
unsigned file_extent(const struct file *file);

void file_restamp(struct file *file);

/* New bytes for a page, to suit the file's size. Now and then they are ones that it had before. */
struct page_content file_invent(const struct file *file, uint64_t index);

void cache_insert(struct page_cache *cache, struct page *page, struct page_content content);
void cache_evict(struct page *page);
void cache_evict_file(struct file *file);

/* As the kernel answers a retrieval: up to the first gap or the file's end. Returns the length. */
size_t cache_retrieve(const struct file *file, uint64_t first, unsigned count, uint8_t *bytes);
