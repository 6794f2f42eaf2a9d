#include "fs/policy/read_around.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"

#define FILE_LEAST (32 * MIB)
#define PAUSE SECOND
enum {
	PART_PAGES = 16,
	JUMPS_LEAST = 4, /* with fewer, it is a stream or two */
	ONWARD_PERCENT_LEAST = 10,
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

static void forget(struct read_around *around)
{
	memset(around->asked, 0, 2 * (size_t)(around->read - around->asked) * sizeof(uint64_t));
	around->unasked = around->parts;
	around->burst = (struct read_burst){ 0 };
}

/* The more of the file has been read, the more reads go on from others by chance. */
static bool is_in_runs(const struct read_around *around)
{
	const struct read_burst *burst = &around->burst;
	return burst->pages && 100 * burst->onward_pages / burst->pages >
				       ONWARD_PERCENT_LEAST + 200 * burst->pages / around->pages;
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
	if (!pages && end - first >= 2 * PART_PAGES && end <= around->pages) {
		forget(around); /* the kernel has not kept them after all */
		return false;
	}
	read_around_note_asked(around, first, end);
	burst->pages += pages;
	burst->onward_pages += onward ? pages : 0;
	burst->jumps += !adjoins;
	burst->dense |= burst->jumps >= JUMPS_LEAST &&
			burst->pages >= around->pages / (is_in_runs(around) ? IN_RUNS_SHARE
									    : SCATTERED_SHARE);
	return burst->dense;
}

uint64_t read_around_unread_until(const struct read_around *around, uint64_t first, uint64_t end)
{
	uint64_t page = (first + PART_PAGES - 1) / PART_PAGES * PART_PAGES;
	while (page < end && !was_read(around, page))
		page += PART_PAGES;
	return min_u64(page, end);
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
