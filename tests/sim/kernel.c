#include "tests/sim/kernel.h"

#include <string.h>

#include "tests/sim/fibers.h"
#include "tests/sim/world.h"

static struct model_kernel {
	uint64_t size;
	uint64_t versions,
		version; /* the mount's count, and its value at this file's last change */
	bool attributes_valid, size_unstable, inode_locked;
	bool extending; /* a write past `size` holds the inode's lock */
	struct kernel_page {
		bool up_to_date, locked, by_write;
		unsigned users;	     /* which keep reclaim off it */
		uint64_t generation; /* another is another page */
		cell cells[PAGE_CELLS];
	} pages[MODEL_PAGES];
} kernel;

void kernel_reset(uint64_t size)
{
	kernel = (struct model_kernel){ .size = size };
}

void dawdle(void)
{
	world.now = fibers_now();
	fiber_sleep(draw(one_in(60)  ? 30 * MILLISECOND
			 : one_in(8) ? MILLISECOND
				     : 30 * MICROSECOND));
}

void await_a_little(uint64_t *paused, const char *what)
{
	require(*paused < 60 * SECOND, "hang: waiting for %s", what);
	uint64_t pause = 1 + draw(20 * MICROSECOND + *paused);
	*paused += pause;
	fiber_sleep(pause);
}

static void lock(bool *locked)
{
	AWAIT(!*locked);
	*locked = true;
}

static void remove_page(struct kernel_page *page)
{
	page->up_to_date = false;
	page->users = 0;
	page->generation++;
}

uint64_t kernel_size(void)
{
	return kernel.size;
}

void kernel_expire_attributes(void)
{
	kernel.version = ++kernel.versions;
	kernel.attributes_valid = false;
}

static void remove_pages(struct span span)
{
	for (uint64_t i = span.start / PAGE_CELLS; i < MODEL_PAGES && i * PAGE_CELLS < span.end;
	     i++) {
		lock(&kernel.pages[i].locked);
		remove_page(&kernel.pages[i]);
		kernel.pages[i].locked = false;
		if (one_in(4))
			dawdle();
	}
}

void kernel_invalidate(struct span span)
{
	kernel_expire_attributes();
	remove_pages(span);
}

bool kernel_write_is_extending(void)
{
	return kernel.extending;
}

bool kernel_write_has_locked(uint64_t at)
{
	return kernel.pages[at / PAGE_CELLS].by_write;
}

void kernel_reclaim(void)
{
	struct kernel_page *page = &kernel.pages[draw(MODEL_PAGES)];
	if (!page->locked && !page->users)
		remove_page(page);
}

/* The new size is there for all to see before the pages have been cut to it. */
static void take_size(uint64_t size)
{
	uint64_t old = kernel.size;
	kernel.version = ++kernel.versions;
	kernel.size = size;
	note("kernel takes size", size, old, 0);
	if (size == old || size == FILE_CELLS)
		return;
	dawdle();
	struct kernel_page *last = &kernel.pages[size / PAGE_CELLS];
	lock(&last->locked);
	memset(last->cells + size % PAGE_CELLS, 0, (PAGE_CELLS - size % PAGE_CELLS) * sizeof(cell));
	if (size % PAGE_CELLS == 0)
		remove_page(last);
	last->locked = false;
	remove_pages((struct span){ size + PAGE_CELLS, FILE_CELLS });
}

static uint64_t get_attributes(uint64_t (*report)(void *), void *argument, bool lasting)
{
	uint64_t version = kernel.versions;
	dawdle();
	uint64_t size = report(argument);
	dawdle();
	if (kernel.version <= version && !kernel.size_unstable) {
		kernel.attributes_valid = lasting;
		take_size(size);
	}
	return size;
}

static void set_attributes(uint64_t size)
{
	bool resized = size != kernel.size;
	kernel.attributes_valid = false;
	take_size(size);
	if (resized)
		remove_pages(WHOLE_FILE);
}

static uint64_t ask_daemon(void *unused)
{
	(void)unused;
	return daemon_getattr();
}

uint64_t kernel_stat(void)
{
	return get_attributes(ask_daemon, NULL, true);
}

void kernel_probe(bool by_chown, uint64_t (*report)(void *), void *argument)
{
	if (!by_chown) {
		get_attributes(report, argument, false);
		return;
	}
	lock(&kernel.inode_locked);
	dawdle();
	uint64_t size = report(argument);
	dawdle();
	set_attributes(size);
	kernel.inode_locked = false;
}

static bool fill(struct kernel_page *page, uint64_t start)
{
	cell cells[PAGE_CELLS] = { 0 };
	uint64_t version = kernel.versions;
	dawdle();
	int count = daemon_read((struct span){ start, start + PAGE_CELLS }, cells);
	dawdle();
	if (count == READ_FAILED)
		return false;
	if (count < PAGE_CELLS && kernel.version <= version && start + count < kernel.size &&
	    !kernel.size_unstable) {
		kernel.version = ++kernel.versions;
		note("kernel shrinks", start + count, kernel.size, 0);
		kernel.size = start + count;
	}
	memcpy(page->cells, cells, sizeof(cells));
	return page->up_to_date = true;
}

int64_t kernel_read(uint64_t at)
{
	if (at >= kernel.size && !kernel.attributes_valid)
		kernel_stat();
	if (at >= kernel.size)
		return READ_EOF;
	struct kernel_page *page = &kernel.pages[at / PAGE_CELLS];
	if (!page->up_to_date) {
		lock(&page->locked);
		bool filled = page->up_to_date || fill(page, at - at % PAGE_CELLS);
		page->locked = false;
		if (!filled)
			return READ_FAILED;
	}
	return at < kernel.size ? (int64_t)page->cells[at % PAGE_CELLS] : READ_EOF;
}

static void end_write(uint64_t end)
{
	dawdle();
	kernel_expire_attributes();
	kernel.size = max_u64(kernel.size, end);
	kernel.extending = kernel.size_unstable = kernel.inode_locked = false;
}

/* One request's worth, which ends at a page that is not up to date. Returns where it has got to. */
static uint64_t write_some(struct span span, const cell *cells)
{
	uint64_t at = span.start, generations[MODEL_PAGES];
	struct kernel_page *held = NULL;
	while (at < span.end && !held) {
		struct kernel_page *page = &kernel.pages[at / PAGE_CELLS];
		uint64_t count = min_u64(span.end - at, PAGE_CELLS - at % PAGE_CELLS);
		lock(&page->locked);
		memcpy(page->cells + at % PAGE_CELLS, cells + (at - span.start),
		       count * sizeof(cell));
		page->users++;
		generations[at / PAGE_CELLS] = page->generation;
		page->up_to_date |= count == PAGE_CELLS;
		page->locked = page->by_write = !page->up_to_date;
		held = page->locked ? page : NULL;
		at += count;
		dawdle();
	}
	daemon_write((struct span){ span.start, at }, cells);
	dawdle();
	for (uint64_t i = span.start / PAGE_CELLS; i * PAGE_CELLS < at; i++)
		kernel.pages[i].users -= kernel.pages[i].generation == generations[i];
	if (held)
		held->locked = held->by_write = false;
	return at;
}

void kernel_write(uint64_t at, const cell *cells, uint64_t count)
{
	lock(&kernel.inode_locked);
	kernel.extending = kernel.size_unstable = at + count > kernel.size;
	for (uint64_t done = at; done < at + count;)
		done = write_some((struct span){ done, at + count }, cells + (done - at));
	end_write(at + count);
}

void kernel_append(uint64_t count)
{
	lock(&kernel.inode_locked);
	kernel.extending = true;
	struct span meant = { kernel.size, kernel.size + count };
	if (meant.end <= FILE_CELLS) {
		dawdle();
		daemon_append(meant);
	}
	end_write(meant.end <= FILE_CELLS ? meant.end : 0);
}

void kernel_truncate(uint64_t size)
{
	lock(&kernel.inode_locked);
	kernel.size_unstable = true;
	dawdle();
	size = daemon_truncate(size);
	dawdle();
	set_attributes(size);
	kernel.size_unstable = kernel.inode_locked = false;
}
