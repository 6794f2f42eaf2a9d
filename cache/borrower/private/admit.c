/* Decides what becomes of each page that has been read or written: sent now, queued, or passed
 * over. It goes an extent at a time. The job and the peers are consulted under the lock, the
 * entries are dealt with under their shard's, and what came of that is then recorded under the
 * lock. */
#include "cache/borrower/private/private.h"

#include <string.h>

#define SLOW_TOLERATED_FOR (15 * SECOND)
enum { GROUP_PAGES = PLACEMENT_PAGES, HEAT_MAX = 3 };

/* Pages that were read or written together. */
struct admitted_pages {
	const struct range_guard *guard;
	struct job job;
	enum filter_verdict verdict;
	uint64_t run;
	bool written, uncached;
	bool fleeting; /* the kernel may not keep it, so it is sent now or not at all */
};

/* Those of them in one extent. Masks have bit N for its Nth page. */
struct admitted_group {
	uint64_t name, now;
	unsigned count;
	const uint8_t *pages;
	uint64_t missed; /* or written */
	uint64_t hashes[GROUP_PAGES];
	const struct peer *holders[GROUP_PAGES]; /* of missed pages that are pooled all the same */
	uint64_t held;
	struct stream_verdict recalled;

	/* Worked out under the lock. */
	struct job_state *job;
	struct capture capture; /* a copy, if `exclusive`, whose order is not to be used */
	bool exclusive, counts_room, sends_now, can_send;
	uint64_t better_elsewhere;
	struct put_draft draft;

	/* What came of it. */
	uint64_t records[GROUP_PAGES]; /* for the job's fill order */
	unsigned record_count, queued, evicted, lost;
};

static bool could_pool(const struct borrower *borrower, struct job job)
{
	return borrower->peers.others || (job.apart && borrower->peers.own_is_up);
}

/* ---- Before the lock ---- */

/* A later request may have made the run a stream while this one waited for the disk. */
static void look_back(struct borrower *borrower, const struct admitted_pages *admit,
		      struct admitted_group *group)
{
	struct entry *entries[GROUP_PAGES];
	struct catalog *catalog = catalog_lock(borrower, group->name);
	if (admit->verdict == VERDICT_HOLD)
		group->recalled =
			streams_recall(&borrower->private->streams, group->name, admit->run);
	if (admit->guard->file->claims) {
		catalog_find_run(catalog, group->name, group->count, entries);
		for (unsigned i = 0; i < group->count; i++) {
			group->holders[i] = claim_peer(borrower, entries[i]);
			group->held |= (uint64_t)(group->holders[i] != NULL) << i;
		}
	}
	catalog_unlock(catalog);
	group->held &= group->missed;
}

/* ---- Under the lock ---- */

/* A peer that is slow gets some time to recover before its pages are placed again. */
static bool is_better_elsewhere(const struct borrower *borrower, const struct admitted_group *group,
				struct put_options how, const struct peer *peer)
{
	if (peer->link.state != LINK_UP)
		return true;
	how.moving = true;
	return peer->health.slow && group->now > peer->health.slow_since + SLOW_TOLERATED_FOR &&
	       any_peer_takes(borrower, how);
}

static void judge_holders(const struct borrower *borrower, struct admitted_group *group,
			  struct put_options how)
{
	const struct peer *judged = NULL;
	bool better = false;
	for (uint64_t left = group->can_send ? group->held : 0; left; left &= left - 1) {
		unsigned i = first_bit(left);
		if (group->holders[i] != judged)
			better = is_better_elsewhere(borrower, group, how, group->holders[i]);
		judged = group->holders[i];
		group->better_elsewhere |= (uint64_t)better << i;
	}
}

static void consult(struct borrower *borrower, const struct admitted_pages *admit,
		    struct admitted_group *group)
{
	struct job_state *job = group->job;
	const struct cached_file *file = admit->guard->file;
	struct put_options how = job_put_options(job);
	how.job = admit->uncached ? NO_JOB : how.job;
	how.stream = admit->verdict == VERDICT_STREAM;
	/* A stream's first pass is not tracked, so its second would begin with no sign of pressure.
	 */
	bool pressed = job->capture.pressed ||
		       (how.stream && footprint_exceeds_ram(&job->footprint, group->now));
	if (group->missed && (pressed || admit->uncached))
		job->short_at = group->now;

	group->exclusive =
		!admit->uncached && job->capture.exclusive && file_can_be_exclusive(borrower, file);
	if (group->exclusive)
		group->capture = job->capture;
	group->can_send = any_peer_takes(borrower, how);
	judge_holders(borrower, group, how);
	unsigned wanted = bits_set((group->missed & ~group->held) | group->better_elsewhere);
	bool kept = group->exclusive && !admit->fleeting;
	group->sends_now =
		!kept && ((wanted && class_hurries(borrower, file->class, group->now)) ||
			  admit->uncached || (pressed && admit->verdict != VERDICT_HOLD));
	if (!group->sends_now || !group->can_send)
		wanted = 0;
	if (admit->uncached)
		puts_keep_pace(borrower, wanted);
	put_reserve(borrower, &group->draft, wanted, how);
}

/* A stream's hits stay where they are, even if exclusive, or a scan would empty the pool. */
static void pass_over(struct borrower *borrower, const struct admitted_pages *admit,
		      const struct admitted_group *group)
{
	static const uint64_t nothing[GROUP_PAGES];
	borrower_tally(borrower, COUNTER_puts_filtered, bits_set(group->missed));
	borrower->peers.filtered += admit->written ? 0 : bits_set(group->missed);
	if (group->counts_room)
		queue_push_all(&group->job->capture.order, nothing, group->count);
}

static void call_for_capture(struct borrower *borrower, const struct admitted_group *group)
{
	const struct job_state *job = group->job;
	if (group->now >= job->resumes_at && job->capture.order.length &&
	    capture_wants_attention(&job->capture, any_peer_takes(borrower, job_put_options(job)),
				    group->now))
		borrower_wake(borrower, DUTY_CAPTURE);
}

/* What was streamed before is not worth holding back, only to be fetched from the kernel later. */
static enum filter_verdict reconsider(const struct borrower *borrower,
				      const struct cached_file *file,
				      const struct admitted_group *group)
{
	static const struct stream_verdict repeated = { RUN_STREAM, .again = true };
	enum filter_verdict verdict = filter_judge(borrower, file, &group->recalled, false);
	if (verdict == VERDICT_HOLD && group->count >= LARGE_PAGES &&
	    streams_remember(&borrower->private->streams, file->by_key.key, group->name) &&
	    filter_judge(borrower, file, &repeated, false) == VERDICT_STREAM)
		return VERDICT_STREAM;
	return verdict;
}

/* False if there is nothing to be done with the entries. */
static bool begin_group(struct borrower *borrower, struct admitted_pages *admit,
			struct admitted_group *group)
{
	struct job_state *job = group->job = job_get(borrower, admit->job, group->now);
	if (!job || admit->guard->invalidated)
		return false;
	if (admit->verdict == VERDICT_HOLD)
		admit->verdict = reconsider(borrower, admit->guard->file, group);
	if (!admit->uncached)
		capture_filled(&job->capture, group->count, group->now);
	group->counts_room = !admit->uncached && job->capture.exclusive && job->capture.pressed;
	if (admit->verdict != VERDICT_FILTER) {
		consult(borrower, admit, group);
		return true;
	}
	pass_over(borrower, admit, group);
	if (!admit->uncached)
		call_for_capture(borrower, group);
	return false;
}

static void unqueue_records(struct borrower *borrower, const struct admitted_group *group,
			    size_t first)
{
	struct catalog *catalog = catalog_lock(borrower, group->name);
	for (size_t i = first; i < group->record_count; i++) {
		uint64_t name = group->records[i] & ~RECORD_STREAM;
		struct entry *entry = name ? catalog_find(catalog, name) : NULL;
		if (entry)
			entry_unqueue(borrower, entry, name);
	}
	catalog_prune(catalog, group->name, group->count);
	catalog_unlock(catalog);
}

static void end_group(struct borrower *borrower, const struct admitted_pages *admit,
		      struct admitted_group *group)
{
	put_submit(borrower, &group->draft);
	if (admit->uncached)
		return;
	struct capture *capture = &group->job->capture;
	size_t pushed = queue_push_all(&capture->order, group->records, group->record_count);
	if (pushed < group->record_count)
		unqueue_records(borrower, group, pushed);
	capture_evicted(capture, group->evicted, group->now);
	capture_lost(capture, group->lost, group->now);
	call_for_capture(borrower, group);
}

/* ---- Under the shard's lock ---- */

/* Pages that are not tracked still push others out, which an exclusive job must count. */
static void take_room(struct admitted_group *group)
{
	if (group->counts_room)
		group->records[group->record_count++] = 0;
}

static void enqueue(struct admitted_group *group, struct entry *entry, uint64_t name)
{
	if (entry->queued)
		return;
	group->records[group->record_count++] =
		name | (group->draft.how.stream ? RECORD_STREAM : 0);
	group->queued++;
	entry->queued = true;
	entry->mark = 0;
}

/* Hits in the kernel's cache are unseen, so a page that comes straight back is taken to be hot, and
 * goes round the order a few more times before it is sent away again. */
static void keep_exclusively(struct borrower *borrower, struct admitted_group *group,
			     struct entry *entry, uint64_t name)
{
	if (!entry->queued) {
		bool hot = capture_mark_is_recent(&group->capture, entry->mark);
		entry->heat = hot ? min_u64(entry->heat + 1, HEAT_MAX) : 0;
		enqueue(group, entry, name);
		entry->mark = (2U << entry->heat) - 2;
	}
	claim_release(borrower, entry, name, false);
}

/* True if the page is pooled, or on its way. A hit has not been hashed, so it cannot be sent. */
static bool keep_a_copy(struct borrower *borrower, struct admitted_group *group,
			struct entry *entry, unsigned i)
{
	if (entry->sending || (claim_peer(borrower, entry) && !(group->better_elsewhere >> i & 1)))
		return true;
	claim_release(borrower, entry, group->name + i, true);
	return group->sends_now && group->missed >> i & 1 &&
	       put_add(borrower, &group->draft, entry, group->name + i,
		       group->pages + i * PAGE_BYTES);
}

/* To be read again unchanged, a page must have been evicted. Its place in an order, which may be
 * another job's, is then void. */
static void note_eviction(struct borrower *borrower, struct admitted_group *group,
			  struct entry *entry)
{
	if (entry->queued) {
		group->lost++;
		entry_unqueue(borrower, entry, 0);
	} else if (entry->tenancy && !entry->unread && !group->exclusive) {
		group->evicted++;
	}
}

static void take_cached(struct borrower *borrower, const struct admitted_pages *admit,
			struct admitted_group *group, struct entry *entry, unsigned i)
{
	uint64_t name = group->name + i;
	bool missed = group->missed >> i & 1;
	if (!entry || (!missed && !entry->known)) {
		take_room(group);
		return;
	}
	if (entry->known && !admit->written)
		note_eviction(borrower, group, entry);
	entry->unread = false;
	if (missed)
		entry_set_hash(borrower, entry, name, group->hashes[i]);

	if (group->exclusive && !admit->fleeting)
		keep_exclusively(borrower, group, entry, name);
	else if (keep_a_copy(borrower, group, entry, i))
		take_room(group);
	else if (!admit->fleeting)
		enqueue(group, entry, name);
}

/* The kernel has no copy to fetch back, so the page is sent now or not at all. */
static void take_uncached(struct borrower *borrower, struct admitted_group *group,
			  struct entry *entry, unsigned i)
{
	if (!entry || !(group->missed >> i & 1))
		return;
	entry->unread |= !entry->known;
	entry_set_hash(borrower, entry, group->name + i, group->hashes[i]);
	keep_a_copy(borrower, group, entry, i);
}

static void take_entries(struct borrower *borrower, const struct admitted_pages *admit,
			 struct admitted_group *group)
{
	struct entry *entries[GROUP_PAGES];
	struct catalog *catalog = catalog_of(borrower, group->name);
	if (group->missed)
		catalog_add_run(catalog, admit->guard->file, page_index(group->name), group->count,
				entries);
	else
		catalog_find_run(catalog, group->name, group->count, entries);
	bool idle = false, full = false;
	for (unsigned i = 0; i < group->count; i++) {
		if (admit->uncached)
			take_uncached(borrower, group, entries[i], i);
		else
			take_cached(borrower, admit, group, entries[i], i);
		idle |= entries[i] && !entry_has_purpose(entries[i]);
		full |= !entries[i];
	}
	if (group->queued)
		borrower->jobs.queued += group->queued;
	if (idle)
		catalog_prune(catalog, group->name, group->count);
	if (full)
		borrower_wake(borrower, DUTY_MAINTAIN);
}

/* ---- With no lock ---- */

static void take_group(struct borrower *borrower, struct admitted_pages *admit,
		       struct admitted_group *group)
{
	if (admit->verdict != VERDICT_FILTER) {
		for (uint64_t left = group->missed; left; left &= left - 1)
			group->hashes[first_bit(left)] =
				seal_hash(borrower->private->seal,
					  group->pages + first_bit(left) * PAGE_BYTES);
		if (group->missed || admit->verdict == VERDICT_HOLD)
			look_back(borrower, admit, group);
	}
	group->now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->lock);
	bool begun = begin_group(borrower, admit, group);
	pthread_mutex_unlock(&borrower->lock);
	if (!begun)
		return;

	struct catalog *catalog = catalog_lock(borrower, group->name);
	if (!admit->guard->invalidated)
		take_entries(borrower, admit, group);
	catalog_unlock(catalog);
	put_seal(borrower, &group->draft);

	pthread_mutex_lock(&borrower->lock);
	end_group(borrower, admit, group);
	pthread_mutex_unlock(&borrower->lock);
}

/* `hit` is NULL if none was. */
static void take_pages(struct borrower *borrower, struct admitted_pages *admit, uint64_t first,
		       uint64_t count, const uint8_t *pages, const bool *hit)
{
	struct admitted_group group; /* too large to clear for each read */
	for (uint64_t done = 0; done < count; done += group.count) {
		group.name = page_name(admit->guard->file, first + done);
		group.count =
			(unsigned)min_u64(count - done, GROUP_PAGES - group.name % GROUP_PAGES);
		group.pages = pages + done * PAGE_BYTES;
		group.missed = group.held = group.better_elsewhere = 0;
		group.record_count = group.queued = group.evicted = group.lost = 0;
		for (unsigned i = 0; i < group.count; i++)
			group.missed |= (uint64_t)(!hit || !hit[done + i]) << i;
		if (group.missed || !admit->uncached)
			take_group(borrower, admit, &group);
	}
}

void admit_served(struct borrower *borrower, const struct fill *fill,
		  const struct read_request *request, uint64_t first, unsigned count)
{
	if (!could_pool(borrower, request->job))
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

	uint64_t touched = written->offset / PAGE_BYTES;
	struct stream_access access = { .name = page_name(guard->file, touched),
					.count = (unsigned)(pages_in(end) - touched),
					.file_pages = pages_in(written->file_size),
					.write = true };
	struct admitted_pages admit = { .guard = guard, .job = written->job, .written = true };
	const struct stream_verdict seen = filter_observe(borrower, guard->file, &access);
	pthread_mutex_lock(&borrower->lock);
	admit.verdict = filter_judge(borrower, guard->file, &seen, false);
	admit.run = seen.began_at;
	struct curve_usage usage = filter_usage(borrower, guard->file, &access, &seen);
	pthread_mutex_unlock(&borrower->lock);
	filter_apply(borrower, guard->file, &access, &seen, admit.verdict);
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
