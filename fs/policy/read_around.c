#include "fs/policy/read_around.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/util.h"

#define FILE_LEAST (32 * MIB)
#define PAUSE SECOND
enum {
	PART_PAGES = 16,
	JUMPS_LEAST = 4, /* with fewer, it is a stream or two */
	IN_RUNS_SHARE = 16,
	SCATTERED_SHARE = 2,
};

bool read_around_suits(uint64_t file_bytes, uint64_t ram_bytes)
{
	return file_bytes >= FILE_LEAST && file_bytes <= ram_bytes / 4 * 3;
}

struct read_around *read_around_create(uint64_t pages, uint64_t fault_pages)
{
	uint64_t parts = (pages + PART_PAGES - 1) / PART_PAGES, words = parts / 64 + 1;
	struct read_around *around = calloc(1, sizeof(*around) + 2 * words * sizeof(uint64_t));
	if (around)
		*around = (struct read_around){ pages, fault_pages, parts, parts,
						.read = around->asked + words };
	return around;
}

static bool has(const uint64_t *bits, uint64_t part)
{
	return bits[part / 64] >> part % 64 & 1;
}

static bool was_read(const struct read_around *around, uint64_t page)
{
	return page < around->pages && has(around->read, page / PART_PAGES);
}

/* Returns how many of the pages' parts were new. */
static uint64_t mark(const struct read_around *around, uint64_t *bits, uint64_t first, uint64_t end)
{
	uint64_t added = 0;
	for (uint64_t part = first / PART_PAGES; part * PART_PAGES < end && part < around->parts;
	     part++) {
		added += !has(bits, part);
		bits[part / 64] |= 1ULL << part % 64;
	}
	return added;
}

void read_around_note_asked(struct read_around *around, uint64_t first, uint64_t end)
{
	around->unasked -= mark(around, around->asked, first, end);
}

bool read_around_note_read(struct read_around *around, uint64_t first, uint64_t end, uint64_t now)
{
	struct read_burst *burst = &around->burst;
	if (now > burst->at + PAUSE)
		*burst = (struct read_burst){ 0 };
	burst->at = now;
	bool adjoins = was_read(around, first - 1);
	bool onward = adjoins && was_read(around, first - around->fault_pages);
	uint64_t pages = PART_PAGES * mark(around, around->read, first, end);
	read_around_note_asked(around, first, end);
	if (!pages && end - first > PART_PAGES) { /* the kernel has not kept them after all */
		*burst = (struct read_burst){ .at = now };
		return false;
	}
	burst->pages += pages;
	burst->onward_pages += onward ? pages : 0;
	burst->jumps += !adjoins;
	unsigned share = 2 * burst->onward_pages > burst->pages ? IN_RUNS_SHARE : SCATTERED_SHARE;
	return burst->jumps >= JUMPS_LEAST && burst->pages >= around->pages / share;
}

unsigned read_around_next(const struct read_around *around, uint64_t *first, unsigned most)
{
	uint64_t part = around->unasked ? *first / PART_PAGES : around->parts;
	while (part < around->parts && has(around->asked, part))
		part += around->asked[part / 64] == UINT64_MAX ? 64 - part % 64 : 1;
	*first = part * PART_PAGES;
	uint64_t end = *first;
	for (; end - *first < most && part < around->parts && !has(around->asked, part); part++)
		end += PART_PAGES;
	return (unsigned)less(min_u64(end, around->pages), *first);
}

uint64_t read_around_allowance(const struct read_around *around)
{
	return around->burst.pages / 4;
}
