/* cache/borrower/private/private.h: the private pool: pages that only this borrower can find, by
 * its catalog, or prove, by their hashes. */
#pragma once

#include "cache/borrower/core/get.h"
#include "cache/borrower/core/guards.h"
#include "cache/borrower/pool.h"
#include "cache/borrower/private/seal.h"
#include "cache/policy/streams.h"

enum {
	PUT_BUFFERS = 1024,
	RESERVED_FOR_FILLS = PUT_BUFFERS / 4, /* from warming and from the sweep */
	/* The kernel drops a small closed file whole and unannounced, so it is never exclusive. */
	SMALL_FILE_PAGES = 64,
};

/* In a fill order, a record is a page's name and this flag, or 0 for an untracked page. */
#define RECORD_STREAM ((uint64_t)1 << 63)

struct private_pool {
	struct seal *seal;
	struct streams streams; /* filter.c's */
	struct queue discards;	/* page names: how far each retired file has been gone through */

	struct put_queue {
		struct put_state *state; /* put.c's alone; one allocation */
		unsigned spare_count;	 /* buffers */
		pthread_cond_t ended;	 /* signalled as each put ends */
		uint64_t warm_declines;
	} puts;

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
	unsigned page_count, get_count;
	uint64_t timeout;
	struct page_ref refs[FILL_PAGES_MAX];
	struct private_page pages[FILL_PAGES_MAX];
	struct rpc_remote remotes[2 * FILL_PAGES_MAX];
	struct private_get gets[48];
};

extern const struct locator private_locator;

/* Describes the call, once the get has all its pages. */
void private_get_describe(struct private_get *get);

void private_plan(struct borrower *borrower, struct fill *const *fills, unsigned count,
		  struct private_round *round);
void private_fetch(struct borrower *borrower, struct private_round *round); /* without the lock */

/* Whether the catalog lists all of these pages at peers that have been answering promptly. */
bool private_has(const struct borrower *borrower, const struct cached_file *file, uint64_t first,
		 unsigned count);

/* ---- filter.c: which reads and writes are worth pooling ---- */

/* Small files keep their copies in the pool, and so do those of a class with a minimum. */
bool file_can_be_exclusive(const struct borrower *borrower, const struct cached_file *file);

enum filter_verdict filter_verdict(const struct borrower *borrower,
				   const struct stream_verdict *seen, bool uncached);
enum filter_verdict filter_judge(struct borrower *borrower, struct cached_file *file,
				 struct stream_access *access, struct stream_verdict *seen);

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

/* Frees some pages of files that were deleted or replaced; false if there are none. */
bool sweep_discarded_files(struct borrower *borrower);

/* ---- put.c: pages on their way to lenders ---- */

int puts_init(struct put_queue *puts);

static inline struct put_options job_put_options(const struct job_state *job)
{
	return (struct put_options){ .job = job->job.id, .may_stay = job->job.apart };
}

/* Without the lock. As borrower_send; `before` precedes each exchange, and may fail it. */
uint64_t puts_send(struct borrower *borrower, unsigned sender,
		   int (*before)(struct borrower *, struct peer *, uint64_t timeout));

/* Copies the page into a buffer for a sender; false, and counted, if there is none. */
bool put_submit(struct borrower *borrower, struct entry *entry, uint64_t name, const void *page,
		struct put_options how);
void puts_flush(struct borrower *borrower); /* someone is waiting, so a short batch goes now */

/* Waits for a put to end, and lets go of the lock meanwhile. False once the deadline has passed. */
bool puts_await(struct borrower *borrower, uint64_t deadline);

/* ---- move.c: pages that must change lender or slot. ---- */

/* Without the lock. Each returns when it is next due. */
uint64_t move_leaving_pages(struct borrower *borrower, uint64_t now);
uint64_t move_refiled_pages(struct borrower *borrower, uint64_t now);

void move_packed_page(struct borrower *borrower, const struct entry *entry, uint64_t name);

/* ---- warm.c: this pool's part in cache/borrower/pool.h. Without the lock. ---- */

struct pool_outlook private_outlook(struct borrower *borrower, struct job job);
int private_warm(struct borrower *borrower, struct fill *fill, struct pool_warming *warming);
unsigned private_locate(struct borrower *borrower, const struct cached_file *file, uint64_t first,
			unsigned count, uint16_t *peer_ids);
unsigned private_evict(struct borrower *borrower, struct cached_file *file, uint64_t first,
		       unsigned count);
