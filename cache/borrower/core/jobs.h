/* cache/borrower/core/jobs.h: what the borrower knows of each job's page cache, and what it wants
 * done there. A job is the processes under one memory limit. */
#pragma once

#include "cache/borrower/core/catalog.h"
#include "cache/borrower/fill.h"
#include "cache/policy/capture.h"
#include "cache/policy/copies.h"
#include "cache/policy/footprint.h"

enum { JOBS_MAX = 256 };
#define NO_JOB UINT64_MAX

struct job_state {
	struct job job;
	uint64_t used_at;
	struct footprint footprint;

	/* Its private pages. */
	struct capture capture;
	uint64_t short_at;   /* when it last read from the backing store for want of RAM */
	uint64_t resumes_at; /* the sweep is held up, and will come back by itself */
	size_t untidied;     /* records still to be looked over in this turn of tidying */

	/* Its copies of a volume's. */
	struct copies copies;
	uint64_t copied_at; /* when it last read one; 0 if it never has */
	bool untracked;	    /* the lender leaves them to the kernel for now */
};

struct job_set {
	struct job_state *at[JOBS_MAX];
	unsigned count, next;
	_Atomic uint64_t queued; /* entries that are in a fill order */
};

/* The actions being gathered for one call of borrower_actions. */
struct action_list {
	struct action *actions;
	unsigned count, most;
	uint64_t now, due;
};

void jobs_destroy(struct job_set *jobs);

struct job_state *job_find(const struct borrower *borrower, uint64_t id);
struct job_state *job_get(struct borrower *borrower, struct job job, uint64_t now); /* or NULL */
bool any_job_is_apart(const struct borrower *borrower);

void job_note_read(struct borrower *borrower, const struct read_request *request, uint64_t name,
		   uint64_t now);

/* Whether its pages are being evicted or dropped, or would be if it read through the page cache. */
bool job_is_short_of_ram(const struct job_state *job, uint64_t now);

/* With both locks. Puts an entry in the job's fill order, unless it is in one; false without
 * memory. */
bool job_queue(struct borrower *borrower, struct job_state *job, struct entry *entry,
	       uint64_t record);

/* An entry_visitor. Its record stays in the fill order, and is skipped there. */
void entry_unqueue(void *borrower, struct entry *entry, uint64_t name);
