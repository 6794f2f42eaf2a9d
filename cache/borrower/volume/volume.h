/* cache/borrower/volume/volume.h: what the parts of the borrower that read shared volumes have in
 *common.
 *
 *	volume.c		secrets, and which files are shared
 *	volume_homes.c		finding and greeting an extent's homes
 *	volume_get.c		gets, replicas, and waiting for others' leases
 *	volume_put.c		puts under a lease
 *	volume_survey.c		counting and dropping pages
 *	volume_copies.c		its pages in this node's page cache
 *	volume_curve.c		its miss-ratio curve, and its size
 *
 * The borrower's lock guards it, and is held for these functions unless they say otherwise. */
#pragma once

#include "cache/borrower/core/state.h"
#include "cache/borrower/volume/seal.h"
#include "cache/policy/migration.h"
#include "cache/policy/rendezvous.h"
#include "cache/wire/volume_messages.h"

/* A peer, as a home. */
struct home {
	uint64_t id;
	uint64_t session;      /* in which it last told its weight */
	uint64_t opened_at;    /* when its idle link was asked for; 0 once it is up */
	uint64_t silent_since; /* 0 if it answers */
	uint64_t weight;
	bool weighed, draining, is_short;
};

struct volume {
	struct volume_seal *keyring;
	uint64_t id, reader;
	uint64_t started_at;
	uint64_t roster_turn;	/* the borrower's, when the names were last followed */
	bool used;		/* a file has been shared */
	bool has_strangers;	/* some peer that is up has not been greeted */
	unsigned hits_in_a_row; /* fills */
	uint64_t crowd,
		crowded_until; /* the nodes that are reading from its homes, if not just this */
	struct {
		uint64_t ns, at;
	} slowest; /* of the recent answers to gets */
	uint64_t wants_room_until;
	unsigned next_asked; /* of the homes that are draining or short */
	uint64_t asked_at;
	struct migration migration;
	struct recent_reads { /* by class, and for CURVE_MOUNT */
		struct recent_part {
			double part;
			uint64_t count;
		} shared, missed; /* of all reads; of the shared ones */
	} recent[CURVE_MOUNT + 1];
	uint64_t recent_span; /* the most reads that those follow */
	struct rendezvous ring;
	struct home homes[RPC_PLACES_MAX];
};

uint64_t shared_name(const struct shared_file *file, uint64_t index);

static inline void fill_set(fill_bits bits, unsigned i, bool value)
{
	bits[i / 64] = (bits[i / 64] & ~(1ULL << i % 64)) | (uint64_t)value << i % 64;
}

static inline uint16_t *lessor_of(struct fill *fill, unsigned i)
{
	return &fill->shared.lessors[(fill->first % EXTENT_PAGES + i) / EXTENT_PAGES];
}

/* ---- volume.c ---- */

void volume_destroy(struct volume *volume);	     /* accepts NULL */
uint64_t volume_id(const struct borrower *borrower); /* 0 for a private mount */
void volume_unshare(struct cached_file *file);

/* Notes how the file of a fill with a ticket is shared; true if the private pool has no part. */
bool volume_open_fill(const struct borrower *borrower, struct fill *fill);

/* Lets go of the lock meanwhile. */
void volume_pause(struct borrower *borrower, uint64_t ns);

/* ---- volume_homes.c ---- */

void homes_follow(struct borrower *borrower); /* the peers' names and links */

/* Does that, and asks now and then whether a home that is draining or short is back. */
void homes_tend(struct borrower *borrower, uint64_t now);

/* The extent's homes, of which the first `ranks` are up and have told their weights, or are silent.
 * It lets go of the lock to open links and greet; NULL if there is no home, or none in time. */
struct ranking *homes_rank(struct borrower *borrower, uint64_t extent, unsigned ranks,
			   uint64_t deadline);

#define HOME_WAIT (250 * MILLISECOND)

void homes_answered(struct volume *volume, uint64_t ns, uint64_t now);
uint64_t homes_patience(const struct borrower *borrower); /* also for a private mount */

bool home_is_met(const struct borrower *borrower, unsigned place);
void home_heard(struct borrower *borrower, unsigned place, uint64_t session,
		const struct home_status *status);
void home_failed(struct borrower *borrower, unsigned place, uint64_t session);

/* These let go of the lock meanwhile. The first opens links to a few of the idle homes. */
void homes_sample(struct borrower *borrower, uint64_t deadline);
bool home_call(struct borrower *borrower, struct rpc_call *call, uint64_t patience);
bool home_greet(struct borrower *borrower, unsigned place, struct status_reply *reply);

/* ---- volume_get.c ---- */

/* Without the lock. Fetches what the fills of shared files still lack. */
void volume_fetch(struct borrower *borrower, const struct wanted *wanted, unsigned count,
		  bool leasing, void *scratch);

/* As borrower_has, for a settled file. It is a guess, from how the last gets went. */
bool volume_has(struct borrower *borrower, const struct cached_file *file, uint64_t first);

/* ---- volume_copies.c ---- */

/* Without the lock. As borrower_served, for a fill that is not for the private pool. */
void volume_served(struct borrower *borrower, const struct fill *fill, const struct demand *demand,
		   uint64_t first, unsigned count);

/* Adds the drops that bring the job within its allowance. Returns when there may be more. */
uint64_t volume_list_drops(struct borrower *borrower, struct job_state *job, struct agenda *agenda);

/* ---- volume_curve.c ---- */

void volume_note_read(struct borrower *borrower, const struct cached_file *file, unsigned pages);
void volume_note_hits(struct borrower *borrower, unsigned class, unsigned hits, unsigned pages);
uint64_t volume_pooled_pages(const struct borrower *borrower);

/* ---- volume_put.c ---- */

/* Without the lock. Sends `count` entries, and the records of those that have a salt. */
void volume_put(struct borrower *borrower, unsigned place, struct shared_put *put, unsigned count,
		struct record *records);
