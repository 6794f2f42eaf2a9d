#include "cache/borrower/core/state.h"

#include <stdlib.h>

#include "cache/wire/volume_messages.h"

void jobs_destroy(struct job_set *jobs)
{
	for (unsigned i = 0; i < jobs->count; i++) {
		capture_destroy(&jobs->at[i]->capture);
		copies_destroy(&jobs->at[i]->copies);
		free(jobs->at[i]);
	}
}

struct job_state *job_find(const struct borrower *borrower, uint64_t id)
{
	for (unsigned i = 0; i < borrower->jobs.count; i++)
		if (borrower->jobs.at[i]->job.id == id)
			return borrower->jobs.at[i];
	return NULL;
}

/* A new one, or that of the longest unused, whose pages it inherits. */
static struct job_state *job_make(struct borrower *borrower)
{
	bool exclusive = borrower->options.strategy == STRATEGY_EXCLUSIVE;
	struct job_state *oldest = NULL;
	for (unsigned i = 0; i < borrower->jobs.count; i++)
		if (!oldest || borrower->jobs.at[i]->used_at < oldest->used_at)
			oldest = borrower->jobs.at[i];

	struct job_state *job = borrower->jobs.count < JOBS_MAX ? calloc(1, sizeof(*job)) : NULL;
	if (job) {
		borrower->jobs.at[borrower->jobs.count++] = job;
		capture_init(&job->capture, exclusive, random_next(&borrower->random));
		copies_init(&job->copies);
		job->copies.allowed = COPIES_UNTRACKED / PAGE_BYTES; /* until the lender is asked */
		return job;
	}
	if (oldest) {
		capture_restart(&oldest->capture);
		oldest->footprint = (struct footprint){ 0 };
	}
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

void job_note_read(struct borrower *borrower, const struct read_request *request, uint64_t name,
		   uint64_t now)
{
	struct job_state *job = job_get(borrower, request->job, now);
	uint64_t ram_bytes = request->job.ram_bytes ?: borrower->options.ram_bytes;
	const struct footprint_read read = { name, request->count, request->uncached,
					     ram_bytes / PAGE_BYTES };
	/* Pressure that was found before the job went past the page cache would never lapse. */
	if (job && footprint_note(&job->footprint, &read, now))
		capture_restart(&job->capture);
}

bool job_is_short_of_ram(const struct job_state *job, uint64_t now)
{
	return job->capture.pressed || job->copies.pages >= job->copies.allowed ||
	       footprint_exceeds_ram(&job->footprint, now);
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
	borrower->jobs.queued++;
	return true;
}

bool any_job_is_apart(const struct borrower *borrower)
{
	for (unsigned i = 0; i < borrower->jobs.count; i++)
		if (borrower->jobs.at[i]->job.apart)
			return true;
	return false;
}

void entry_unqueue(void *borrower, struct entry *entry, uint64_t name)
{
	(void)name;
	if (!entry->queued)
		return;
	entry->queued = false;
	entry->mark = 0;
	((struct borrower *)borrower)->jobs.queued--;
}
