/* fs/policy/ways.h: chooses the way of each read-only open, from what came of earlier ones.
 *
 * Two questions decide. How will the file be read? As the last ones of its class, store and rough
 * size were: by this thread, else by this program in this job, else by this program in any job. And
 * would the page cache keep it until it is read again? That is told by clocks which count the bytes
 * that a job reads: if less than its RAM has gone by since the file was last read, it would.
 *
 * The history has a fixed size, and forgets what was used longest ago.
 * Threads: the owner locks. */
#pragma once

#include "fs/policy/access_pattern.h"

enum way { WAY_CACHED, WAY_DIRECT, WAY_PASSTHROUGH };

/* A file up to the first size is cached whatever happens. One up to the second is never passed
 * through, since that takes longer to set up than its READs would. */
#define TINY_FILE_BYTES (32 * KIB)
#define SMALL_FILE_BYTES_MOST MIB

/* Who opens what. */
struct way_opener {
	uint64_t job, ram_bytes; /* the second is 0 if it cannot be told */
	uint64_t thread, program;
	uint64_t scope; /* tells one pair of a class and a store from the others */
	uint64_t file_size;
};

/* Kept with each file. It starts as zeros. */
struct file_history {
	uint64_t job;		     /* that read it last */
	uint64_t read_at, filled_at; /* by that job's clocks */
	uint64_t mount_at;	     /* by the mount's; 0 if it has never been read */
	bool resident;		     /* it was last read into the page cache */
	bool evicted;		     /* and that had been done before, to no avail */
};

struct way_choices {
	bool short_of_ram; /* the job's pages are being evicted */
	bool may_pass;	   /* passthrough is possible, and the pool would not help */
	enum residence {
		RESIDENCE_UNKNOWN,
		RESIDENT,
		NOT_RESIDENT
	} residence; /* by the kernel's word */
};

/* What a handle has done. It may be reported many times. */
struct way_report {
	enum way way;
	enum access_pattern pattern;
	uint64_t bytes, paged_bytes; /* read so far, and how many of them into the page cache */
	bool closed;
};

/* Kept with each handle, between its choice and its last report. */
struct way_ticket {
	struct way_opener opener;
	enum file_reuse { REUSE_NONE, REUSE_NEAR, REUSE_FAR } reuse;
	enum way otherwise;	     /* the way to take if passthrough cannot be had */
	bool resident;		     /* the file was believed to be */
	bool judged;		     /* its pattern has been counted */
	uint64_t bytes, paged_bytes; /* counted so far */
};

struct ways;

struct ways *ways_create(size_t habits); /* for free(); NULL without memory */

/* Whether it is worth asking the kernel if it has a file, which it has had before. */
bool ways_hinges_on_residence(struct ways *ways, const struct way_opener *opener,
			      const struct file_history *file, struct way_choices choices);

/* The caller sets the ticket's `opener`, and zeroes the rest. */
enum way ways_choose(struct ways *ways, struct way_ticket *ticket, const struct file_history *file,
		     struct way_choices choices, uint64_t now);

void ways_learn(struct ways *ways, struct way_ticket *ticket, struct file_history *file,
		struct way_report report, uint64_t now);
