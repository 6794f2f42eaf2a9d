#include "cache/borrower/volume/volume.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"

#define SLOW_TOLERATED_FOR (15 * SECOND)
enum { GROUP_PAGES = 32, HEAT_MAX = 3 };

/* Pages that entered the kernel's cache together. */
struct intake {
	const struct range_guard *guard;
	struct job job;
	enum verdict verdict;
	uint64_t run;
	bool written;
	bool fleeting; /* the kernel may not keep it, so it is sent now or not at all */

	/* The present group. */
	uint64_t first;
	unsigned count;
	const uint8_t *pages;
	const bool *hit; /* NULL if none was */
	uint64_t hashes[GROUP_PAGES];

	/* Worked out under the lock. */
	struct job_state *state;
	struct put_terms terms;
	bool exclusive, can_send;
	unsigned evicted, lost;
};

struct job_state *job_find(const struct borrower *borrower, uint64_t id)
{
	for (unsigned i = 0; i < borrower->job_count; i++)
		if (borrower->jobs[i]->job.id == id)
			return borrower->jobs[i];
	return NULL;
}

/* A place for a new job: a new one, or that of the longest unused, whose pages it inherits. */
static struct job_state *job_make(struct borrower *borrower)
{
	bool exclusive = borrower->options.strategy == STRATEGY_EXCLUSIVE;
	struct job_state *oldest = NULL;
	for (unsigned i = 0; i < borrower->job_count; i++)
		if (!oldest || borrower->jobs[i]->used_at < oldest->used_at)
			oldest = borrower->jobs[i];

	struct job_state *job = borrower->job_count < JOBS_MAX ? calloc(1, sizeof(*job)) : NULL;
	if (job) {
		borrower->jobs[borrower->job_count++] = job;
		capture_init(&job->capture, exclusive, random_next(&borrower->random));
		copies_init(&job->copies);
		job->copies.allowed = COPIES_UNTRACKED / PAGE_BYTES; /* until the lender is asked */
		return job;
	}
	if (oldest)
		capture_restart(&oldest->capture);
	return oldest;
}

struct job_state *job_get(struct borrower *borrower, struct job job, uint64_t now)
{
	struct job_state *state = job_find(borrower, job.id) ?: job_make(borrower);
	if (state) {
		state->job = job;
		state->used_at = now;
	}
	return state;
}

struct put_terms job_terms(const struct job_state *job)
{
	return (struct put_terms){ .job = job->job.id, .may_stay = job->job.apart };
}

bool job_queue(struct borrower *borrower, struct job_state *job, struct entry *entry,
	       uint64_t record)
{
	if (entry->queued)
		return true;
	if (!queue_push(&job->capture.order, &record))
		return false;
	entry->queued = true;
	entry->mark = 0;
	borrower->queued++;
	return true;
}

/* Pages that are not tracked still push others out, which an exclusive job must count. */
static void take_room(struct job_state *job, unsigned pages)
{
	static const uint64_t nothing;
	for (unsigned i = 0; i < pages && job->capture.exclusive && job->capture.pressed; i++)
		queue_push(&job->capture.order, &nothing);
}

static bool could_pool(const struct borrower *borrower, struct job job)
{
	return borrower->peer_count || (job.apart && borrower->own_is_up);
}

static enum verdict verdict_on(const struct borrower *borrower, const struct stream_verdict *seen)
{
	enum filter filter = borrower->options.filter;
	if (filter == FILTER_OFF || seen->kind == RUN_RANDOM)
		return VERDICT_POOL;
	if (seen->kind == RUN_UNDECIDED)
		return VERDICT_HOLD;
	struct put_terms terms = { .stream = true, .may_stay = true };
	return filter == FILTER_AUTO && seen->again && any_peer_takes(borrower, terms)
		       ? VERDICT_STREAM
		       : VERDICT_FILTER;
}

static enum verdict judge(struct borrower *borrower, struct cached_file *file,
			  struct access *access, struct stream_verdict *seen)
{
	file->pages = access->file_pages;
	access->file_digest = file->by_key.key;
	*seen = streams_observe(&borrower->streams, access, borrower->options.now());
	enum verdict verdict = verdict_on(borrower, seen);
	if (class_is_short(borrower, file->class))
		verdict = VERDICT_POOL;
	else if (!class_is_pooled(borrower, file->class))
		verdict = VERDICT_FILTER;
	if (verdict == VERDICT_FILTER && seen->promoted)
		catalog_visit(&borrower->catalog, file, page_index(seen->start),
			      page_index(access->name), entry_unqueue, borrower);
	return verdict;
}

void borrower_observe(struct borrower *borrower, struct cached_file *file, struct demand *demand)
{
	demand->stream = 0;
	demand->verdict = VERDICT_POOL;
	demand->usage = (struct usage){ 0 };
	if (!file || demand->first + demand->count > INDEX_LIMIT)
		return;
	struct access access = { .name = page_name(file, demand->first),
				 .count = demand->count,
				 .file_pages = pages_in(demand->file_size) };
	struct stream_verdict seen;
	pthread_mutex_lock(&borrower->lock);
	demand->verdict = (int)judge(borrower, file, &access, &seen);
	demand->usage = usage_of(borrower, file, &access, &seen);
	volume_note_read(borrower, file, demand->count);
	time_saved_note_reader(&borrower->timing, demand->thread, borrower->options.now());
	pthread_mutex_unlock(&borrower->lock);
	demand->stream = seen.kind == RUN_STREAM ? seen.start : 0;
	demand->run = seen.began_at;
}

/* Hits in the kernel's cache are unseen, so a page that comes straight back is taken to be hot, and
 * goes round the order a few more times before it is sent away again. */
static void keep_exclusively(struct borrower *borrower, struct intake *intake, struct entry *entry,
			     uint64_t name, uint64_t record)
{
	if (!entry->queued) {
		bool hot = capture_mark_is_recent(&intake->state->capture, entry->mark);
		entry->heat = hot ? min_u64(entry->heat + 1, HEAT_MAX) : 0;
		if (!job_queue(borrower, intake->state, entry, record))
			return;
		entry->mark = (2U << entry->heat) - 2;
	}
	claim_release(borrower, entry, name, false);
}

/* A peer that is slow gets some time to recover before its pages are placed again. */
static bool is_better_elsewhere(const struct borrower *borrower, const struct intake *intake,
				const struct peer *peer)
{
	if (!intake->can_send || peer->link.state != LINK_UP)
		return intake->can_send;
	struct put_terms terms = intake->terms;
	terms.moving = true;
	return peer->health.slow &&
	       intake->state->used_at > peer->health.slow_since + SLOW_TOLERATED_FOR &&
	       any_peer_takes(borrower, terms);
}

static void keep_a_copy(struct borrower *borrower, struct intake *intake, struct entry *entry,
			uint64_t name, uint64_t record, const void *page)
{
	const struct peer *peer = claim_peer(borrower, entry);
	if (entry->sending || (peer && !is_better_elsewhere(borrower, intake, peer))) {
		take_room(intake->state, 1);
		return;
	}
	claim_release(borrower, entry, name, true);

	if (class_hurries(borrower, intake->guard->file->class, intake->state->used_at) ||
	    (intake->state->capture.pressed && intake->verdict != VERDICT_HOLD)) {
		if (!intake->can_send) {
			counter_add(borrower->options.counters, COUNTER_puts_dropped, 1);
		} else if (put_submit(borrower, entry, name, page, intake->terms)) {
			take_room(intake->state, 1);
			return;
		}
	}
	if (!intake->fleeting)
		job_queue(borrower, intake->state, entry, record);
}

void record_hash(struct borrower *borrower, struct entry *entry, uint64_t name, uint64_t hash)
{
	if (entry->known && entry->hash == hash)
		return;
	claim_outdate(borrower, entry);
	claim_release(borrower, entry, name, true);
	entry->sending = false;
	entry->hash = hash;
	entry->known = true;
}

/* To be read again unchanged, a page must have been evicted. Its place in an order, which may be
 * another job's, is then void. */
static void note_eviction(struct borrower *borrower, struct intake *intake, struct entry *entry)
{
	if (entry->queued) {
		intake->lost++;
		entry_unqueue(borrower, entry, 0);
	} else if (entry->holder && !entry->unread && !intake->exclusive) {
		intake->evicted++;
	}
}

static void take_page(struct borrower *borrower, struct intake *intake, unsigned i)
{
	struct cached_file *file = intake->guard->file;
	uint64_t name = page_name(file, intake->first + i);
	bool hit = intake->hit && intake->hit[i];
	struct entry *entry = hit ? catalog_find(&borrower->catalog, name)
				  : catalog_add(&borrower->catalog, file, intake->first + i);
	if (!entry || (hit && !entry->known)) {
		take_room(intake->state, 1);
		event_signal(&borrower->wakeups[DUTY_MAINTAIN]); /* the catalog may be full */
		return;
	}

	if (!hit && intake->state->capture.pressed)
		intake->state->short_at = intake->state->used_at;

	if (entry->known && !intake->written)
		note_eviction(borrower, intake, entry);
	entry->unread = false;
	if (!hit)
		record_hash(borrower, entry, name, intake->hashes[i]);

	uint64_t record = name | (intake->terms.stream ? RECORD_STREAM : 0);
	if (intake->exclusive && !intake->fleeting)
		keep_exclusively(borrower, intake, entry, name, record);
	else
		keep_a_copy(borrower, intake, entry, name, record, intake->pages + i * PAGE_BYTES);
	if (!entry->queued && !entry->sending && !entry->holder)
		catalog_prune(&borrower->catalog, name);
}

/* A stream's hits stay where they are, even if exclusive, or a scan would empty the pool. */
static void pass_over(struct borrower *borrower, const struct intake *intake)
{
	unsigned filtered = 0;
	for (unsigned i = 0; i < intake->count; i++)
		filtered += !intake->hit || !intake->hit[i];
	counter_add(borrower->options.counters, COUNTER_puts_filtered, filtered);
	borrower->passed += intake->written ? 0 : filtered;
	take_room(intake->state, intake->count);
}

/* A later request may have made the run a stream while this one waited for the disk. */
static void reconsider(const struct borrower *borrower, struct intake *intake)
{
	if (intake->verdict != VERDICT_HOLD)
		return;
	struct stream_verdict seen = streams_recall(
		&borrower->streams, page_name(intake->guard->file, intake->first), intake->run);
	intake->verdict = verdict_on(borrower, &seen);
}

static void take_group(struct borrower *borrower, struct intake *intake)
{
	for (unsigned i = 0; i < intake->count && intake->verdict != VERDICT_FILTER; i++)
		if (!intake->hit || !intake->hit[i])
			intake->hashes[i] =
				seal_hash(borrower->seal, intake->pages + i * PAGE_BYTES);

	uint64_t now = borrower->options.now();
	pthread_mutex_lock(&borrower->lock);
	struct job_state *job = intake->state = job_get(borrower, intake->job, now);
	if (job && !intake->guard->invalidated) {
		reconsider(borrower, intake);
		intake->terms = job_terms(job);
		intake->terms.stream = intake->verdict == VERDICT_STREAM;
		intake->can_send = any_peer_takes(borrower, intake->terms);
		intake->exclusive = job->capture.exclusive &&
				    file_can_be_exclusive(borrower, intake->guard->file);
		intake->evicted = intake->lost = 0;

		capture_filled(&job->capture, intake->count, now);
		if (intake->verdict == VERDICT_FILTER)
			pass_over(borrower, intake);
		else
			for (unsigned i = 0; i < intake->count; i++)
				take_page(borrower, intake, i);
		capture_evicted(&job->capture, intake->evicted, now);
		capture_lost(&job->capture, intake->lost, now);
		if (now >= job->resumes_at &&
		    capture_wants_attention(&job->capture, intake->can_send, now))
			event_signal(&borrower->wakeups[DUTY_CAPTURE]);
	}
	pthread_mutex_unlock(&borrower->lock);
}

/* In groups, so that a large request does not keep the lock. */
static void take_pages(struct borrower *borrower, struct intake *intake, uint64_t first,
		       uint64_t count, const uint8_t *pages, const bool *hit)
{
	for (uint64_t done = 0; done < count; done += intake->count) {
		intake->first = first + done;
		intake->count = (unsigned)min_u64(count - done, GROUP_PAGES);
		intake->pages = pages + done * PAGE_BYTES;
		intake->hit = hit ? hit + done : NULL;
		take_group(borrower, intake);
	}
}

void borrower_served(struct borrower *borrower, const struct fill *fill,
		     const struct demand *demand, uint64_t first, unsigned count)
{
	if (!fill->guard.file)
		return;
	assert(first >= fill->first && first + count <= fill->first + fill->count);
	class_count_reads(borrower, fill->guard.file->class, fill->hit + (first - fill->first),
			  count);
	if (fill->shared.not_private)
		volume_served(borrower, fill, demand, first, count);
	if (fill->shared.not_private || !could_pool(borrower, demand->job))
		return;
	struct intake intake = { .guard = &fill->guard,
				 .job = demand->job,
				 .verdict = (enum verdict)demand->verdict,
				 .run = demand->run };
	uint64_t skipped = first - fill->first;
	take_pages(borrower, &intake, first, count, fill->pages + skipped * PAGE_BYTES,
		   fill->hit + skipped);
}

void intake_written(struct borrower *borrower, const struct range_guard *guard,
		    const struct written *written)
{
	uint64_t end = written->offset + written->length;
	if (!written->length || pages_in(end) > INDEX_LIMIT || !could_pool(borrower, written->job))
		return;

	struct stream_verdict seen;
	uint64_t touched = written->offset / PAGE_BYTES;
	struct access access = { .name = page_name(guard->file, touched),
				 .count = (unsigned)(pages_in(end) - touched),
				 .file_pages = pages_in(written->file_size),
				 .write = true };
	struct intake intake = { .guard = guard, .job = written->job, .written = true };
	pthread_mutex_lock(&borrower->lock);
	intake.verdict = judge(borrower, guard->file, &access, &seen);
	intake.run = seen.began_at;
	struct usage usage = usage_of(borrower, guard->file, &access, &seen);
	pthread_mutex_unlock(&borrower->lock);
	curves_note(borrower->curves, &usage);

	uint64_t first = pages_in(written->offset), whole_end = end / PAGE_BYTES;
	if (first > whole_end)
		return;
	const uint8_t *pages =
		(const uint8_t *)written->bytes + (first * PAGE_BYTES - written->offset);
	take_pages(borrower, &intake, first, whole_end - first, pages, NULL);

	if (end % PAGE_BYTES && end == written->file_size) {
		uint8_t last[PAGE_BYTES] = { 0 };
		memcpy(last, pages + (whole_end - first) * PAGE_BYTES, end % PAGE_BYTES);
		intake.fleeting = true;
		take_pages(borrower, &intake, whole_end, 1, last, NULL);
	}
}
