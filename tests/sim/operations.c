#include "tests/sim/mount.h"

#include <errno.h>
#include <inttypes.h>

/* A step never leaves bytes here for a later one, but the steps inside it need their own. */
static struct {
	uint8_t pages[FILL_PAGES_MAX * PAGE_BYTES];
} buffers[DEPTH_MAX + 1];

static uint8_t *render(const struct page_content *contents, unsigned count)
{
	uint8_t *pages = buffers[world.depth].pages;
	for (unsigned i = 0; i < count; i++)
		content_render(contents[i], pages + i * PAGE_BYTES);
	return pages;
}

static void end(struct operation *operation)
{
	operation->file->users--;
	operation->next = NULL;
}

/* ---- Reads ---- */

/* The right answers to a read, as they are before the borrower lets anything else run. */
struct truth {
	struct page_content stored[FILL_PAGES_MAX], tolerated[FILL_PAGES_MAX];
};

static void take_truth(const struct operation *read, struct truth *truth)
{
	for (unsigned i = 0; i < read->fill.count; i++) {
		const struct page *page = file_page(read->file, read->fill.first + i);
		truth->stored[i] = page->stored;
		truth->tolerated[i] = page->tolerated;
	}
}

static struct page_content check_page(const struct operation *read, const struct truth *truth,
				      unsigned i)
{
	const uint8_t *bytes = read->fill.pages + i * PAGE_BYTES;
	if (content_matches(truth->stored[i], bytes))
		return truth->stored[i];
	require(content_matches(truth->tolerated[i], bytes),
		"wrong bytes in page %" PRIu64 " of file %" PRIu64, read->fill.first + i,
		read->file->key.inode);
	return truth->tolerated[i];
}

static void end_read(struct operation *read)
{
	fill_end(read->mount->borrower, &read->fill);
	end(read);
}

/* A fill made ahead of need is given out later, in parts, for as long as it is current. */
static void serve_read(struct operation *read)
{
	struct borrower *borrower = read->mount->borrower;
	struct fill *fill = &read->fill;
	struct read_request *request = &read->request;
	unsigned skipped = (unsigned)(request->first - fill->first);
	fill->pages = render(read->contents, fill->count);
	read->next = end_read;
	if (read->ahead) {
		request->count = (unsigned)draw_between(1, fill->count - skipped);
		borrower_observe(borrower, read->file->cached, request);
		struct truth truth = { 0 };
		take_truth(read, &truth);
		if (!fill_is_current(borrower, fill))
			return;
		for (unsigned i = skipped; i < skipped + request->count; i++)
			check_page(read, &truth, i);
	}

	note("serve read", read->file->key.inode, request->first, request->count);
	fill_served(borrower, fill, request, request->first, request->count);
	for (unsigned i = skipped; !request->uncached && i < skipped + request->count; i++)
		cache_insert(read->cache, file_page(read->file, fill->first + i),
			     read->contents[i]);
	request->first += request->count;
	if (request->first < fill->first + fill->count && !one_in(8))
		read->next = serve_read;
}

static ssize_t read_store(struct fill *fill, void *buffer, size_t bytes, uint64_t offset,
			  uint64_t *took)
{
	(void)buffer; /* it is rendered when it is served */
	struct operation *read = container_of(fill, struct operation, fill);
	uint64_t first = offset / PAGE_BYTES, pages = bytes / PAGE_BYTES;
	for (uint64_t page = first; page < first + pages; page++)
		read->contents[page - fill->first] = file_page(read->file, page)->stored;
	*took = read->mount->disk_latency + 64 * MICROSECOND * pages;
	return strikes(FAULT_BACKING) ? -EIO : (ssize_t)bytes;
}

static void read_backing(struct operation *read)
{
	read->next = fill_load(read->mount->borrower, &read->fill) ? end_read : serve_read;
}

static void fetch(struct operation *read)
{
	struct mount *mount = read->mount;
	struct fill *fill = &read->fill;
	struct truth truth = { 0 };
	take_truth(read, &truth);
	fill->pages = buffers[world.depth].pages;
	uint64_t waited = network_waited;
	fills_fetch(mount->borrower, &fill, 1);
	uint64_t timeout = (mount->options.fallback ? 100 : 500) * MILLISECOND;
	require(network_waited - waited <= timeout, "hang: a read waited %" PRIu64 " ms for peers",
		(network_waited - waited) / MILLISECOND);
	network_waited = waited;

	unsigned hits = 0;
	for (unsigned i = 0; i < fill->count; i++) {
		if (fill->hit[i]) {
			read->contents[i] = check_page(read, &truth, i);
			hits++;
		}
	}
	note("fetch: first, count, hits", fill->first, fill->count, hits);
	counter_add(&mount->counters, COUNTER_reads_peer_hits, hits);
	counter_add(&mount->counters, COUNTER_reads_backing, fill->count - hits);
	read->next = read_backing;
}

/* The kernel asks only for pages that it lacks. */
static void begin_read(struct operation *read, uint64_t first, unsigned most)
{
	struct file *file = read->file;
	struct page *page = file_page(file, first);
	bool uncached = one_in(read->mount->uncached_odds);
	if (page->cache && !uncached) {
		list_remove(&page->in_cache);
		list_append(&page->cache->order, &page->in_cache);
		end(read);
		return;
	}
	unsigned count = 1;
	while (count < most && first + count < pages_in(file->size) &&
	       (uncached || !page[count].cache))
		count++;
	static const struct fill_store store = { .read = read_store };
	read->fill = (struct fill){ file->cached, first, count, .store = &store };
	read->request = (struct read_request){ .first = first,
					       .count = count,
					       .file_size = file->size,
					       .job = read->cache->job,
					       .uncached = uncached };
	read->next = fetch;
	if (!read->ahead)
		borrower_observe(read->mount->borrower, file->cached, &read->request);
}

static void choose_read(struct operation *read)
{
	struct file *file = read->file;
	unsigned count = (unsigned)draw_between(1, read->mount->read_pages_max);
	unsigned at = (unsigned)draw(file_extent(file));
	if (one_in(read->mount->sequential_odds)) {
		at = file->cursor < file_extent(file) ? file->cursor : 0;
		file->cursor = at + count;
	}
	read->ahead = one_in(6);
	begin_read(read, file->base + at, count);
}

/* ---- Changes ---- */

static void end_change(struct operation *change)
{
	struct written *written = &change->written;
	bool wrote = change->change <= CHANGE_WRITEBACK && !change->failed && !one_in(8);
	if (wrote) {
		uint64_t within = written->offset % PAGE_BYTES;
		unsigned count = (unsigned)pages_in(within + written->length);
		written->bytes = render(change->contents, count) + within;
	}
	note("end change", change->file->key.inode, wrote, 0);
	borrower_change_end(change->mount->borrower, &change->guard, wrote ? written : NULL);
	end(change);
}

static void apply_write(struct operation *change)
{
	struct file *file = change->file;
	struct written *written = &change->written;
	uint64_t first = written->offset / PAGE_BYTES, stop = written->offset + written->length;
	if (!change->failed)
		file->size = max_u64(file->size, stop);
	for (uint64_t index = first; index < pages_in(stop); index++) {
		struct page *page = file_page(file, index);
		struct page_content content = file_invent(file, index);
		if (change->failed && one_in(2))
			continue;
		if (change->change == CHANGE_WRITEBACK && page->dirty)
			content.id = page->cached.id;
		page->stored = page->tolerated = change->contents[index - first] = content;
		cache_insert(change->cache, page, content);
	}
	written->file_size = file->size;
}

/* Zeroes the range. The bytes before it in its first page stay. */
static void apply_zeros(struct operation *change)
{
	struct file *file = change->file;
	uint64_t offset = change->written.offset, length = change->written.length;
	for (unsigned i = 0; i < file->page_count; i++) {
		struct page *page = &file->pages[i];
		uint64_t start = (file->base + i) * PAGE_BYTES;
		if (start + PAGE_BYTES <= offset || (start >= offset && start - offset >= length))
			continue;
		uint32_t kept = start < offset ? (uint32_t)(offset - start) : 0;
		page->stored.length = (uint32_t)min_u64(page->stored.length, kept);
		page->tolerated = page->stored;
		cache_evict(page);
	}
	if (change->change == CHANGE_TRUNCATE)
		file->size = offset;
}

static void apply_change(struct operation *change)
{
	note("apply change", change->file->key.inode, change->written.offset, 0);
	change->failed = strikes(FAULT_BACKING);
	if (change->change <= CHANGE_WRITEBACK)
		apply_write(change);
	else
		apply_zeros(change);
	file_restamp(change->file);
	change->next = end_change;
}

static void begin_change(struct operation *change)
{
	struct file *file = change->file;
	uint64_t start = file->base * PAGE_BYTES, limit = start + file->page_count * PAGE_BYTES;
	uint64_t offset =
		one_in(4) && file->size < limit ? file->size : draw_between(start, limit - 1);
	uint64_t length = draw_between(1, change->mount->read_pages_max * PAGE_BYTES / 2);
	change->change = one_in(4) ? draw_between(CHANGE_WRITEBACK, CHANGE_PUNCH) : CHANGE_WRITE;
	for (unsigned i = 0; i < file_extent(file) && change->change == CHANGE_WRITEBACK; i++)
		if (file->pages[i].dirty)
			offset = start + i * PAGE_BYTES;
	if (change->change == CHANGE_WRITEBACK || change->change == CHANGE_PUNCH || one_in(2)) {
		offset -= offset % PAGE_BYTES;
		length = pages_in(length) * PAGE_BYTES;
	}
	length = change->change == CHANGE_TRUNCATE ? TO_THE_END : min_u64(length, limit - offset);

	change->written =
		(struct written){ .offset = offset, .length = length, .job = change->cache->job };
	change->next = apply_change;
	note("begin change", change->change, offset, length);
	borrower_change_begin(change->mount->borrower, &change->guard, file->cached, offset,
			      length);
}

/* ---- Steps ---- */

static bool claim(struct operation *operation, struct mount *mount, struct file *file,
		  struct page_cache *cache)
{
	if (!mount_open(mount, file))
		return false;
	file->users++;
	operation->mount = mount;
	operation->file = file;
	operation->cache = cache;
	operation->ahead = false;
	return true;
}

static void begin(struct mount *mount, struct operation *operation)
{
	struct file *file = &mount->files[one_in(2) ? 0 : draw(mount->file_count)];
	if (!claim(operation, mount, file, &mount->caches[!one_in(4)]))
		return;
	if (!file_extent(file) || one_in(mount->change_odds))
		begin_change(operation);
	else
		choose_read(operation);
}

void mount_step_operation(struct mount *mount)
{
	struct operation *operation = &mount->operations[draw(OPERATIONS_MAX)];
	if (operation->running)
		return;
	operation->running = true;
	do {
		if (operation->next)
			operation->next(operation);
		else
			begin(mount, operation);
	} while (operation->next && !one_in(3));
	operation->running = false;
}

void mount_finish_operations(struct mount *mount)
{
	for (struct operation *at = mount->operations; at < mount->operations + OPERATIONS_MAX;
	     at++)
		while (at->next)
			at->next(at);
}

void mount_read(struct mount *mount, struct file *file, uint64_t first, unsigned count)
{
	claim(&mount->operations[0], mount, file, &mount->caches[1]);
	begin_read(&mount->operations[0], first, count);
	mount_finish_operations(mount);
}
