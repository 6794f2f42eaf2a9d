/* cache/borrower/private/private.h: the private pool: pages that only this borrower can find, by
 * its catalog, or prove, by their hashes. */
#pragma once

#include "cache/borrower/core/get.h"
#include "cache/borrower/core/guards.h"
#include "cache/borrower/pool.h"
#include "cache/borrower/private/put.h"
#include "cache/borrower/private/seal.h"
#include "cache/policy/streams.h"

enum {
	/* The kernel drops a small closed file whole and unannounced, so it is never exclusive. */
	SMALL_FILE_PAGES = 64,
};

static_assert(STREAM_SETS % SHARDS_MAX == 0, "a set of runs is under one shard's lock");

/* In a fill order, a record is a page's name and this flag, or 0 for an untracked page. */
#define RECORD_STREAM ((uint64_t)1 << 63)

struct private_pool {
	struct seal *seal;
	struct streams streams; /* filter.c's */
	struct put_queue puts;

	struct {
		unsigned retrieving; /* pages */
		struct queue drops;  /* of names */
		uint32_t tidy_turn;
	} sweep;

	struct {
		struct queue misfiled; /* pages whose file has changed class */
		struct queue packed;   /* pages in chunks that lenders are emptying */
		/* The maintenance thread's. */
		uint8_t pages[BATCH_PAGES][PAGE_BYTES];
	} moved;
};

/* ---- get.c: the locator ---- */

struct private_get {
	struct get get;
	struct get_reply reply;
	struct page_ref *refs;
	struct private_page {
		uint64_t hash;
		uint8_t *bytes;
		bool *hit;
	} * pages;
};

/* The pooled pages of some fills, grouped into gets. */
struct private_round {
	unsigned listed_count, page_count, get_count;
	struct listed_page {
		struct peer *peer; /* NULL if no one is to be asked */
		struct fill *fill;
		uint64_t hash, session;
		uint32_t slot;
		uint16_t page; /* within the fill */
		bool one_sided;
	} listed[FILL_PAGES_MAX];
	struct page_ref refs[FILL_PAGES_MAX];
	struct private_page pages[FILL_PAGES_MAX];
	struct rpc_remote remotes[2 * FILL_PAGES_MAX];
	struct private_get gets[48];
};

extern const struct locator private_locator;

/* Describes the call, once the get has all its pages. */
void private_get_describe(struct private_get *get);

/* With the lock of its shard. Lists what the catalog has of a fill that has just been opened. */
void private_look_up(const struct borrower *borrower, struct fill *fill,
		     struct private_round *round);
void private_fetch(struct borrower *borrower, struct private_round *round); /* without the lock */

/* Without the lock. Whether the catalog lists all of these pages, FILL_PAGES_MAX at most, at peers
 * that have been answering promptly. */
bool private_has(struct borrower *borrower, const struct cached_file *file, uint64_t first,
		 unsigned count);

/* ---- filter.c: which reads and writes are worth pooling ---- */

/* Small files keep their copies in the pool, and so do those of a class with a minimum. */
bool file_can_be_exclusive(const struct borrower *borrower, const struct cached_file *file);

/* An access is observed with no lock, and judged with the lock. The verdict is applied with none.
 */
struct stream_verdict filter_observe(struct borrower *borrower, struct cached_file *file,
				     struct stream_access *access);
enum filter_verdict filter_judge(const struct borrower *borrower, const struct cached_file *file,
				 const struct stream_verdict *seen, bool uncached);
void filter_apply(struct borrower *borrower, struct cached_file *file,
		  const struct stream_access *access, const struct stream_verdict *seen,
		  enum filter_verdict verdict);

/* What the curves are told: what would become of the pages if the pool had room. */
struct curve_usage filter_usage(const struct borrower *borrower, const struct cached_file *file,
				const struct stream_access *access,
				const struct stream_verdict *seen);

/* ---- admit.c: pages that the kernel has been given. Without the lock. ---- */

void admit_served(struct borrower *borrower, const struct fill *fill,
		  const struct read_request *request, uint64_t first, unsigned count);
void admit_written(struct borrower *borrower, const struct range_guard *guard,
		   const struct written *written);

/* ---- sweep.c: pages that the kernel is about to evict ---- */

void sweep_drop(struct borrower *borrower, uint64_t name);
void sweep_list_drops(struct borrower *borrower, struct action_list *list);
void sweep_job(struct borrower *borrower, struct job_state *job, struct action_list *list);
uint64_t sweep_tidy(struct borrower *borrower, uint64_t now); /* returns when it is next due */

/* Without the lock. Frees some pages of files that were deleted or replaced; false if there are
 * none. */
bool sweep_discarded_files(struct borrower *borrower);

/* ---- exchange.c: the senders ---- */

/* Without the lock. As borrower_send; `before` precedes each exchange, and may fail it. */
uint64_t exchange_send(struct borrower *borrower, unsigned sender,
		       int (*before)(struct borrower *, struct peer *, uint64_t timeout));

/* ---- move.c: pages that must change lender or slot. ---- */

/* Without the lock. Each returns when it is next due. */
uint64_t move_leaving_pages(struct borrower *borrower, uint64_t now);
uint64_t move_refiled_pages(struct borrower *borrower, uint64_t now);

/* With both locks. */
void move_packed_page(struct borrower *borrower, const struct entry *entry, uint64_t name);

/* ---- warm.c: this pool's part in cache/borrower/pool.h. Without the lock. ---- */

struct pool_outlook private_outlook(struct borrower *borrower, struct job job);
int private_warm(struct borrower *borrower, struct fill *fill, struct pool_warming *warming);
unsigned private_locate(struct borrower *borrower, const struct cached_file *file, uint64_t first,
			unsigned count, uint16_t *peer_ids);
unsigned private_evict(struct borrower *borrower, struct cached_file *file, uint64_t first,
		       unsigned count);
