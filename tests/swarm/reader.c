#include "tests/swarm/cluster.h"

#include <err.h>
#include <inttypes.h>
#include <string.h>

#include "cache/borrower/fill.h"
#include "tests/sim/fibers.h"

/* The store answers in a millisecond, and gives 1 GB/s between all of its clients. */
#define STORE_LATENCY MILLISECOND
#define STORE_PAGE_TIME (4 * MICROSECOND)
enum { FAST_STORE_TIMES = 40 };

struct swarm_load {
	struct fill fill;
	const struct swarm_file *file;
	uint64_t pages[BATCH_PAGES][PAGE_BYTES / 8];
};

static void render(const struct swarm_file *file, uint64_t index, uint64_t *page)
{
	uint64_t seed = mix64(mix64(file->number) + index);
	for (size_t i = 0; i < PAGE_BYTES / 8; i++)
		page[i] = seed + i;
}

struct swarm_file file_open(struct node *node, uint64_t number, uint64_t pages)
{
	struct file_key key = { .inode = number };
	struct file_stamp stamp = { .size = pages * PAGE_BYTES };
	struct swarm_file file = { node, borrower_attach(node->borrower, &key, &stamp, 1 + number),
				   number, pages, false };
	if (!borrower_share(node->borrower, file.cached, &key, sizeof(key), stamp.size, true))
		errx(1, "a file cannot be shared");
	return file;
}

void file_close(struct swarm_file *file)
{
	borrower_detach(file->node->borrower, file->cached,
			&(struct file_stamp){ .size = file->pages * PAGE_BYTES });
}

static ssize_t read_store(struct fill *fill, void *buffer, size_t bytes, uint64_t offset,
			  uint64_t *took)
{
	const struct swarm_file *file = container_of(fill, struct swarm_load, fill)->file;
	uint64_t now = fibers_now(), pages = bytes / PAGE_BYTES;
	for (uint64_t i = 0; i < pages; i++)
		render(file, offset / PAGE_BYTES + i, (uint64_t *)buffer + i * PAGE_BYTES / 8);
	uint64_t speed = cluster.store_is_fast ? FAST_STORE_TIMES : 1;
	cluster.store_pages += pages;
	cluster.store_busy_until =
		max_u64(cluster.store_busy_until, now) + pages * STORE_PAGE_TIME / speed;
	*took = cluster.store_busy_until - now + STORE_LATENCY / speed;
	fiber_sleep(*took);
	return (ssize_t)bytes;
}

static void prepare(const struct swarm_file *file, struct swarm_load *load, uint64_t first,
		    unsigned count)
{
	static const struct fill_store store = { .read = read_store };
	load->file = file;
	load->fill =
		(struct fill){ file->cached,	       first,		count,
			       (uint8_t *)load->pages, .store = &store, .stream = file->streamed };
}

void file_read(const struct swarm_file *file, uint64_t first, unsigned count)
{
	struct borrower *borrower = file->node->borrower;
	uint64_t began = fibers_now();
	struct swarm_load load;
	prepare(file, &load, first, count);
	fill_load(borrower, &load.fill);
	cluster.longest_load = max_u64(cluster.longest_load, fibers_now() - began);

	for (unsigned i = 0; i < count; i++) {
		uint64_t expected[PAGE_BYTES / 8];
		render(file, first + i, expected);
		if (memcmp(expected, load.pages[i], PAGE_BYTES) != 0)
			errx(1, "wrong bytes at %s, in page %" PRIu64, file->node->name, first + i);
	}
	fill_end(borrower, &load.fill);
}

void file_abandon_read(const struct swarm_file *file, uint64_t first, unsigned count)
{
	struct swarm_load load;
	prepare(file, &load, first, count);
	fills_fetch(file->node->borrower, &(struct fill *){ &load.fill }, 1);
	fill_end(file->node->borrower, &load.fill);
}
