#include "tests/sim/model.h"

#include <string.h>

void content_render(struct page_content content, uint8_t *page)
{
	uint64_t word = mix64(content.id);
	memcpy(page, &word, sizeof(word));
	for (size_t done = sizeof(word); done < PAGE_BYTES; done *= 2) {
		memcpy(page + done, page, done);
		page[done]++;
	}
	memset(page + content.length, 0, PAGE_BYTES - content.length);
}

bool content_matches(struct page_content content, const uint8_t *page)
{
	uint8_t expected[PAGE_BYTES];
	content_render(content, expected);
	return !memcmp(page, expected, PAGE_BYTES);
}

void file_init(struct file *file, uint64_t inode, uint64_t base, unsigned page_count)
{
	*file = (struct file){
		.key = { .device = 1, .inode = inode },
		.size = (base + page_count) * PAGE_BYTES - (one_in(2) ? draw(PAGE_BYTES) : 0),
		.base = base,
		.page_count = page_count,
		.pages = take_memory(page_count * sizeof(struct page)),
	};
	for (unsigned i = 0; i < page_count; i++) {
		struct page *page = &file->pages[i];
		page->stored = page->tolerated = file_invent(file, base + i);
		list_init(&page->in_cache);
	}
	file_restamp(file);
}

void file_destroy(struct file *file)
{
	cache_evict_file(file);
	return_memory(file->pages);
}

struct page *file_page(const struct file *file, uint64_t index)
{
	return index - file->base < file->page_count ? &file->pages[index - file->base] : NULL;
}

unsigned file_extent(const struct file *file)
{
	return (unsigned)(pages_in(file->size) - file->base);
}

void file_restamp(struct file *file)
{
	file->stamp.size = file->size;
	file->stamp.ctime_ns++;
	if (!file->changed_behind)
		file->noticed = file->stamp;
}

struct page_content file_invent(const struct file *file, uint64_t index)
{
	uint64_t start = index * PAGE_BYTES;
	return (struct page_content){
		.id = (uint32_t)draw(one_in(4) ? 2 : UINT32_MAX),
		.length = (uint32_t)(clamp_u64(file->size, start, start + PAGE_BYTES) - start),
	};
}

void cache_insert(struct page_cache *cache, struct page *page, struct page_content content)
{
	cache = page->cache ?: cache;
	cache_evict(page);
	page->cached = content;
	page->cache = cache;
	list_append(&cache->order, &page->in_cache);
	cache->count++;
	while (cache->count > cache->capacity)
		cache_evict(list_first(&cache->order, struct page, in_cache));
}

void cache_evict(struct page *page)
{
	if (!page->cache)
		return;
	list_remove(&page->in_cache);
	page->cache->count--;
	page->cache = NULL;
	page->dirty = false;
}

void cache_evict_file(struct file *file)
{
	for (unsigned i = 0; i < file->page_count; i++)
		cache_evict(&file->pages[i]);
}

size_t cache_retrieve(const struct file *file, uint64_t first, unsigned count, uint8_t *bytes)
{
	size_t length = 0;
	for (uint64_t index = first; index < first + count; index++) {
		const struct page *page = file_page(file, index);
		if (!page || !page->cache || index * PAGE_BYTES >= file->size)
			break;
		content_render(page->cached, bytes + length);
		length += min_u64(file->size - index * PAGE_BYTES, PAGE_BYTES);
	}
	return length;
}
