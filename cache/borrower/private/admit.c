/* Decides what becomes of each page that the kernel is given: sent now, queued, or passed over. */
#include "cache/borrower/private/private.h"

#include <string.h>

#define SLOW_TOLERATED_FOR (15 * SECOND)
enum { GROUP_PAGES = 32, HEAT_MAX = 3 };

/* Pages that entered the kernel's cache together. */
struct admitted_pages {
	const struct range_guard *guard;
	struct job job;
	enum filter_verdict verdict;
	uint64_t run;
	bool written, uncached;
	bool fleeting; /* the kernel may not keep it, so it is sent now or not at all */

	/* The present group. */
	uint64_t first;
	unsigned count;
	const uint8_t *pages;
	const bool *hit; /* NULL if none was */
	uint64_t hashes[GROUP_PAGES];

	/* Worked out under the lock. */
	struct job_state *state;
	struct put_options how;
	bool exclusive, can_send;
	unsigned evicted, lost;
};

/* Pages that are not tracked still push others out, which an exclusive job must count. */
static void take_room(struct job_state *job, unsigned pages)
{
	static const uint64_t nothing;
	for (unsigned i = 0; i < pages && job->capture.exclusive && job->capture.pressed; i++)
		queue_push(&job->capture.order, &nothing);
}

static bool could_pool(const struct borrower *borrower, struct job job)
{
	return borrower->peers.others || (job.apart && borrower->peers.own_is_up);
}

/* Hits in the kernel's cache are unseen, so a page that comes straight back is taken to be hot, and
 * goes round the order a few more times before it is sent away again. */
static void keep_exclusively(struct borrower *borrower, struct admitted_pages *admit,
			     struct entry *entry, uint64_t name, uint64_t record)
{
	if (!entry->queued) {
		bool hot = capture_mark_is_recent(&admit->state->capture, entry->mark);
		entry->heat = hot ? min_u64(entry->heat + 1, HEAT_MAX) : 0;
		if (!job_queue(borrower, admit->state, entry, record))
			return;
		entry->mark = (2U << entry->heat) - 2;
	}
	claim_release(borrower, entry, name, false);
}

/* A peer that is slow gets some time to recover before its pages are placed again. */
static bool is_better_elsewhere(const struct borrower *borrower, const struct admitted_pages *admit,
				const struct peer *peer)
{
	if (!admit->can_send || peer->link.state != LINK_UP)
		return admit->can_send;
	struct put_options how = admit->how;
	how.moving = true;
	return peer->health.slow &&
	       admit->state->used_at > peer->health.slow_since + SLOW_TOLERATED_FOR &&
	       any_peer_takes(borrower, how);
}

static void keep_a_copy(struct borrower *borrower, struct admitted_pages *admit,
			struct entry *entry, uint64_t name, uint64_t record, const void *page)
{
	const struct peer *peer = claim_peer(borrower, entry);
	if (entry->sending || (peer && !is_better_elsewhere(borrower, admit, peer))) {
		take_room(admit->state, 1);
		return;
	}
	claim_release(borrower, entry, name, true);

	if (class_hurries(borrower, admit->guard->file->class, admit->state->used_at) ||
	    (admit->state->capture.pressed && admit->verdict != VERDICT_HOLD)) {
		if (!admit->can_send) {
			borrower_tally(borrower, COUNTER_puts_dropped, 1);
		} else if (put_submit(borrower, entry, name, page, admit->how)) {
			take_room(admit->state, 1);
			return;
		}
	}
	if (!admit->fleeting)
		job_queue(borrower, admit->state, entry, record);
}

/* To be read again unchanged, a page must have been evicted. Its place in an order, which may be
 * another job's, is then void. */
static void note_eviction(struct borrower *borrower, struct admitted_pages *admit,
			  struct entry *entry)
{
	if (entry->queued) {
		admit->lost++;
		entry_unqueue(borrower, entry, 0);
	} else if (entry->tenancy && !entry->unread && !admit->exclusive) {
		admit->evicted++;
	}
}

static void take_page(struct borrower *borrower, struct admitted_pages *admit, unsigned i)
{
	struct cached_file *file = admit->guard->file;
	uint64_t name = page_name(file, admit->first + i);
	bool hit = admit->hit && admit->hit[i];
	struct entry *entry = hit ? catalog_find(&borrower->catalog, name)
				  : catalog_add(&borrower->catalog, file, admit->first + i);
	if (!entry || (hit && !entry->known)) {
		take_room(admit->state, 1);
		borrower_wake(borrower, DUTY_MAINTAIN); /* the catalog may be full */
		return;
	}

	if (!hit && admit->state->capture.pressed)
		admit->state->short_at = admit->state->used_at;

	if (entry->known && !admit->written)
		note_eviction(borrower, admit, entry);
	entry->unread = false;
	if (!hit)
		entry_set_hash(borrower, entry, name, admit->hashes[i]);

	uint64_t record = name | (admit->how.stream ? RECORD_STREAM : 0);
	if (admit->exclusive && !admit->fleeting)
		keep_exclusively(borrower, admit, entry, name, record);
	else
		keep_a_copy(borrower, admit, entry, name, record, admit->pages + i * PAGE_BYTES);
	if (!entry->queued && !entry->sending && !entry->tenancy)
		catalog_prune(&borrower->catalog, name);
}

/* The kernel has no copy to fetch back, so the page is sent now or not at all. */
static void take_uncached_page(struct borrower *borrower, struct admitted_pages *admit, unsigned i)
{
	uint64_t name = page_name(admit->guard->file, admit->first + i);
	struct entry *entry = catalog_add(&borrower->catalog, admit->guard->file, admit->first + i);
	admit->state->short_at = admit->state->used_at;
	if (!entry) {
		borrower_wake(borrower, DUTY_MAINTAIN);
		return;
	}
	entry_set_hash(borrower, entry, name, admit->hashes[i]);
	const struct peer *peer = claim_peer(borrower, entry);
	if (entry->sending || (peer && !is_better_elsewhere(borrower, admit, peer)))
		return;
	claim_release(borrower, entry, name, true);
	entry->unread = !entry->queued;
	if (!admit->can_send)
		borrower_tally(borrower, COUNTER_puts_dropped, 1);
	if (!admit->can_send ||
	    !put_submit(borrower, entry, name, admit->pages + i * PAGE_BYTES, admit->how))
		catalog_prune(&borrower->catalog, name);
}

/* A stream's hits stay where they are, even if exclusive, or a scan would empty the pool. */
static void pass_over(struct borrower *borrower, const struct admitted_pages *admit)
{
	unsigned filtered = 0;
	for (unsigned i = 0; i < admit->count; i++)
		filtered += !admit->hit || !admit->hit[i];
	borrower_tally(borrower, COUNTER_puts_filtered, filtered);
	borrower->peers.filtered += admit->written ? 0 : filtered;
	take_room(admit->state, admit->uncached ? 0 : admit->count);
}

/* A later request may have made the run a stream while this one waited for the disk. */
static void reconsider(const struct borrower *borrower, struct admitted_pages *admit)
{
	if (admit->verdict != VERDICT_HOLD)
		return;
	struct stream_verdict seen =
		streams_recall(&borrower->private->streams,
			       page_name(admit->guard->file, admit->first), admit->run);
	admit->verdict = filter_verdict(borrower, &seen, false);
}

static void take_group(struct borrower *borrower, struct admitted_pages *admit)
{
	for (unsigned i = 0; i < admit->count && admit->verdict != VERDICT_FILTER; i++)
		if (!admit->hit || !admit->hit[i])
			admit->hashes[i] =
				seal_hash(borrower->private->seal, admit->pages + i * PAGE_BYTES);

	uint64_t now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->lock);
	struct job_state *job = admit->state = job_get(borrower, admit->job, now);
	if (job && !admit->guard->invalidated) {
		reconsider(borrower, admit);
		admit->how = job_put_options(job);
		admit->how.stream = admit->verdict == VERDICT_STREAM;
		admit->can_send = any_peer_takes(borrower, admit->how);
		admit->exclusive = job->capture.exclusive &&
				   file_can_be_exclusive(borrower, admit->guard->file);
		admit->evicted = admit->lost = 0;

		if (admit->uncached)
			admit->how.job = NO_JOB;
		else
			capture_filled(&job->capture, admit->count, now);
		if (admit->verdict == VERDICT_FILTER)
			pass_over(borrower, admit);
		for (unsigned i = 0; i < admit->count && admit->verdict != VERDICT_FILTER; i++) {
			if (!admit->uncached)
				take_page(borrower, admit, i);
			else if (!admit->hit[i])
				take_uncached_page(borrower, admit, i);
		}
		capture_evicted(&job->capture, admit->evicted, now);
		capture_lost(&job->capture, admit->lost, now);
		if (now >= job->resumes_at &&
		    capture_wants_attention(&job->capture, admit->can_send, now))
			borrower_wake(borrower, DUTY_CAPTURE);
	}
	pthread_mutex_unlock(&borrower->lock);
}

/* In groups, so that a large request does not keep the lock. */
static void take_pages(struct borrower *borrower, struct admitted_pages *admit, uint64_t first,
		       uint64_t count, const uint8_t *pages, const bool *hit)
{
	for (uint64_t done = 0; done < count; done += admit->count) {
		admit->first = first + done;
		admit->count = (unsigned)min_u64(count - done, GROUP_PAGES);
		admit->pages = pages + done * PAGE_BYTES;
		admit->hit = hit ? hit + done : NULL;
		take_group(borrower, admit);
	}
}

void admit_served(struct borrower *borrower, const struct fill *fill,
		  const struct read_request *request, uint64_t first, unsigned count)
{
	if (!could_pool(borrower, request->job) ||
	    (request->uncached && fill_hits(fill, first, count) == count))
		return;
	struct admitted_pages admit = { .guard = &fill->guard,
					.job = request->job,
					.verdict = fill->aside ? VERDICT_FILTER : request->verdict,
					.run = request->run,
					.uncached = request->uncached };
	uint64_t skipped = first - fill->first;
	take_pages(borrower, &admit, first, count, fill->pages + skipped * PAGE_BYTES,
		   fill->hit + skipped);
}

void admit_written(struct borrower *borrower, const struct range_guard *guard,
		   const struct written *written)
{
	uint64_t end = written->offset + written->length;
	if (!written->length || pages_in(end) > INDEX_LIMIT || !could_pool(borrower, written->job))
		return;

	struct stream_verdict seen;
	uint64_t touched = written->offset / PAGE_BYTES;
	struct stream_access access = { .name = page_name(guard->file, touched),
					.count = (unsigned)(pages_in(end) - touched),
					.file_pages = pages_in(written->file_size),
					.write = true };
	struct admitted_pages admit = { .guard = guard, .job = written->job, .written = true };
	pthread_mutex_lock(&borrower->lock);
	admit.verdict = filter_judge(borrower, guard->file, &access, &seen);
	admit.run = seen.began_at;
	struct curve_usage usage = filter_usage(borrower, guard->file, &access, &seen);
	pthread_mutex_unlock(&borrower->lock);
	curves_note(borrower->curves, &usage);

	uint64_t first = pages_in(written->offset), whole_end = end / PAGE_BYTES;
	if (first > whole_end)
		return;
	const uint8_t *pages =
		(const uint8_t *)written->bytes + (first * PAGE_BYTES - written->offset);
	take_pages(borrower, &admit, first, whole_end - first, pages, NULL);

	if (end % PAGE_BYTES && end == written->file_size) {
		uint8_t last[PAGE_BYTES] = { 0 };
		memcpy(last, pages + (whole_end - first) * PAGE_BYTES, end % PAGE_BYTES);
		admit.fleeting = true;
		take_pages(borrower, &admit, whole_end, 1, last, NULL);
	}
}
