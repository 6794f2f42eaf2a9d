#include "tests/swarm/cluster.h"

#include <err.h>
#include <inttypes.h>
#include <string.h>

#include "cache/wire/messages.h"
#include "tests/sim/fibers.h"

/* The store answers in a millisecond, and gives 1 GB/s between all of its clients. */
#define STORE_LATENCY MILLISECOND
#define STORE_PAGE_TIME (4 * MICROSECOND)

struct swarm_load {
	struct fill fill;
	uint64_t pages[BATCH_PAGES][PAGE_BYTES / 8];
	struct record scratch[BATCH_PAGES];
};

static void render(const struct file *file, uint64_t index, uint64_t *page)
{
	uint64_t seed = mix64(mix64(file->number) + index);
	for (size_t i = 0; i < PAGE_BYTES / 8; i++)
		page[i] = seed + i;
}

struct file file_open(struct node *node, uint64_t number, uint64_t pages)
{
	struct file_key key = { .inode = number };
	struct file_stamp stamp = { .size = pages * PAGE_BYTES };
	struct file file = { node, borrower_attach(node->borrower, &key, &stamp, 1 + number),
			     number, pages };
	if (!borrower_share(node->borrower, file.cached, &key, sizeof(key), stamp.size, true))
		errx(1, "a file cannot be shared");
	return file;
}

void file_close(struct file *file)
{
	borrower_detach(file->node->borrower, file->cached,
			&(struct file_stamp){ .size = file->pages * PAGE_BYTES });
}

static void read_due(const struct file *file, struct swarm_load *load)
{
	const struct fill *fill = &load->fill;
	for (unsigned i = 0; i < fill->count; i++) {
		unsigned first = i;
		for (; i < fill->count && fill_is_due(fill, i); i++)
			render(file, fill->first + i, load->pages[i]);
		if (i == first)
			continue;
		uint64_t now = fibers_now();
		cluster.store_pages += i - first;
		cluster.store_busy_until =
			max_u64(cluster.store_busy_until, now) + (i - first) * STORE_PAGE_TIME;
		uint64_t took = cluster.store_busy_until - now + STORE_LATENCY;
		fiber_sleep(took);
		borrower_backing_took(file->node->borrower, i - first, took);
	}
}

static void fetch(const struct file *file, struct swarm_load *load, uint64_t first, unsigned count)
{
	load->fill.first = first;
	load->fill.count = count;
	load->fill.pages = (uint8_t *)load->pages;
	borrower_fetch(file->node->borrower, file->cached, &load->fill, load->scratch);
}

void file_read(const struct file *file, uint64_t first, unsigned count)
{
	struct borrower *borrower = file->node->borrower;
	uint64_t began = fibers_now();
	struct swarm_load load;
	fetch(file, &load, first, count);
	do
		read_due(file, &load);
	while (borrower_fetch_rest(borrower, &load.fill, UINT64_MAX, load.scratch));
	cluster.longest_load = max_u64(cluster.longest_load, fibers_now() - began);

	for (unsigned i = 0; i < count; i++) {
		uint64_t expected[PAGE_BYTES / 8];
		render(file, first + i, expected);
		if (memcmp(expected, load.pages[i], PAGE_BYTES) != 0)
			errx(1, "wrong bytes at %s, in page %" PRIu64, file->node->name, first + i);
	}
	borrower_loaded(borrower, &load.fill, UINT64_MAX, load.scratch);
	borrower_fill_end(borrower, &load.fill);
}

void file_abandon_read(const struct file *file, uint64_t first, unsigned count)
{
	struct swarm_load load;
	fetch(file, &load, first, count);
	borrower_fill_end(file->node->borrower, &load.fill);
}
