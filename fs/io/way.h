/* fs/io/way.h: gives each open its way, and tells the policy (fs/policy/ways.h) what came of it.
 * Threads: any. Its locks are leaves. */
#pragma once

#include "fs/policy/ways.h"
#include "fs/state.h"

struct handle;

/* A handle's. */
struct way_watch {
	enum way way;
	bool watched;		  /* the policy chose it, and is to hear of its reads */
	struct way_ticket ticket; /* under the chooser's lock */

	pthread_mutex_t lock; /* for what follows */
	struct access_tally tally;
	uint64_t report_at; /* the count of bytes at which it is next reported */
	pid_t sampled;	    /* the thread that `first_sample` is of; 0 for none */
	struct thread_io first_sample;
};

struct way_chooser *way_chooser_create(uint64_t memory_bytes); /* NULL without memory */
void way_chooser_destroy(struct way_chooser *chooser);	       /* accepts NULL */

/* For a regular file's new handle, which the thread's caller opened with the flags `asked`. It
 * fails as passthrough_join does. */
int way_choose(struct handle *handle, int asked, bool retried);

/* For each READ, before its reply. `paged` if it fills the page cache. */
void way_note_read(struct handle *handle, pid_t thread, uint64_t offset, size_t size, bool paged);

void way_close(struct handle *handle); /* may block */
