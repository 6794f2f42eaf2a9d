#include "fs/ops/ioctl.h"

#include <stdio.h>

#include "cache/borrower/volume.h"
#include "cache/borrower/pool.h"
#include "fs/coherence/sharing.h"
#include "fs/fuse/jobs.h"
#include "fs/io/warm.h"
#include "fs/request/handler.h"

enum {
	/* Each holds a thread and a buffer; the other threads are for reads. */
	WAITERS_MAX = 32,
	/* A few more are let in for users who have few, so that no one user can shut them out. */
	LATECOMERS_MAX = 16,
	WAITERS_FEW = 4,
	USER_BUCKETS = 256,
	EVICT_PAGES = 1024,
};

struct ioctl_call {
	fuse_req_t req;
	struct fs *fs;
	struct handle *handle;
	struct file_state *state;
	union {
		struct ioctl_pool pool;
		struct ioctl_peer peer;
		struct ioctl_range range;
		struct ioctl_map map;
		struct ioctl_timing timing;
	} argument;
};

/* How many of `count` pages from `first` the file has. */
static unsigned pages_within(const struct file_state *state, uint64_t first, uint64_t count)
{
	uint64_t pages = pages_in(file_state_size(state));
	return first < pages ? (unsigned)min_u64(count, pages - first) : 0;
}

static int do_nothing(struct ioctl_call *call)
{
	(void)call;
	return 0;
}

static int describe_pool(struct ioctl_call *call)
{
	struct borrower *borrower = call->fs->borrower;
	struct ioctl_pool *pool = &call->argument.pool;
	/* First, since its greetings show the outlook which lenders no longer answer. */
	struct volume_room room =
		call->fs->volume ? borrower_volume_room(borrower) : (struct volume_room){ 0 };
	struct outlook outlook = borrower_outlook(borrower, job_of_request(call->req));
	*pool = (struct ioctl_pool){ .room = outlook.room,
				     .reach = min_u64(outlook.room + outlook.held + outlook.assured,
						      outlook.capacity),
				     .unfreed = outlook.unfreed,
				     .lenders = outlook.lenders,
				     .slow = outlook.slow,
				     .down = outlook.down,
				     .unasked = outlook.unasked,
				     .capped = outlook.capped };
	if (call->fs->volume) {
		pool->room = room.free_bytes / PAGE_BYTES;
		pool->reach = room.capacity_bytes / PAGE_BYTES;
		pool->lenders = pool->lenders ?: pool->reach != 0;
		pool->unasked = 0;
		pool->shared = true;
	}
	return 0;
}

static int describe_peer(struct ioctl_call *call)
{
	struct borrower *borrower = call->fs->borrower;
	struct ioctl_peer *peer = &call->argument.peer;
	if (!borrower_peer_name(borrower, peer->number, peer->name, sizeof(peer->name)))
		return -ENOENT;
	snprintf(peer->transport, sizeof(peer->transport), "%s",
		 borrower_peer_report(borrower, peer->number).transport);
	return 0;
}

static int warm(struct ioctl_call *call)
{
	struct ioctl_range *range = &call->argument.range;
	unsigned most = IOCTL_WARM_PAGES - range->first % IOCTL_WARM_PAGES;
	*range = (struct ioctl_range){
		.first = range->first,
		.count = pages_within(call->state, range->first, min_u64(range->count, most)),
	};
	return range->count ? warming_load(call->handle, job_of_request(call->req), range) : 0;
}

/* A volume's file has private pages too, from before its stamp settled. */
static int evict(struct ioctl_call *call)
{
	struct fs *fs = call->fs;
	struct cached_file *file = call->state->file;
	struct ioctl_range *range = &call->argument.range;
	range->count = pages_within(call->state, range->first, min_u64(range->count, EVICT_PAGES));
	struct survey survey = { 0 };
	sharing_start(call->state);
	borrower_survey(fs->borrower, file, range->first, range->count, SURVEY_DROP, &survey);
	range->found =
		survey.pages + borrower_evict(fs->borrower, file, range->first, range->count);
	range->hindrance = survey.unanswered ? IOCTL_NO_LENDER : IOCTL_UNHINDERED;
	counter_add(fs->counters, COUNTER_warm_evicted, range->found);
	return 0;
}

static bool add_holding(struct ioctl_map *map, unsigned peer, unsigned pages)
{
	for (struct ioctl_holding *at = map->holdings; at < map->holdings + IOCTL_MAP_PEERS; at++) {
		if (at->pages && at->peer != peer)
			continue;
		*at = (struct ioctl_holding){ peer, at->pages + pages };
		return true;
	}
	return false;
}

/* False if the file is not shared. The map has room for a home for each of its extents. */
static bool map_shared(struct ioctl_call *call, struct ioctl_map *map)
{
	struct borrower *borrower = call->fs->borrower;
	uint8_t present[IOCTL_MAP_PAGES] = { 0 };
	uint64_t by_peer[RPC_PEERS_MAX + 1] = { 0 };
	struct survey survey = { .by_peer = by_peer, .present = present };
	if (borrower_survey(borrower, call->state->file, map->first, map->count, SURVEY_COUNT,
			    &survey))
		return false;
	map->unanswered = (uint32_t)survey.unanswered;
	for (unsigned i = 0; i < map->count; i++)
		map->pooled[i / 64] |= (uint64_t)present[i] << i % 64;
	for (unsigned peer = 0; peer < COUNT_OF(by_peer); peer++)
		if (by_peer[peer])
			add_holding(map,
				    peer + 1 < COUNT_OF(by_peer) ? peer
								 : borrower_own_place(borrower),
				    (unsigned)by_peer[peer]);
	return true;
}

static void map_private(struct ioctl_call *call, struct ioctl_map *map)
{
	uint16_t holders[IOCTL_MAP_PAGES];
	borrower_locate(call->fs->borrower, call->state->file, map->first, map->count, holders);
	for (unsigned i = 0; i < map->count; i++) {
		if (holders[i] == NO_HOLDER)
			continue;
		if (add_holding(map, holders[i], 1))
			map->pooled[i / 64] |= 1ULL << i % 64;
		else
			map->count = i;
	}
}

static void map_pages(struct ioctl_call *call, struct ioctl_map *map, uint64_t first,
		      unsigned count)
{
	*map = (struct ioctl_map){ .first = first,
				   .count = pages_within(call->state, first,
							 min_u64(count, IOCTL_MAP_PAGES)) };
	sharing_start(call->state);
	if (!call->fs->volume || !map_shared(call, map))
		map_private(call, map);
}

static int locate(struct ioctl_call *call)
{
	struct ioctl_map *map = &call->argument.map;
	map_pages(call, map, map->first, map->count);
	return 0;
}

static int time_hit(struct ioctl_call *call)
{
	struct fs *fs = call->fs;
	struct ioctl_timing *timing = &call->argument.timing;
	*timing = (struct ioctl_timing){ .page = timing->page };
	struct ioctl_map map;
	map_pages(call, &map, timing->page, 1);
	if (!map.pooled[0])
		return 0;

	unsigned peer = map.holdings[0].peer;
	_Alignas(uint64_t) uint8_t page[PAGE_BYTES], scratch[FILL_SCRATCH_BYTES(1)];
	struct fill fill = { .first = timing->page, .count = 1, .pages = page };
	uint64_t one_sided = counter_read(fs->counters, COUNTER_gets_one_sided);
	uint64_t began = clock_now();
	borrower_fetch(fs->borrower, call->state->file, &fill, scratch);
	borrower_loaded(fs->borrower, &fill, 0, scratch); /* hands back the lease of a miss */
	borrower_fill_end(fs->borrower, &fill);
	uint64_t took = clock_now() - began;

	struct hit_parts parts;
	if (fill.hit[0] && !borrower_time_parts(fs->borrower, peer, page, &parts))
		*timing = (struct ioctl_timing){
			.page = timing->page,
			.fetch_ns = took,
			.trip_ns = parts.trip_ns,
			.open_ns = parts.open_ns,
			.peer = peer,
			.one_sided = counter_read(fs->counters, COUNTER_gets_one_sided) > one_sided,
		};
	return 0;
}

static const struct ioctl_command {
	unsigned number;
	bool waits; /* for peers or for the backing store */
	int (*serve)(struct ioctl_call *call);
} commands[] = {
	{ IOCTL_NOTHING, false, do_nothing }, { IOCTL_POOL, true, describe_pool },
	{ IOCTL_PEER, false, describe_peer }, { IOCTL_WARM, true, warm },
	{ IOCTL_EVICT, true, evict },	      { IOCTL_MAP, true, locate },
	{ IOCTL_TIME, true, time_hit },
};

static int serve_in_turn(struct ioctl_call *call, const struct ioctl_command *command)
{
	static atomic_uint waiters, by_user[USER_BUCKETS];
	atomic_uint *users = &by_user[call->handle->opener.user % USER_BUCKETS];
	unsigned most = WAITERS_MAX + (++*users <= WAITERS_FEW ? LATECOMERS_MAX : 0);
	unsigned ahead = waiters;
	while (ahead < most && !atomic_compare_exchange_weak(&waiters, &ahead, ahead + 1))
		continue;
	int err = -EBUSY;
	if (ahead < most) {
		err = command->serve(call);
		waiters--;
	}
	--*users;
	return err;
}

static int serve(struct ioctl_call *call, const struct ioctl_command *command)
{
	if (!call->state)
		return -EISDIR;
	if ((call->handle->flags & O_ACCMODE) != O_RDONLY)
		return -EBADF;
	int err = creds_assume(call->handle->opener);
	if (err)
		return err;
	return command->waits ? serve_in_turn(call, command) : command->serve(call);
}

bool ioctl_answer(fuse_req_t req, struct handle *handle, unsigned number, const void *input,
		  size_t input_size)
{
	const struct ioctl_command *command = commands;
	while (command->number != number)
		if (++command == commands + COUNT_OF(commands))
			return false;

	struct ioctl_call call = {
		.req = req, .fs = handle->inode->fs, .handle = handle, .state = handle->inode->state
	};
	if (input_size)
		memcpy(&call.argument, input, min_u64(input_size, sizeof(call.argument)));
	int err = serve(&call, command);
	REPLY_OR_FAIL(err, ioctl, req, 0, &call.argument, _IOC_SIZE(number));
	return true;
}
