#include "fs/io/warm.h"

#include <sys/mman.h>

#include "cache/borrower/volume.h"
#include "cache/borrower/pool.h"
#include "fs/coherence/sharing.h"
#include "fs/io/load.h"
#include "fs/state.h"

struct warm_extent {
	struct fs *fs;
	struct handle *handle;
	struct file_state *state;
	struct ioctl_range *range;
	uint8_t *pages; /* and scratch after them */
};

static uint64_t low_bits(uint64_t count)
{
	return count < 64 ? (1ULL << count) - 1 : UINT64_MAX;
}

static unsigned first_of(uint64_t mask)
{
	return (unsigned)__builtin_ctzll(mask);
}

static unsigned end_of(uint64_t mask)
{
	return 64 - (unsigned)__builtin_clzll(mask);
}

static int hinder(struct warm_extent *extent, enum ioctl_hindrance hindrance)
{
	extent->range->hindrance = hindrance;
	return 0;
}

/* ---- Private pages ---- */

/* Reads from the first page in *mask to the last, and takes out those that the file lacks. */
static int read_missing(struct warm_extent *extent, uint64_t *mask)
{
	unsigned first = first_of(*mask);
	uint8_t *pages = extent->pages + first * PAGE_BYTES;
	ssize_t got =
		load_backing(&extent->handle->source, pages, (end_of(*mask) - first) * PAGE_BYTES,
			     (extent->range->first + first) * PAGE_BYTES);
	if (got < 0)
		return (int)got;
	memset(pages + got, 0, pages_in(got) * PAGE_BYTES - got);
	*mask &= low_bits(first + pages_in(got));
	counter_add(extent->fs->counters, COUNTER_warm_backing, pages_in(got));
	return 0;
}

static int load_under_guard(struct warm_extent *extent, struct warming *warming, int refusal)
{
	struct ioctl_range *range = extent->range;
	/* What is read before the stamp has settled would be dropped when it does. */
	if (!file_state_settle(extent->state))
		return hinder(extent, IOCTL_NOT_YET);
	range->found = warming->pooled;
	uint64_t missing = low_bits(range->count) & ~range->found;
	if (!missing)
		return 0;
	if (refusal)
		return hinder(extent, refusal == -EPERM ? IOCTL_UNPOOLABLE : IOCTL_NO_LENDER);

	int err = read_missing(extent, &missing);
	if (err)
		return err;
	refusal = borrower_warm_put(extent->fs->borrower, warming, missing);
	range->loaded = warming->pooled & missing;
	return refusal ? hinder(extent, refusal == -ENOSPC ? IOCTL_DECLINED : IOCTL_ASTRAY) : 0;
}

static int load_private(struct warm_extent *extent, struct job job)
{
	struct warming warming = { .fill = { .first = extent->range->first,
					     .count = extent->range->count,
					     .pages = extent->pages },
				   .job = job };
	int refusal = borrower_warm_begin(extent->fs->borrower, extent->state->file, &warming);
	int err = load_under_guard(extent, &warming, refusal);
	borrower_fill_end(extent->fs->borrower, &warming.fill);
	return err;
}

/* ---- A volume's pages ---- */

/* What the extent's home has, or why it cannot say. */
static enum ioctl_hindrance ask_home(const struct warm_extent *extent, uint64_t *pooled)
{
	uint8_t present[IOCTL_WARM_PAGES] = { 0 };
	struct survey survey = { .present = present };
	if (borrower_survey(extent->fs->borrower, extent->state->file, extent->range->first,
			    extent->range->count, SURVEY_COUNT, &survey))
		return IOCTL_ASTRAY; /* the file has just changed */
	for (unsigned i = 0; i < extent->range->count; i++)
		*pooled |= (uint64_t)present[i] << i;
	return survey.unanswered ? IOCTL_NO_LENDER : IOCTL_UNHINDERED;
}

/* An ordinary load, so that nodes that warm the same file at once share its leases. */
static int load_and_put(struct warm_extent *extent, uint64_t missing)
{
	struct borrower *borrower = extent->fs->borrower;
	struct load load = { .fill = { .first = extent->range->first + first_of(missing),
				       .count = end_of(missing) - first_of(missing),
				       .pages = extent->pages } };
	void *scratch = extent->pages + extent->range->count * PAGE_BYTES;
	int err = load_begin(borrower, &extent->handle->source, &load, scratch);
	if (!err)
		counter_add(extent->fs->counters, COUNTER_warm_backing, fill_insist(&load.fill));
	load_finish(borrower, &load, scratch);
	borrower_fill_end(borrower, &load.fill);
	return err;
}

static int load_shared(struct warm_extent *extent)
{
	struct ioctl_range *range = extent->range;
	enum ioctl_hindrance hindrance = ask_home(extent, &range->found);
	uint64_t missing = low_bits(range->count) & ~range->found;
	if (hindrance || !missing)
		return hinder(extent, hindrance);

	uint64_t declined = counter_read(extent->fs->counters, COUNTER_puts_declined);
	int err = load_and_put(extent, missing);
	if (err)
		return err;
	hindrance = ask_home(extent, &range->loaded);
	range->loaded &= missing;
	if (hindrance || range->loaded == missing)
		return hinder(extent, hindrance);
	return hinder(extent, counter_read(extent->fs->counters, COUNTER_puts_declined) != declined
				      ? IOCTL_DECLINED
				      : IOCTL_ASTRAY);
}

int warming_load(struct handle *handle, struct job job, struct ioctl_range *range)
{
	struct warm_extent extent = { handle->inode->fs, handle, handle->inode->state, range,
				      NULL };
	if (!borrower_pools(extent.fs->borrower, extent.state->file))
		return hinder(&extent, IOCTL_UNPOOLABLE);
	if (sharing_start(extent.state))
		return hinder(&extent, IOCTL_NOT_YET);

	size_t bytes = range->count * PAGE_BYTES + FILL_SCRATCH_BYTES(range->count);
	extent.pages =
		mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (extent.pages == MAP_FAILED)
		return -ENOMEM;
	int err = sharing_puts(extent.state) ? load_shared(&extent) : load_private(&extent, job);
	munmap(extent.pages, bytes);
	counter_add(extent.fs->counters, COUNTER_warm_loaded, __builtin_popcountll(range->loaded));
	return err;
}
