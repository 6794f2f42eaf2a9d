/* cache/borrower/borrower.h: what a node asks of the pool. The file system drives and the borrower
 * answers: it touches no file and starts no thread. Reads are in fill.h, and users' requests in
 * pool.h.
 *
 * A peer can cost a miss, never a wrong byte. The borrower keeps a secretly seeded hash of each
 * page as the backing file last gave or took it, and uses no bytes that fail to match. In return
 * the file system holds a range guard around everything that changes a file's bytes.
 *
 * Threads: every function may run on any thread, under any of the caller's locks, except that the
 * background work waits for peers. */
#pragma once

#include "base/cgroup.h"
#include "base/counters.h"
#include "base/error.h"
#include "base/list.h"
#include "cache/mrc/curves.h"
#include "cache/policy/rules.h"
#include "cache/wire/messages.h"

struct borrower_options {
	enum strategy strategy;
	enum filter filter;
	bool fallback, encrypt;
	struct rpc rpc; /* its ops may be NULL if there will never be a peer */
	/* The first peers, by id. This node's own lender has the id after them, for good. */
	const char *const *peer_names;
	unsigned peer_count;
	bool has_own_lender;   /* `rpc` has a link under that id */
	const char *name;      /* this node's */
	const char *volume;    /* NULL for none */
	uint64_t memory_bytes; /* the most that the catalog may take */
	uint64_t ram_bytes;    /* the node's */
	struct counters *counters;

	/* For simulations. Left at zero, they are the real ones, and a random seed. */
	uint64_t (*now)(void);
	void (*sleep)(uint64_t ns);
	uint64_t seed;
	unsigned processors;
};

struct borrower;

int borrower_create(const struct borrower_options *options, struct borrower **out,
		    struct error *why);
/* After the file system is gone and before net_stop, so that lenders can be told. Accepts NULL. */
void borrower_destroy(struct borrower *borrower);

/* Follows a change of the network's list of peers. A NULL name gives up an id, whose pages are then
 * lost; any other change of name keeps them. The name under the own lender's id is this node's
 * among its peers, or NULL if they do not list it. */
void borrower_set_peers(struct borrower *borrower, const char *const *names, unsigned ids);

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

/* Called when the kernel forgets the file and it has no range guard. `stamp` is the one that its
 * pages belong to, or NULL to drop them: the file is deleted, or its stamp proves nothing. */
void borrower_detach(struct borrower *borrower, struct cached_file *file,
		     const struct file_stamp *stamp);

/* A program has opened the file, or closed it. These take no lock. */
void borrower_opened(struct cached_file *file);
void borrower_closed(struct cached_file *file);

enum sharing { SHARING_OFF, SHARING_UNSETTLED, SHARING_SETTLED };

/* A version of a file in a shared volume: see cache/borrower/volume.h. */
struct shared_file {
	uint8_t digest[24]; /* of its identity */
	uint64_t size;
	enum sharing sharing;
};

/* A read or a change in progress. The caller stores it, and never looks inside. */
struct range_guard {
	struct list link;
	struct cached_file *file;
	uint64_t first, end; /* pages */
	bool changes;
	atomic_bool invalidated;
};

/* ---- Changes ---- */

#define TO_THE_END UINT64_MAX

/* Forgets the pages that the range touches. Until the change ends, no read of them is
 * served from the pool or recorded. */
void borrower_change_begin(struct borrower *borrower, struct range_guard *guard,
			   struct cached_file *file, uint64_t offset, uint64_t length);

/* A buffered write that the backing file has accepted, within its guard's range. */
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

/* Gives up to `most` actions. When there are none, wait for the wakeup or for *due. */
unsigned borrower_actions(struct borrower *borrower, struct action *actions, unsigned most,
			  uint64_t *due);

/* Answers a probe or a retrieval, exactly once, with what the kernel still had: 0 bytes if none. */
void borrower_retrieved(struct borrower *borrower, const struct action *action, const void *bytes,
			size_t length);

/* ---- Background work ----
 * Each step does a little and returns when it is next due. Its thread then waits for that time or
 * for its wakeup. cache/borrower/threads.h runs all but the capture. */

enum borrower_duty { DUTY_SEND, DUTY_MAINTAIN, DUTY_COPIES, DUTY_CAPTURE, DUTY_COUNT };
enum { BORROWER_SENDERS_LEAST = 2, BORROWER_SENDERS_MOST = 16 };

unsigned borrower_senders(const struct borrower *borrower);

struct event *borrower_wakeup(struct borrower *borrower, enum borrower_duty duty);

/* Sends a batch of puts. `sender` is below borrower_senders, and has one thread. */
uint64_t borrower_send(struct borrower *borrower, unsigned sender);

/* Follows links, probes slow peers, moves pages off shrinking lenders and tidies. One thread. */
uint64_t borrower_maintain(struct borrower *borrower);

/* Tells this node's lender how much of the page cache is a volume's, and learns how much may stay.
 * One thread. */
uint64_t borrower_report_copies(struct borrower *borrower);

/* ---- Reports ---- */

struct peer_report {
	const char *state; /* "up", "slow", "down", "refused" or "idle" */
	const char *transport;
	uint64_t latency_ns; /* of a small get; 0 until one is measured */
	uint64_t pages, hits;
	uint64_t room_bytes; /* what it could still take from this node */
};

/* `peer` is an id, which may be the own lender's. */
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
