/* cache/borrower/borrower.h: what a node asks of the pool. The file system drives and the borrower
 * answers: it never calls up, touches no file and starts no thread.
 *
 * A peer can cost a miss, never a wrong byte. The borrower keeps a secretly seeded hash of each
 * page as the backing file last gave or took it, and uses no bytes that fail to match. In return
 * the file system brackets everything that changes a file's bytes with a ticket.
 *
 * Threads: every function may run on any thread, under any of the caller's locks, except that
 * borrower_fetch and the background work wait for peers. */
#pragma once

#include "base/cgroup.h"
#include "base/counters.h"
#include "base/error.h"
#include "base/list.h"
#include "cache/mrc/curves.h"
#include "cache/policy/rules.h"
#include "net/rpc.h"

struct borrower_options {
	enum strategy strategy;
	enum filter filter;
	bool fallback, encrypt;
	struct rpc rpc; /* its ops may be NULL if there will never be a peer */
	/* The first peers, by place. This node's own lender has the place after them, for good. */
	const char *const *peer_names;
	unsigned peer_count;
	bool has_own_lender;   /* `rpc` has a link in that place */
	const char *name;      /* this node's */
	const char *volume;    /* NULL for none */
	uint64_t memory_bytes; /* the most that the catalog may take */
	uint64_t ram_bytes;    /* the node's */
	struct counters *counters;

	/* For simulations. Left at zero, they are the real clock and a random seed. */
	uint64_t (*now)(void);
	void (*sleep)(uint64_t ns);
	uint64_t seed;
};

struct borrower;

int borrower_create(const struct borrower_options *options, struct borrower **out,
		    struct error *why);
/* After the file system is gone and before net_stop, so that lenders can be told. Accepts NULL. */
void borrower_destroy(struct borrower *borrower);

/* Follows a change of the network's list of peers. A NULL name vacates a place, whose pages are
 * then lost; any other change of name keeps them. The name at the own lender's place is this node's
 * among its peers, or NULL if they do not list it. */
void borrower_set_peers(struct borrower *borrower, const char *const *names, unsigned places);

/* ---- Files ---- */

/* What tells a file from all others, past ones included. Compared as bytes. */
struct file_key {
	uint64_t device, inode, birth;
};

/* What tells one version of a file from the next. Compared as bytes. */
struct file_stamp {
	uint64_t size, mtime_ns, ctime_ns;
};

struct cached_file;

/* Called when the kernel learns of a regular file, or first opens it, as `node`. Pages pooled under
 * an earlier node are kept if the stamp is the same. A key is attached once at a time. Without
 * memory, or if the key is still attached, it returns NULL, which every function here takes to
 * mean a file that is not cached. */
struct cached_file *borrower_attach(struct borrower *borrower, const struct file_key *key,
				    const struct file_stamp *stamp, uint64_t node);

/* Called when the kernel forgets the file and no ticket is out. `stamp` is the one that its pages
 * belong to, or NULL to drop them: the file is deleted, or its stamp proves nothing. */
void borrower_detach(struct borrower *borrower, struct cached_file *file,
		     const struct file_stamp *stamp);

/* A program has opened the file, or closed it. These take no lock. */
void borrower_opened(struct cached_file *file);
void borrower_closed(struct cached_file *file);

/* A read or a change in progress. The caller stores it, and never looks inside. */
struct range_guard {
	struct list link;
	struct cached_file *file;
	uint64_t first, end; /* pages */
	bool changes, invalidated;
};

/* ---- Changes ---- */

#define TO_THE_END UINT64_MAX

/* Forgets the pages that the range touches. Until the ticket is handed back, no read of them is
 * served from the pool or recorded. */
void borrower_change_begin(struct borrower *borrower, struct range_guard *guard,
			   struct cached_file *file, uint64_t offset, uint64_t length);

/* A buffered write that the backing file has accepted, within its ticket's range. */
struct written {
	const void *bytes;
	uint64_t offset, length;
	uint64_t file_size; /* after the write */
	struct job job;
};

/* With `written`, the pages that it covers whole, or up to the file's end, can be pooled. */
void borrower_change_end(struct borrower *borrower, struct range_guard *guard,
			 const struct written *written);

/* Begins and ends a change, for one that has already happened: behind the mount, or a failed
 * fsync. Call it before the kernel's pages are invalidated. */
void borrower_invalidate(struct borrower *borrower, struct cached_file *file, uint64_t offset,
			 uint64_t length);

/* ---- Reads ---- */

enum { FILL_PAGES_MAX = 256 };
#define FILL_SCRATCH_BYTES(pages) ((size_t)(pages)*4120)

enum sharing { SHARING_OFF, SHARING_UNSETTLED, SHARING_SETTLED };

/* A version of a file in a shared volume: see cache/borrower/volume.h. */
struct shared_file {
	uint8_t digest[24]; /* of its identity */
	uint64_t size;
	enum sharing sharing;
};

typedef uint64_t fill_bits[FILL_PAGES_MAX / 64];

static inline bool fill_bit(const fill_bits bits, unsigned i)
{
	return bits[i / 64] >> i % 64 & 1;
}

/* The borrower's own notes on a fill of a shared file. */
struct shared_fill {
	struct shared_file file;
	fill_bits leased, awaited, not_due;
	uint16_t lessors[FILL_PAGES_MAX / 64 + 1]; /* for each extent that it touches */
	uint64_t waiting_since;
	bool warm; /* the caller may set it before borrower_loaded: a user has asked for the pages
		    */
	bool not_private; /* the private pool is not to have it */
};

/* Pages on their way into the kernel's cache. */
struct fill {
	struct range_guard guard;
	uint64_t first;
	unsigned count;
	uint8_t *pages;		  /* room for `count` pages */
	bool hit[FILL_PAGES_MAX]; /* set by borrower_fetch; the caller reads the rest */
	struct shared_fill shared;
};

/* One of the kernel's buffered reads. */
struct demand {
	uint64_t first;
	unsigned count;
	uint64_t file_size;
	struct job job;
	pid_t thread; /* that asked */

	/* Set by borrower_observe. */
	uint64_t stream;    /* the long sequential run that this continues; 0 for none */
	int verdict;	    /* the filter's, for borrower_served */
	uint64_t run;	    /* tells one pass of a stream from the next */
	struct usage usage; /* for curves_note, once the read is answered */
};

/* Called once for each read, in the order of arrival. */
void borrower_observe(struct borrower *borrower, struct cached_file *file, struct demand *demand);

/* Takes a ticket for the fill, and fetches what the pool has of it: one round trip, or none. */
void borrower_fetch(struct borrower *borrower, struct cached_file *file, struct fill *fill,
		    void *scratch);

/* Whether the catalog lists all of these pages at peers that have been answering promptly. */
bool borrower_has(struct borrower *borrower, const struct cached_file *file, uint64_t first,
		  unsigned count);

struct wanted {
	struct cached_file *file;
	struct fill *fill;
};

/* The same as borrower_fetch for several fills, of FILL_PAGES_MAX pages in all, in one round trip.
 */
void borrower_fetch_all(struct borrower *borrower, const struct wanted *wanted, unsigned count,
			void *scratch);

/* Whether to put off reading the backing file, because its pages would find no put buffer. Only
 * with fallback off, where the pool is preferred whatever its speed. */
bool borrower_is_behind(struct borrower *borrower);

/* How long one read of the backing file took. */
void borrower_backing_took(struct borrower *borrower, unsigned pages, uint64_t ns);

/* Whether no change has touched the fill since its fetch. One made ahead of need is good only so.
 */
bool borrower_fill_current(struct borrower *borrower, const struct fill *fill);

/* The kernel is given `count` pages of the fill from page `first`, on behalf of `demand`. A last
 * partial page is padded with zeros. */
void borrower_served(struct borrower *borrower, const struct fill *fill,
		     const struct demand *demand, uint64_t first, unsigned count);

/* Hands the ticket back, whether or not anything was served. */
void borrower_fill_end(struct borrower *borrower, struct fill *fill);

/* ---- Capture: what the borrower wants done to the kernel's cache ---- */

enum { ACTION_PAGES_MAX = 32 }; /* in a retrieval */

struct action {
	enum {
		ACTION_PROBE,	 /* fetch back one byte of the page */
		ACTION_RETRIEVE, /* fetch back the pages */
		ACTION_DROP,	 /* invalidate them */
	} kind;
	uint64_t node, first;
	unsigned count;
	uint64_t name, job, position; /* the borrower's own */
};

/* Gives up to `most` actions. When there are none, wait for the capture bell or for *due. */
unsigned borrower_actions(struct borrower *borrower, struct action *actions, unsigned most,
			  uint64_t *due);

/* Answers a probe or a retrieval, exactly once, with what the kernel still had: 0 bytes if none. */
void borrower_retrieved(struct borrower *borrower, const struct action *action, const void *bytes,
			size_t length);

/* ---- Background work ----
 * Each step does a little and returns when it is next due. Its thread then waits for that time or
 * for its bell. cache/borrower/threads.h runs all but the capture. */

enum borrower_duty { DUTY_SEND, DUTY_MAINTAIN, DUTY_COPIES, DUTY_CAPTURE, DUTY_COUNT };
enum { BORROWER_SENDERS = 2 };

struct event *borrower_wakeup(struct borrower *borrower, enum borrower_duty duty);

/* Sends a batch of puts. `sender` is below BORROWER_SENDERS, and has one thread. */
uint64_t borrower_send(struct borrower *borrower, unsigned sender);

/* Follows links, probes slow peers, moves pages off shrinking lenders and tidies. One thread. */
uint64_t borrower_maintain(struct borrower *borrower);

/* Tells this node's lender how much of the page cache is a volume's, and learns how much may stay.
 * One thread. */
uint64_t borrower_tell_of_copies(struct borrower *borrower);

/* ---- Reports ---- */

struct peer_report {
	const char *state; /* "up", "slow", "down", "refused" or "idle" */
	const char *transport;
	uint64_t latency_ns; /* of a small get; 0 until one is measured */
	uint64_t pages, hits;
	uint64_t room_bytes; /* what it could still take from this node */
};

/* `peer` is a place, which may be the own lender's. */
struct peer_report borrower_peer_report(struct borrower *borrower, unsigned peer);

struct borrower_report {
	uint64_t tracked_pages, files;
	uint64_t pooled_pages, volume_pages; /* the first includes the second */
	uint64_t copied_pages;		     /* of the volume, in the page cache at most */
	uint64_t catalog_bytes;
	uint64_t backing_latency_ns;
	unsigned jobs, jobs_under_pressure;
};

struct borrower_report borrower_report(struct borrower *borrower);

struct curves *borrower_curves(struct borrower *borrower);

struct pool_size {
	uint64_t held, room; /* the pages that lenders have of this mount's, and could still take */
};

struct pool_size borrower_pool_size(struct borrower *borrower);
