/* Keeps this mount's copies of a volume's pages, in the page cache, to what the node's lender
 * allows. Left to the kernel they would fill the node, and look like its owner's need. */
#include "cache/borrower/volume/volume.h"

/* The lender takes what it has not been told of for the owner's, so news of fills cannot wait. */
#define REPORT_SOONEST (25 * MILLISECOND)
#define REPORT_LATEST SECOND
#define REPORT_TIMEOUT (500 * MILLISECOND)
#define BUSY_FOR (2 * MILLISECOND)
#define HISTORY_LASTS (600 * SECOND)
enum { STEPS_AT_ONCE = 512, WAITS_AT_ONCE = 16 };

static_assert((int)JOBS_MAX <= (int)COPIES_JOBS_MAX, "one message tells of every job");

static uint64_t bits_between(unsigned first, unsigned end)
{
	return (UINT64_MAX >> (EXTENT_PAGES - (end - first))) << first;
}

static void note_copies(struct borrower *borrower, struct job_state *job, const struct fill *fill,
			uint64_t first, uint64_t end)
{
	for (uint64_t base = first - first % EXTENT_PAGES; base < end; base += EXTENT_PAGES)
		copies_filled(
			&job->copies,
			(struct copy){ extent_of_name(shared_name(&fill->shared.file, base)),
				       page_name(fill->guard.file, base),
				       bits_between((unsigned)less(first, base),
						    (unsigned)min_u64(end - base, EXTENT_PAGES)),
				       fill->guard.file->opens });
	if (copies_want_attention(&job->copies))
		borrower_wake(borrower, DUTY_CAPTURE);
}

void volume_served(struct borrower *borrower, const struct fill *fill,
		   const struct read_request *request, uint64_t first, unsigned count)
{
	if (!count || first + count > INDEX_LIMIT)
		return;
	uint64_t now = borrower_now(borrower);
	unsigned hits = fill_hits(fill, first, count);

	pthread_mutex_lock(&borrower->lock);
	volume_note_hits(borrower, fill->guard.file->class, hits, count);
	bool copied = borrower->peers.own_is_up && !request->uncached;
	struct job_state *job = copied ? job_get(borrower, request->job, now) : NULL;
	if (job) {
		if (now >= job->copied_at + REPORT_SOONEST)
			borrower_wake(borrower, DUTY_COPIES);
		job->copied_at = now;
		job->copies.ram = (job->job.ram_bytes ?: borrower->options.ram_bytes) / PAGE_BYTES;
		if (!job->untracked)
			note_copies(borrower, job, fill, first, first + count);
	}
	pthread_mutex_unlock(&borrower->lock);
}

static struct action drop_of(uint64_t node, const struct copy *copy)
{
	unsigned from = first_bit(copy->pages), end = bits_end(copy->pages);
	return (struct action){ .kind = ACTION_DROP,
				.node = node,
				.first = page_index(copy->first) + from,
				.count = end - from };
}

/* If the kernel has forgotten the file, or it has changed, what is cached is no copy. A drop would
 * wait for a page that is being read, and hold up all others for as long as the store does. */
static struct copy_use use_in(const struct cached_file *file, const struct copy *copy)
{
	if (!file || !file->node || !file->shared ||
	    extent_of_name(shared_name(file->shared, page_index(copy->first))) != copy->extent)
		return (struct copy_use){ .gone = true };
	struct copy_use use = { .opens = file->opens };
	use.open = use.opens != file->closes;
	const struct action drop = drop_of(file->node, copy);
	list_for_each (at, &file->guards) {
		const struct range_guard *guard = container_of(at, struct range_guard, link);
		use.busy |= guard->first < drop.first + drop.count && drop.first < guard->end;
	}
	return use;
}

static struct copy_use use_of(const void *borrower, const struct copy *copy)
{
	struct catalog *catalog = catalog_lock(borrower, copy->first);
	struct copy_use use = use_in(catalog_file_of(catalog, copy->first), copy);
	catalog_unlock(catalog);
	return use;
}

/* 0 if the kernel has forgotten the file. */
static uint64_t node_of(const struct borrower *borrower, const struct copy *copy)
{
	struct catalog *catalog = catalog_lock(borrower, copy->first);
	const struct cached_file *file = catalog_file_of(catalog, copy->first);
	uint64_t node = file ? file->node : 0;
	catalog_unlock(catalog);
	return node;
}

static bool extend(struct action *last, const struct action *next)
{
	if (last->kind != ACTION_DROP || last->node != next->node ||
	    last->first + last->count != next->first)
		return false;
	last->count += next->count;
	return true;
}

uint64_t volume_list_drops(struct borrower *borrower, struct job_state *job,
			   struct action_list *list)
{
	const struct copies_owner owner = { use_of, borrower,
					    list->now < job->copied_at + HISTORY_LASTS };
	unsigned waits = 0;
	for (unsigned steps = 0; list->count < list->most && steps < STEPS_AT_ONCE; steps++) {
		struct copy copy;
		if (job->untracked && !copies_abandon(&job->copies))
			continue;
		enum copies_step step = copies_next(&job->copies, &owner, &copy);
		if (step == COPIES_REST)
			return NEVER;
		if (step == COPIES_WAIT && ++waits == WAITS_AT_ONCE)
			return list->now + BUSY_FOR;
		uint64_t node = step == COPIES_DROP ? node_of(borrower, &copy) : 0;
		if (!node)
			continue;
		struct action drop = drop_of(node, &copy);
		if (!list->count || !extend(&list->actions[list->count - 1], &drop))
			list->actions[list->count++] = drop;
	}
	return list->now;
}

struct copies_report {
	unsigned count;
	struct job_state *jobs[JOBS_MAX];
	struct job_copies rows[JOBS_MAX];
	uint64_t allowed[JOBS_MAX];
};

/* Returns how long ago any job last read a page of the volume. */
static uint64_t compose(const struct borrower *borrower, struct copies_report *report, uint64_t now)
{
	uint64_t quiet = NEVER;
	report->count = 0;
	for (unsigned i = 0; i < borrower->jobs.count; i++) {
		struct job_state *job = borrower->jobs.at[i];
		if (!job->copied_at)
			continue;
		uint64_t since = less(now, job->copied_at);
		struct job_copies *row = &report->rows[report->count];
		*row = (struct job_copies){
			.bytes = job->untracked ? 0 : job->copies.pages * PAGE_BYTES,
			.quiet_ms = (uint32_t)min_u64(since / MILLISECOND, UINT32_MAX),
		};
		for (unsigned at = 0; at < JOB_CGROUPS; at++)
			row->cgroups[at] = job->job.cgroups[at];
		report->jobs[report->count++] = job;
		quiet = min_u64(quiet, since);
	}
	return quiet;
}

/* True if the job has far more than that. */
static bool obey(struct borrower *borrower, struct job_state *job, uint64_t allowed_bytes)
{
	job->untracked = allowed_bytes == COPIES_UNTRACKED;
	job->copies.allowed = allowed_bytes / PAGE_BYTES;
	if (job->copies.pages > (job->untracked ? 0 : job->copies.allowed))
		borrower_wake(borrower, DUTY_CAPTURE);
	return copies_want_attention(&job->copies);
}

uint64_t borrower_report_copies(struct borrower *borrower)
{
	struct copies_report report;
	uint64_t now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->lock);
	uint64_t quiet = compose(borrower, &report, now);
	pthread_mutex_unlock(&borrower->lock);

	struct rpc_call call = {
		.peer = borrower->peers.own,
		.lane = RPC_LANE_BACKGROUND,
		.type = MESSAGE_COPIES,
		.request = { .head = report.rows,
			     .head_bytes = report.count * sizeof(*report.rows) },
		.reply = { .head = report.allowed,
			   .head_bytes = report.count * sizeof(*report.allowed) },
	};
	/* A lender that is only late still holds its pages, so its last word stands. */
	bool gone = !borrower->peers.own_is_up;
	bool answered = !gone && !peer_call(borrower, &call, REPORT_TIMEOUT) &&
			call.reply.head_bytes == report.count * sizeof(*report.allowed);

	bool shrinking = false;
	pthread_mutex_lock(&borrower->lock);
	for (unsigned i = 0; (gone || answered) && i < report.count; i++)
		shrinking |=
			obey(borrower, report.jobs[i], gone ? COPIES_UNTRACKED : report.allowed[i]);
	pthread_mutex_unlock(&borrower->lock);
	/* Some of the count may have been evicted long ago, and hide the owner's own cache. */
	return now + clamp_u64(shrinking ? 0 : quiet / 4, REPORT_SOONEST, REPORT_LATEST);
}
