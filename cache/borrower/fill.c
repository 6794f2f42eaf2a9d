#include <string.h>

#include "cache/borrower/private/private.h"
#include "cache/borrower/volume/volume.h"

void borrower_observe(struct borrower *borrower, struct cached_file *file,
		      struct read_request *request)
{
	request->stream = 0;
	request->verdict = VERDICT_POOL;
	request->usage = (struct curve_usage){ 0 };
	if (!file || request->first + request->count > INDEX_LIMIT)
		return;
	struct stream_access access = { .name = page_name(file, request->first),
					.count = request->count,
					.file_pages = pages_in(request->file_size),
					.uncached = request->uncached };
	const struct stream_verdict seen = filter_observe(borrower, file, &access);
	pthread_mutex_lock(&borrower->lock);
	request->verdict = filter_judge(borrower, file, &seen, request->uncached);
	request->usage = filter_usage(borrower, file, &access, &seen);
	volume_note_read(borrower, file, request->count);
	uint64_t now = borrower_now(borrower);
	job_note_read(borrower, request, access.name, now);
	time_saved_note_reader(&borrower->peers.time_saved, request->thread, now);
	pthread_mutex_unlock(&borrower->lock);
	filter_apply(borrower, file, &access, &seen, request->verdict);
	request->stream = seen.kind == RUN_STREAM ? seen.start : 0;
	request->run = seen.began_at;
}

void borrower_observe_passed(struct borrower *borrower, struct cached_file *file, uint64_t size)
{
	uint64_t pages = min_u64(pages_in(size), INDEX_LIMIT);
	for (uint64_t first = 0; file && first < pages; first += FILL_PAGES_MAX) {
		struct stream_access access = { .name = page_name(file, first),
						.count = (unsigned)min_u64(pages - first,
									   FILL_PAGES_MAX),
						.file_pages = pages_in(size),
						.uncached = true };
		const struct stream_verdict seen = filter_observe(borrower, file, &access);
		pthread_mutex_lock(&borrower->lock);
		const struct curve_usage usage = filter_usage(borrower, file, &access, &seen);
		pthread_mutex_unlock(&borrower->lock);
		curves_note(borrower->curves, &usage);
	}
}

enum expectation borrower_expects(struct borrower *borrower, const struct cached_file *file,
				  uint64_t first, unsigned count)
{
	if (!file || first + count > INDEX_LIMIT)
		return EXPECT_MISS;
	bool shared = file_is_in_volume(file);
	bool prompt = shared ? volume_has(borrower, file, first)
			     : private_has(borrower, file, first, count);
	return prompt ? EXPECT_PROMPT_HIT : shared ? EXPECT_WORTH_ASKING : EXPECT_MISS;
}

/* Its round is large, and must be off the stack before a volume's search is put there. */
static __attribute__((noinline)) void
open_and_fetch_private(struct borrower *borrower, struct fill *const *fills, unsigned count)
{
	struct private_round round;
	round.listed_count = 0;
	for (unsigned i = 0; i < count; i++) {
		struct fill *fill = fills[i];
		struct catalog *catalog =
			fill->file ? catalog_lock_file(borrower, fill->file) : NULL;
		fill_open(fill);
		if (!catalog)
			continue;
		volume_open_fill(borrower, fill);
		if (!fill->aside)
			private_look_up(borrower, fill, &round);
		catalog_unlock(catalog);
	}
	private_fetch(borrower, &round);
}

/* A file whose stamp has yet to settle may have pages in both pools. */
void fills_fetch(struct borrower *borrower, struct fill *const *fills, unsigned count)
{
	open_and_fetch_private(borrower, fills, count);
	if (!fills[0]->aside)
		volume_fetch(borrower, fills, count);
}

static int load_due(struct borrower *borrower, struct fill *fill)
{
	for (unsigned first = 0, end;
	     first < fill->count && (fill->first + first) * PAGE_BYTES < fill->end; first = end) {
		bool due = fill_is_due(fill, first);
		for (end = first + 1; end < fill->count && fill_is_due(fill, end) == due;)
			end++;
		uint64_t took = 0;
		int pages = due ? fill_read(fill, first, end - first, &took) : 0;
		if (pages < 0)
			return pages;
		if (!pages)
			continue;
		peers_note_store(borrower, (unsigned)pages, took);
		aside_note_store(borrower, fill, (unsigned)pages, took);
	}
	return 0;
}

static void put_what_was_read(struct borrower *borrower, struct fill *fill)
{
	if (fill->store->confirm)
		fill->store->confirm(fill);
	volume_publish(borrower, fill);
}

/* No node waits for a lease while it holds one, so none can wait in a circle. */
int fill_load(struct borrower *borrower, struct fill *fill)
{
	if (fill->state == FILL_IDLE) {
		aside_choose(borrower, fill);
		uint64_t began = borrower_now(borrower);
		fills_fetch(borrower, &fill, 1);
		aside_note_fetch(borrower, fill, began);
	}
	int err = load_due(borrower, fill);
	while (!err && volume_awaits(fill)) {
		put_what_was_read(borrower, fill);
		volume_await(borrower, fill);
		err = load_due(borrower, fill);
	}
	if (err)
		fill->end = 0;
	fill->state = FILL_LOADED;
	return err;
}

void fill_publish(struct borrower *borrower, struct fill *fill)
{
	if (fill->state != FILL_LOADED)
		return;
	put_what_was_read(borrower, fill);
	fill->state = FILL_PUBLISHED;
}

void fill_end(struct borrower *borrower, struct fill *fill)
{
	fill_publish(borrower, fill);
	if (fill->state != FILL_IDLE)
		range_guard_close(borrower, &fill->guard);
	fill->state = FILL_IDLE;
}

bool fill_is_current(struct borrower *borrower, const struct fill *fill)
{
	(void)borrower;
	return fill->guard.file && !fill->guard.invalidated;
}

void fill_served(struct borrower *borrower, const struct fill *fill,
		 const struct read_request *request, uint64_t first, unsigned count)
{
	if (!fill->guard.file)
		return;
	assert(first >= fill->first && first + count <= fill->first + fill->count);
	unsigned hits = fill_hits(fill, first, count);
	class_count_reads(borrower, fill->file->class, hits, count);
	if (fill->shared.not_private)
		volume_served(borrower, fill, request, first, count);
	else
		admit_served(borrower, fill, request, first, count);
	if (first == request->first)
		curves_note(borrower->curves, &request->usage);
}
