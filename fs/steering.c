#include "fs/steering.h"

#include <stdio.h>
#include <sys/mman.h>

#include "cache/warm.h"
#include "fs/content.h"
#include "fs/jobs.h"
#include "fs/load.h"
#include "fs/request.h"
#include "fs/steering_calls.h"

enum {
	/* Each holds a thread and a buffer; the other threads are for reads. */
	WAITERS_MAX = LOOP_THREADS_MAX / 4,
	EVICT_PAGES = 4096,
};

struct steering {
	fuse_req_t request;
	struct fs *fs;
	struct handle *handle;
	struct content *content;
	union {
		struct steer_pool pool;
		struct steer_peer peer;
		struct steer_range range;
		struct steer_map map;
		struct steer_timing timing;
	} argument;
};

/* How many of `count` pages from `first` the file has. */
static unsigned pages_within(const struct content *content, uint64_t first, uint64_t count)
{
	uint64_t pages = pages_in(content->size);
	return first < pages ? (unsigned)min_u64(count, pages - first) : 0;
}

static uint64_t low_bits(uint64_t count)
{
	return count < 64 ? (1ULL << count) - 1 : UINT64_MAX;
}

static int do_nothing(struct steering *steering)
{
	(void)steering;
	return 0;
}

static int describe_pool(struct steering *steering)
{
	struct outlook outlook =
		borrower_outlook(steering->fs->borrower, job_of_request(steering->request));
	steering->argument.pool = (struct steer_pool){
		.room = outlook.room,
		.reach = min_u64(outlook.room + outlook.held, outlook.capacity),
		.unfreed = outlook.unfreed,
		.lenders = outlook.lenders,
		.slow = outlook.slow,
		.down = outlook.down,
		.unasked = outlook.unasked,
	};
	return 0;
}

static int describe_peer(struct steering *steering)
{
	struct borrower *borrower = steering->fs->borrower;
	struct steer_peer *peer = &steering->argument.peer;
	if (!borrower_peer_name(borrower, peer->number, peer->name, sizeof(peer->name)))
		return -ENOENT;
	snprintf(peer->transport, sizeof(peer->transport), "%s",
		 borrower_peer_report(borrower, peer->number).transport);
	return 0;
}

/* Reads from the first page in *mask to the last, and takes out those that the file lacks. */
static int read_missing(struct steering *steering, const struct fill *fill, uint64_t *mask)
{
	struct descriptor *file;
	int err = handle_for_reading(steering->handle, &file);
	if (err)
		return err;
	unsigned first = __builtin_ctzll(*mask), end = 64 - __builtin_clzll(*mask);
	uint8_t *pages = fill->pages + first * PAGE_BYTES;
	ssize_t got = load_backing(&file->source, pages, (end - first) * PAGE_BYTES,
				   (fill->first + first) * PAGE_BYTES);
	descriptor_put(file);
	if (got < 0)
		return (int)got;
	memset(pages + got, 0, pages_in(got) * PAGE_BYTES - got);
	*mask &= low_bits(first + pages_in(got));
	counter_add(steering->fs->counters, COUNTER_warm_backing, pages_in(got));
	return 0;
}

static int warm_private(struct steering *steering, struct warming *warming)
{
	struct borrower *borrower = steering->fs->borrower;
	struct steer_range *range = &steering->argument.range;
	int refusal = borrower_warm_begin(borrower, steering->content->file, warming);
	/* What is read before the stamp has settled would be dropped when it does. */
	if (!content_settle(steering->content)) {
		range->hindrance = STEER_NOT_YET;
		return 0;
	}
	range->found = warming->pooled;
	uint64_t missing = low_bits(range->count) & ~range->found;
	if (!missing)
		return 0;
	if (refusal) {
		range->hindrance = refusal == -EPERM ? STEER_UNPOOLABLE : STEER_NO_LENDER;
		return 0;
	}

	int err = read_missing(steering, &warming->fill, &missing);
	if (err)
		return err;
	refusal = borrower_warm_put(borrower, warming, missing);
	if (refusal)
		range->hindrance = refusal == -ENOSPC ? STEER_DECLINED : STEER_ASTRAY;
	range->loaded = warming->pooled & missing;
	return 0;
}

static int warm(struct steering *steering)
{
	struct steer_range *range = &steering->argument.range;
	unsigned most = STEER_WARM_PAGES - range->first % STEER_WARM_PAGES;
	*range = (struct steer_range){
		.first = range->first,
		.count = pages_within(steering->content, range->first, min_u64(range->count, most)),
	};
	if (!range->count)
		return 0;
	size_t bytes = range->count * PAGE_BYTES;
	void *pages = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (pages == MAP_FAILED)
		return -ENOMEM;

	struct warming warming = {
		.fill = { .first = range->first, .count = range->count, .pages = pages },
		.job = job_of_request(steering->request),
	};
	int err = warm_private(steering, &warming);
	borrower_fill_end(steering->fs->borrower, &warming.fill);
	munmap(pages, bytes);
	counter_add(steering->fs->counters, COUNTER_warm_loaded,
		    __builtin_popcountll(range->loaded));
	return err;
}

static int evict(struct steering *steering)
{
	struct steer_range *range = &steering->argument.range;
	range->count =
		pages_within(steering->content, range->first, min_u64(range->count, EVICT_PAGES));
	range->found = borrower_evict(steering->fs->borrower, steering->content->file, range->first,
				      range->count);
	return 0;
}

static bool add_holding(struct steer_map *map, unsigned peer, unsigned pages)
{
	for (struct steer_holding *at = map->holdings; at < map->holdings + STEER_MAP_PEERS; at++) {
		if (at->pages && at->peer != peer)
			continue;
		*at = (struct steer_holding){ peer, at->pages + pages };
		return true;
	}
	return false;
}

static int locate(struct steering *steering)
{
	struct steer_map *map = &steering->argument.map;
	*map = (struct steer_map){ .first = map->first,
				   .count = pages_within(steering->content, map->first,
							 min_u64(map->count, STEER_MAP_PAGES)) };
	uint16_t holders[STEER_MAP_PAGES];
	borrower_locate(steering->fs->borrower, steering->content->file, map->first, map->count,
			holders);
	for (unsigned i = 0; i < map->count; i++) {
		if (holders[i] == NO_HOLDER)
			continue;
		if (add_holding(map, holders[i], 1))
			map->pooled[i / 64] |= 1ULL << i % 64;
		else
			map->count = i;
	}
	return 0;
}

static int time_hit(struct steering *steering)
{
	struct fs *fs = steering->fs;
	struct steer_timing *timing = &steering->argument.timing;
	*timing = (struct steer_timing){ .page = timing->page };
	uint16_t peer = NO_HOLDER;
	borrower_locate(fs->borrower, steering->content->file, timing->page,
			pages_within(steering->content, timing->page, 1), &peer);
	if (peer == NO_HOLDER)
		return 0;

	_Alignas(uint64_t) uint8_t page[PAGE_BYTES], scratch[FILL_SCRATCH_BYTES(1)];
	struct fill fill = { .first = timing->page, .count = 1, .pages = page };
	uint64_t one_sided = counter_read(fs->counters, COUNTER_gets_one_sided);
	uint64_t began = clock_now();
	borrower_fetch(fs->borrower, steering->content->file, &fill, scratch);
	borrower_fill_end(fs->borrower, &fill);
	uint64_t took = clock_now() - began;

	struct hit_parts parts;
	if (fill.hit[0] && !borrower_time_parts(fs->borrower, peer, page, &parts))
		*timing = (struct steer_timing){
			.page = timing->page,
			.fetch_ns = took,
			.trip_ns = parts.trip_ns,
			.open_ns = parts.open_ns,
			.peer = peer,
			.one_sided = counter_read(fs->counters, COUNTER_gets_one_sided) > one_sided,
		};
	return 0;
}

static const struct call {
	unsigned command;
	bool waits; /* for peers or for the backing store */
	int (*serve)(struct steering *steering);
} calls[] = {
	{ STEER_NOTHING, false, do_nothing }, { STEER_POOL, false, describe_pool },
	{ STEER_PEER, false, describe_peer }, { STEER_WARM, true, warm },
	{ STEER_EVICT, true, evict },	      { STEER_MAP, true, locate },
	{ STEER_TIME, true, time_hit },
};

static int serve(struct steering *steering, const struct call *call)
{
	static atomic_uint waiters;
	if (!steering->content)
		return -EISDIR;
	if ((steering->handle->flags & O_ACCMODE) != O_RDONLY)
		return -EBADF;
	int err = caller_assume(steering->handle->opener);
	if (err || !call->waits)
		return err ?: call->serve(steering);
	err = ++waiters <= WAITERS_MAX ? call->serve(steering) : -EBUSY;
	waiters--;
	return err;
}

bool steering_answer(fuse_req_t request, struct handle *handle, unsigned command, const void *input,
		     size_t input_size)
{
	const struct call *call = calls;
	while (call->command != command)
		if (++call == calls + COUNT_OF(calls))
			return false;

	struct steering steering = { .request = request,
				     .fs = handle->inode->fs,
				     .handle = handle,
				     .content = handle->inode->content };
	if (input_size)
		memcpy(&steering.argument, input, min_u64(input_size, sizeof(steering.argument)));
	int err = serve(&steering, call);
	if (err)
		reply_status(request, err);
	else
		REPLY(ioctl, request, 0, &steering.argument, _IOC_SIZE(command));
	return true;
}
