/* cache/borrower/fill.h: reading through the pool. A fill is a run of a file's pages on its way to
 * the kernel. The usual life of one is fill_load, fill_served, fill_end.
 * Threads: any, and a fill is one thread's while its state changes. Fetching, loading and
 * publishing wait for peers, and serving an uncached read may wait briefly for put buffers. */
#pragma once

#include "cache/borrower/borrower.h"

enum { FILL_PAGES_MAX = 256 };
#define NO_END_SEEN UINT64_MAX

/* One of the kernel's reads, which one or more fills will answer. */
struct read_request {
	uint64_t first;
	unsigned count;
	uint64_t file_size;
	struct job job;
	pid_t thread;  /* that asked */
	bool uncached; /* the pages go straight to a program, and the kernel keeps no copy */

	/* Set by borrower_observe. */
	uint64_t stream; /* the long sequential run that this continues; 0 for none */
	uint64_t run;	 /* tells one pass of a stream from the next */
	enum filter_verdict {
		VERDICT_POOL,
		VERDICT_HOLD,	/* it may start a stream: track it, but do not send it yet */
		VERDICT_STREAM, /* pool it, but not in place of pages that hit */
		VERDICT_FILTER,
	} verdict;
	struct curve_usage usage;
};

/* Called once for each read, in the order of arrival. */
void borrower_observe(struct borrower *borrower, struct cached_file *file,
		      struct read_request *request);

/* Tells the curves of a file that is taken to have been read through, by the kernel itself. */
void borrower_observe_passed(struct borrower *borrower, struct cached_file *file, uint64_t size);

struct fill;

/* How a fill reaches the backing file. No lock of the borrower's is held. */
struct fill_store {
	/* Reads until the buffer is full or the file ends, and says how long the store took.
	 * Returns the bytes read, or -errno. */
	ssize_t (*read)(struct fill *fill, void *buffer, size_t bytes, uint64_t offset,
			uint64_t *took);
	/* Follows any reads, before others are given their pages. It must invalidate them if the
	 * file has changed meanwhile. May be NULL. */
	void (*confirm)(struct fill *fill);
};

typedef uint64_t fill_bits[FILL_PAGES_MAX / 64];

struct fill {
	/* Set by the caller. */
	struct cached_file *file;
	uint64_t first;
	unsigned count;
	uint8_t *pages; /* room for `count`; a last partial one is padded with zeros */
	const struct fill_store *store; /* NULL if it will only be fetched */
	bool stream; /* it is part of one, where throughput matters and delay does not */

	enum fill_state {
		FILL_IDLE,    /* it holds nothing */
		FILL_FETCHED, /* it has a range guard, and the pages that are marked as hits */
		FILL_LOADED, /* it has all pages up to `end`; other nodes may be waiting for some */
		FILL_PUBLISHED, /* they have been given those */
	} state;
	bool hit[FILL_PAGES_MAX];
	uint64_t end; /* the offset at which the backing file ended, or NO_END_SEEN; 0 on failure */

	/* The borrower's own. */
	struct range_guard guard;
	bool aside; /* it neither asks the pool nor adds to it */
	struct shared_fill {
		struct shared_file file;
		fill_bits leased;  /* to this node, which is to read and put them */
		fill_bits awaited; /* another node is reading them */
		fill_bits read;	   /* or hit, before the last wait */
		uint16_t lessors[FILL_PAGES_MAX / 64 + 1]; /* for each extent that it touches */
		uint64_t waiting_since;
		bool warm;	  /* a user has asked for the pages */
		bool not_private; /* the private pool is not to have it */
	} shared;
};

/* IDLE to FETCHED. The fills, of FILL_PAGES_MAX pages in all, share one round trip to each peer. */
void fills_fetch(struct borrower *borrower, struct fill *const *fills, unsigned count);

/* IDLE or FETCHED to LOADED, whatever it returns. What the pool lacks is read from the store, or
 * waited for if another node is reading it. */
int fill_load(struct borrower *borrower, struct fill *fill);

/* LOADED to PUBLISHED. It may ask the store and the peers, so a reply should not wait for it. */
void fill_publish(struct borrower *borrower, struct fill *fill);

/* Any state to IDLE. A fill that is LOADED is published first. */
void fill_end(struct borrower *borrower, struct fill *fill);

/* Whether no change has touched it since its fetch. Ask before serving one that was read ahead. */
bool fill_is_current(struct borrower *borrower, const struct fill *fill);

/* How many of `count` pages from page `first` came from the pool. */
unsigned fill_hits(const struct fill *fill, uint64_t first, unsigned count);

/* The kernel has been given `count` of its pages from page `first`, for `request`. */
void fill_served(struct borrower *borrower, const struct fill *fill,
		 const struct read_request *request, uint64_t first, unsigned count);

/* What to expect of a fetch of all these pages. For a volume's it is a guess. */
enum expectation { EXPECT_MISS, EXPECT_WORTH_ASKING, EXPECT_PROMPT_HIT };
enum expectation borrower_expects(struct borrower *borrower, const struct cached_file *file,
				  uint64_t first, unsigned count);

/* Large reads of a fast store can outrun the senders. Where the pool is preferred whatever its
 * speed, this waits a bounded time until they have caught up. */
void borrower_await_senders(struct borrower *borrower);
