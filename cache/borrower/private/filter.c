/* The sequential filter, which keeps one-off scans out of the private pool. */
#include "cache/borrower/private/private.h"

/* A job that has read nothing for this long no longer pushes pages out of local RAM. */
#define JOB_ACTIVE_FOR (10 * SECOND)

bool file_can_be_exclusive(const struct borrower *borrower, const struct cached_file *file)
{
	return file->pages > SMALL_FILE_PAGES && !borrower->classes.all[file->class].min_pages;
}

struct stream_verdict filter_observe(struct borrower *borrower, struct cached_file *file,
				     struct stream_access *access)
{
	if (file->pages != access->file_pages)
		file->pages = access->file_pages;
	access->file_digest = file->by_key.key;
	uint64_t now = borrower_now(borrower);
	struct catalog *catalog = catalog_lock_file(borrower, file);
	struct stream_verdict seen = streams_observe(&borrower->private->streams, access, now);
	catalog_unlock(catalog);
	return seen;
}

enum filter_verdict filter_judge(const struct borrower *borrower, const struct cached_file *file,
				 const struct stream_verdict *seen, bool uncached)
{
	enum filter filter = borrower->options.filter;
	if (!class_is_pooled(borrower, file->class))
		return VERDICT_FILTER;
	if (filter == FILTER_OFF || seen->kind == RUN_RANDOM ||
	    class_is_short(borrower, file->class))
		return VERDICT_POOL;
	if (seen->kind == RUN_UNDECIDED && !uncached)
		return VERDICT_HOLD;
	struct put_options how = { .stream = true, .may_stay = true };
	return filter == FILTER_AUTO && seen->again && any_peer_takes(borrower, how)
		       ? VERDICT_STREAM
		       : VERDICT_FILTER;
}

/* What was held back of a run goes the way of the stream that it has become. */
void filter_apply(struct borrower *borrower, struct cached_file *file,
		  const struct stream_access *access, const struct stream_verdict *seen,
		  enum filter_verdict verdict)
{
	if (verdict == VERDICT_FILTER && seen->promoted)
		entries_visit(borrower, file, page_index(seen->start), page_index(access->name),
			      entry_unqueue, borrower);
}

/* ---- For the curves, whatever the lenders can take today ---- */

static bool lenders_stream_badly(const struct borrower *borrower)
{
	return !any_peer_takes(borrower,
			       (struct put_options){ .stream = true, .may_stay = true }) &&
	       any_peer_takes(borrower, (struct put_options){ .may_stay = true });
}

/* A run from the start of a large file is held back, and nearly always turns out a stream. */
static enum offer_kind offer_of(const struct borrower *borrower, const struct stream_access *access,
				const struct stream_verdict *seen)
{
	enum filter filter = borrower->options.filter;
	bool opening = seen->kind == RUN_UNDECIDED &&
		       (access->uncached || page_index(access->name) < STREAM_PAGES);
	if (filter == FILTER_OFF || (seen->kind != RUN_STREAM && !opening))
		return OFFER_PAGE;
	if (filter == FILTER_ON || !(seen->again || opening) || lenders_stream_badly(borrower))
		return OFFER_NONE;
	return OFFER_STREAM;
}

static uint64_t local_pages(const struct borrower *borrower)
{
	uint64_t now = borrower_now(borrower), pages = 0;
	for (unsigned i = 0; i < borrower->jobs.count; i++) {
		const struct job_state *job = borrower->jobs.at[i];
		if (job->capture.pressed && now < job->used_at + JOB_ACTIVE_FOR)
			pages += job->capture.depth;
	}
	return pages;
}

struct curve_usage filter_usage(const struct borrower *borrower, const struct cached_file *file,
				const struct stream_access *access,
				const struct stream_verdict *seen)
{
	struct curve_usage usage = {
		.file = file->by_key.key,
		.first = page_index(access->name),
		.count = access->count,
		.class = file->class,
		.policy = class_policy(borrower, file->class),
		.use = { .offer = offer_of(borrower, access, seen), .write = access->write },
	};
	if (!class_is_pooled(borrower, file->class))
		usage.use.offer = OFFER_NONE;
	else if (class_is_short(borrower, file->class))
		usage.use.offer = OFFER_PAGE;
	else if (file->sharing && usage.use.offer == OFFER_NONE)
		usage.use.offer = OFFER_STREAM; /* others will want it */
	if (borrower->options.strategy == STRATEGY_EXCLUSIVE && !file->sharing &&
	    !access->uncached && file_can_be_exclusive(borrower, file)) {
		usage.use.exclusive = true;
		usage.use.local_pages = local_pages(borrower);
	}
	return usage;
}
