/* base/counters.h: every counter and histogram, declared once. A counter appears in the stats as
 * GROUP.NAME, and in the metrics, so a name is for ever. `make docs` lists them in the manual.
 * Units are pages, events, bytes (for a NAME_bytes) and nanoseconds (for a NAME_ns).
 * Threads: any thread may count and read. Reading visits every processor's stripe. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

#include "base/histogram.h"

/* clang-format off */
#define COUNTERS(X) \
	X(reads, peer_hits, "pages", "Read by the kernel and served from a lender's RAM.") \
	X(reads, backing, "pages", "Read by the kernel and served from the backing directory.") \
	X(reads, direct, "pages", "Read with O_DIRECT, past the pool.") \
	X(reads, aside, "pages", "Of streams, read from the backing directory because it is as fast as the pool.") \
	X(reads, prefetched, "pages", "Fetched ahead of a stream, from lenders or the backing directory.") \
	X(opens, cached, "events", "Opens of files that are read through the kernel's page cache.") \
	X(opens, direct, "events", "Opens of files that lendfs serves past the page cache.") \
	X(opens, passthrough, "events", "Opens of files that the kernel reads from the backing directory by itself.") \
	X(gets, missed, "pages", "Asked of a lender that no longer had them.") \
	X(gets, failed, "pages", "Asked of a lender that did not answer in time.") \
	X(gets, rejected, "pages", "Returned by a lender with a wrong tag or hash, and not used.") \
	X(gets, bypassed, "pages", "Pooled, but read from the backing directory as their lender was slow or down.") \
	X(gets, one_sided, "pages", "Fetched by RDMA READ, with no work for the lender.") \
	X(gets, placed, "pages", "Written by RDMA straight into the buffer of their read.") \
	X(gets, avoided_ns, "nanoseconds", "What the time of the gets is set against: less that, it is the time saved.") \
	X(puts, sent, "pages", "Sent to a lender.") \
	X(puts, filtered, "pages", "Kept out of the pool as part of a sequential stream.") \
	X(puts, dropped, "pages", "Not sent, for want of a buffer or of a lender.") \
	X(puts, declined, "pages", "Sent, but worth less to the lender than what it held.") \
	X(puts, moved, "pages", "Taken from a shrinking lender to be sent to another.") \
	X(volume, hits, "pages", "Fetched from a shared volume's homes or replicas.") \
	X(volume, replica_hits, "pages", "Fetched from a replica of an extent that many nodes read.") \
	X(volume, awaited, "pages", "Fetched after waiting for another reader's lease.") \
	X(volume, given_up, "pages", "Read from the backing directory as another reader's lease went on too long.") \
	X(volume, moved, "pages", "Fetched from an earlier home, and sent on to the present one.") \
	X(volume, handed_over, "pages", "Shared pages that this lender moved to their next homes while draining.") \
	X(capture, retrieved, "pages", "Fetched back from the kernel ahead of their eviction.") \
	X(capture, lost, "pages", "Evicted by the kernel before they could be fetched back.") \
	X(warm, backing, "pages", "Read from the backing directory for lendfsctl warm.") \
	X(warm, loaded, "pages", "Put in the pool by lendfsctl warm, and acknowledged.") \
	X(warm, evicted, "pages", "Dropped from the pool by lendfsctl evict.") \
	X(writes, pages, "pages", "Written through to the backing directory.") \
	X(files, outside_changes, "events", "Changes made behind the mount that emptied a file's cache.") \
	X(lender, stored, "pages", "Accepted from borrowers.") \
	X(lender, served, "pages", "Read back by borrowers.") \
	X(lender, evicted, "pages", "Dropped to make room for other pages.") \
	X(lender, reclaimed, "pages", "Found to have been taken back by the kernel.") \
	X(lender, given_back_bytes, "bytes", "Lent memory that was returned because its owner needed it.") \
	X(net, refused, "events", "Incoming connections that failed the handshake.")

#define COUNTER_ID(group, name, unit, help) COUNTER_##group##_##name,
enum counter_id { COUNTERS(COUNTER_ID) COUNTER_COUNT };

/* Each has a name in the stats' `latency`, and one for its metric. */
#define LATENCIES(X) \
	X(peers, peer_get, "Time of each request to a lender for pages, timeouts included.") \
	X(backing, backing_read, "Time of each read of the backing directory for pages that the pool lacked.")

#define LATENCY_ID(name, metric, help) LATENCY_##name,
enum latency_id { LATENCIES(LATENCY_ID) LATENCY_COUNT };
/* clang-format on */

struct counter_info {
	const char *group, *name, *unit, *help;
};

extern const struct counter_info counter_info[COUNTER_COUNT];

struct counters {
	struct {
		atomic_uint_least64_t values[COUNTER_COUNT];
		char gap[CACHE_LINE_BYTES];
	} stripes[STRIPES];
	struct histogram latencies[LATENCY_COUNT];
};

static inline void counter_add(struct counters *counters, enum counter_id id, uint64_t amount)
{
	if (amount)
		atomic_fetch_add_explicit(&counters->stripes[stripe_here(STRIPES)].values[id],
					  amount, memory_order_relaxed);
}

static inline uint64_t counter_read(const struct counters *counters, enum counter_id id)
{
	uint64_t sum = 0;
	for (unsigned i = 0; i < STRIPES; i++)
		sum += atomic_load_explicit(&counters->stripes[i].values[id], memory_order_relaxed);
	return sum;
}
