/* cache/borrower/volume/volume.h: the shared pool: pages that any node of a volume can find, by
 * hashing their names, and prove, by their tags. */
#pragma once

#include "cache/borrower/core/get.h"
#include "cache/borrower/core/guards.h"
#include "cache/borrower/pool.h"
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
	struct volume_seal *seal;
	uint64_t id, reader;
	uint64_t started_at;
	uint64_t peers_generation; /* when the names were last followed */
	bool used;		   /* a file has been shared */
	bool has_unmet;		   /* some peer that is up has not told its weight */
	atomic_bool has_homes;	   /* as the hashing does; without the lock */
	atomic_uint hits_in_a_row; /* fills; without the lock */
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
	struct rendezvous rendezvous;
	struct home homes[RPC_PEER_IDS_MAX];
};

uint64_t shared_name(const struct shared_file *file, uint64_t index);

static inline bool file_is_in_volume(const struct cached_file *file)
{
	return file->sharing == SHARING_SETTLED;
}

static inline bool fill_bit(const fill_bits bits, unsigned i)
{
	return bits[i / 64] >> i % 64 & 1;
}

static inline void fill_set(fill_bits bits, unsigned i, bool value)
{
	bits[i / 64] = (bits[i / 64] & ~(1ULL << i % 64)) | (uint64_t)value << i % 64;
}

/* Sets those of a mask whose bit 0 is page `first`. */
static inline void fill_set_all(fill_bits bits, unsigned first, uint64_t mask)
{
	bits[first / 64] |= mask << first % 64;
	if (first % 64 && mask >> (64 - first % 64))
		bits[first / 64 + 1] |= mask >> (64 - first % 64);
}

/* Whether page `i` of the fill is to be read from the store now. */
static inline bool fill_is_due(const struct fill *fill, unsigned i)
{
	return !fill->hit[i] && !fill_bit(fill->shared.awaited, i) &&
	       !fill_bit(fill->shared.read, i);
}

static inline uint16_t *lessor_of(struct fill *fill, unsigned i)
{
	return &fill->shared.lessors[(fill->first % EXTENT_PAGES + i) / EXTENT_PAGES];
}

/* ---- volume.c: secrets, and which files are shared ---- */

void volume_destroy(struct volume *volume); /* accepts NULL */

/* Without the lock. The version that is shared now; SHARING_OFF if none, or if `file` is NULL. */
struct shared_file volume_version(const struct borrower *borrower, const struct cached_file *file);

/* These two need only the lock of the file's shard. */
void volume_unshare(struct cached_file *file);

/* Notes how the file of a fill that has just been opened is shared. */
void volume_open_fill(const struct borrower *borrower, struct fill *fill);

/* ---- homes.c: finding an extent's homes, and learning their weights ---- */

void homes_follow(struct borrower *borrower); /* the peers' names and links */
void home_follow(struct borrower *borrower, unsigned peer_id, uint64_t now);
bool home_is_met(const struct borrower *borrower, unsigned peer_id);
void home_heard(struct borrower *borrower, unsigned peer_id, uint64_t session,
		const struct home_status *status);

/* What must be done, without the lock, before a home can be used. The caller sets `deadline`. */
struct home_wait {
	uint64_t deadline;
	enum { HOME_READY, HOME_ASK_STATUS, HOME_AWAIT_LINK } step;
	unsigned peer_id;
	struct rpc_link link; /* as it was seen */
	uint64_t until;
};

/* The extent's homes, of which the first `ranks` are up and have told their weights, or are silent.
 * NULL if there is none, if the deadline has passed, or if `wait` has a step for homes_await. */
struct rendezvous_ranking *homes_rank(struct borrower *borrower, uint64_t extent, unsigned ranks,
				      struct home_wait *wait);

/* The quota of a class's shared pages at one of their homes. */
struct class_quota volume_quota_at(const struct borrower *borrower, unsigned number,
				   const struct peer *peer);

/* The rest are called without the lock. The first returns false if there was no step to take. */
bool homes_await(struct borrower *borrower, struct home_wait *wait);
struct rendezvous_ranking homes_find(struct borrower *borrower, uint64_t extent, unsigned ranks,
				     uint64_t deadline); /* homes_rank and homes_await in a loop */
/* In a large cluster, spares the next rankings of these extents the walk over every member. */
enum { RANKED_AHEAD_MAX = 16 };
void homes_rank_ahead(struct borrower *borrower, const uint64_t *extents, unsigned count);
void homes_sample(struct borrower *borrower, uint64_t deadline); /* opens a few idle links */

/* Follows them, and asks now and then whether one that is draining or short is back. */
void homes_maintain(struct borrower *borrower, uint64_t now);

/* Each fails at once for a home that is silent or down. */
bool home_call(struct borrower *borrower, struct rpc_call *call, uint64_t timeout);
bool home_ask_status(struct borrower *borrower, unsigned peer_id, struct status_reply *reply);

/* ---- get.c: the locator ---- */

/* Without the lock. Whether a prompt home is likely to have the page, judged by how the last gets
 * went. */
bool volume_has(struct borrower *borrower, const struct cached_file *file, uint64_t first);

/* Without the lock. Fetches what the fills of shared files lack. One that has a store takes leases
 * on pages that no one has, and hears which are being read by other nodes. */
void volume_fetch(struct borrower *borrower, struct fill *const *fills, unsigned count);
void volume_fetch_awaited(struct borrower *borrower, struct fill *fill); /* asks for those again */

/* How long this node takes to read so many pages from the store, and a lease on them lasts. */
uint64_t volume_store_time(const struct borrower *borrower, unsigned pages);
uint64_t volume_lease_term(const struct borrower *borrower, unsigned pages);

/* ---- await.c. Without the lock. ---- */

/* The second waits a bounded time for those pages, and leaves due what did not come. */
bool volume_awaits(const struct fill *fill);
void volume_await(struct borrower *borrower, struct fill *fill);

/* ---- put.c. Without the lock. ---- */

/* Puts the pages that were read under a lease, and waits for their homes to take them. After a
 * failed read it only hands the leases back. */
void volume_publish(struct borrower *borrower, struct fill *fill);

/* Has all that a loaded fill has read from the store put, as warmed pages, even at homes that were
 * too slow to be asked for a lease. Returns how many pages that is. */
unsigned volume_insist(struct fill *fill);

/* A page of a fill. */
struct fill_page {
	struct fill *fill;
	unsigned page;
	bool sent; /* or else its lease is handed back */
};

/* Makes the put's entries from `count` pages, and seals and sends those that are to be sent.
 * `timeout` is a get's. */
void volume_put(struct borrower *borrower, unsigned peer_id, struct shared_put *put,
		const struct fill_page *pages, unsigned count, uint64_t timeout);

/* ---- survey.c: counting and dropping pages. Without the lock. ---- */

enum survey_action { SURVEY_COUNT, SURVEY_COUNT_REPLICAS, SURVEY_DROP };

/* Adds to the counts, and stores the home of each page that is pooled in `peer_ids`, which may be
 * NULL. -ENODATA if the file is not shared. */
int volume_survey(struct borrower *borrower, struct cached_file *file, uint64_t first,
		  uint64_t count, enum survey_action action, struct pool_count *counts,
		  uint16_t *peer_ids);

struct volume_room {
	uint64_t capacity_pages; /* what the homes could hold in all */
	uint64_t free_pages;	 /* what they could take without dropping anything of worth */
};

/* In a large cluster it is scaled up from a sample of the homes. */
struct volume_room volume_room(struct borrower *borrower);

/* ---- copies.c: the volume's pages in this node's page cache ---- */

/* Without the lock. As fill_served. */
void volume_served(struct borrower *borrower, const struct fill *fill,
		   const struct read_request *request, uint64_t first, unsigned count);

/* Adds the drops that bring the job within its allowance. Returns when there may be more. */
uint64_t volume_list_drops(struct borrower *borrower, struct job_state *job,
			   struct action_list *list);

/* ---- curve.c: the volume's miss-ratio curve ---- */

void volume_note_read(struct borrower *borrower, const struct cached_file *file, unsigned pages);
void volume_note_hits(struct borrower *borrower, unsigned class, unsigned hits, unsigned pages);
