/* cache/wire/volume_messages.h: what the readers of shared volumes and their homes say to each
 * other. As in messages.h, these layouts are the wire format.
 *
 * A shared page's name is the same on every node: a hash of its file and extent, then its index in
 * the extent. Two pages with one name cost a miss, since the tag covers the file's whole digest. */
#pragma once

#include "base/cgroup.h"
#include "cache/wire/messages.h"
#include "cache/wire/quota_messages.h"

enum { EXTENT_PAGES = 64, SURVEY_EXTENTS = 64, LEASE_MS_MAX = 2000 };

static inline uint64_t extent_of_name(uint64_t name)
{
	return name / EXTENT_PAGES;
}

static inline uint64_t bit_of_name(uint64_t name)
{
	return 1ULL << name % EXTENT_PAGES;
}

/* Which of an extent's copies a reader uses; 0 is the one at its home. */
static inline unsigned copy_for(uint64_t reader, uint64_t extent, unsigned copies)
{
	return (unsigned)(mix64(reader ^ extent) % copies);
}

enum home_flag {
	HOME_DRAINING = 1,
	HOME_SHORT = 2, /* its weight is down for now */
};

struct home_status {
	uint64_t weight;   /* the pages that it is configured to lend, unless it is short */
	uint64_t heaviest; /* the greatest weight that it has heard of */
	uint32_t flags;
	uint32_t readers; /* about how many nodes have lately asked it for pages */
};

struct status_request {
	uint64_t heaviest;
	uint64_t wants_room;   /* 1 if the sender has lately missed */
	uint64_t volume, node; /* if not 0, the sender reports that it streams from that volume */
};

struct status_reply {
	struct home_status status;
	uint64_t capacity, room; /* pages */
	uint64_t shared_ns;	 /* for how long that volume counts as read by another node */
};

enum shared_flag {
	SHARED_DUPLICATE = 1,  /* the pages have their home elsewhere */
	SHARED_MAY_SPREAD = 2, /* a get: the reader would go to a replica */
	SHARED_TAKE = 4,       /* a get: the reader takes the pages to their new home */
};

struct shared_get {
	uint64_t heaviest;
	uint64_t reader;   /* random, and the same in all of a mount's requests */
	uint32_t lease_ms; /* 0 for no lease */
	uint32_t flags;
};

/* Bit N is for the Nth page asked for, and is in one mask at most. */
struct shared_get_reply {
	struct home_status status;
	uint64_t found, granted;
	uint64_t busy;	    /* someone has a lease: ask again soon */
	uint64_t elsewhere; /* many are reading it: ask a replica */
	uint64_t copies;    /* among which those readers are spread */
	uint64_t salts[BATCH_PAGES];
};

struct shared_put {
	uint64_t volume, reader;
	struct class_quota quota;
	uint32_t flags;
	uint32_t ref_flags; /* as in a page_ref */
	struct shared_entry {
		uint64_t name;
		uint64_t salt; /* 0 hands the lease back, with no page */
	} entries[BATCH_PAGES];
};

struct survey_request {
	uint64_t drop; /* 1 to have the pages freed */
	struct survey_entry {
		uint64_t extent, pages;
	} entries[SURVEY_EXTENTS];
};

struct curves_request {
	uint64_t volume;
	uint32_t class_key;
	uint32_t flags;
};

enum { CURVES_OF_ONE_CLASS = 1, CURVES_RESET = 2 };

/* As a struct curve, of the reads of the extents that have their home at the sender. */
struct home_curve {
	uint64_t working_set, reads, recent_reads;
	uint32_t reads_per_second, count;
	uint64_t pages[CURVE_POINTS_MAX];
	uint16_t misses[CURVE_POINTS_MAX]; /* out of UINT16_MAX reads */
};

enum { COPIES_JOBS_MAX = 256 };

/* The job's copies count as the owner's own cache for now, and are left to the kernel. */
#define COPIES_UNTRACKED UINT64_MAX

/* A volume's pages in the page cache of one job. */
struct job_copies {
	uint64_t bytes;
	uint64_t cgroups[JOB_CGROUPS]; /* as in a struct job */
	uint64_t quiet_ms;	       /* since it last read one */
};

static_assert(sizeof(struct curves_request) == 16 && sizeof(struct home_curve) == 352 &&
		      sizeof(struct job_copies) == 48,
	      "the wire format is fixed");
static_assert(sizeof(struct home_status) == 24 && sizeof(struct status_request) == 32 &&
		      sizeof(struct status_reply) == 48 && sizeof(struct shared_get) == 24 &&
		      offsetof(struct shared_get_reply, salts) == 64 &&
		      offsetof(struct shared_put, entries) == 48 &&
		      offsetof(struct survey_request, entries) == 8,
	      "the wire format is fixed");
