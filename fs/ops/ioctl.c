#include "fs/ops/ioctl.h"

#include <stdio.h>
#include <sys/mman.h>

#include "cache/borrower/pool.h"
#include "common/control/ioctl.h"
#include "fs/coherence/sharing.h"
#include "fs/fuse/thread_job.h"
#include "fs/io/load.h"
#include "fs/request/handler.h"

enum {
	/* Each holds a thread and a buffer; the other threads are for reads. */
	WAITERS_MAX = 32,
	/* A few more are let in for users who have few, so that no one user can shut them out. */
	EXTRA_WAITERS_MAX = 16,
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
		struct ioctl_stream stream;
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

static struct job job_of(const struct ioctl_call *call)
{
	return job_of_thread(fuse_req_ctx(call->req)->pid);
}

static int describe_pool(struct ioctl_call *call)
{
	const struct pool_outlook pool = pool_outlook(call->fs->borrower, job_of(call));
	call->argument.pool = (struct ioctl_pool){ .room = pool.room,
						   .reach = pool.reach,
						   .unfreed = pool.unfreed,
						   .lenders = pool.lenders,
						   .slow = pool.slow,
						   .down = pool.down,
						   .unasked = pool.unasked,
						   .shared = pool.shared,
						   .capped = pool.capped };
	return 0;
}

static int describe_peer(struct ioctl_call *call)
{
	struct borrower *borrower = call->fs->borrower;
	struct ioctl_peer *peer = &call->argument.peer;
	if (!pool_peer_name(borrower, peer->number, peer->name, sizeof(peer->name)))
		return -ENOENT;
	snprintf(peer->transport, sizeof(peer->transport), "%s",
		 borrower_peer_report(borrower, peer->number).transport);
	return 0;
}

static enum ioctl_refusal refusal_for(int err)
{
	if (err == -EPERM)
		return IOCTL_UNPOOLABLE;
	if (err == -EBUSY)
		return IOCTL_NOT_YET;
	if (err == -ENOTCONN)
		return IOCTL_NO_LENDER;
	return err == -ENOSPC ? IOCTL_DECLINED : err ? IOCTL_ASTRAY : IOCTL_ACCEPTED;
}

/* What is read before the stamp has settled would be dropped when it does. */
static bool is_settled(const struct fill *fill)
{
	return file_state_settle(container_of(fill, struct load, fill)->handle->inode->state);
}

/* Loads part of one extent into the pool, past the kernel's cache. */
static int warm(struct ioctl_call *call)
{
	struct ioctl_range *range = &call->argument.range;
	unsigned most = IOCTL_WARM_PAGES - range->first % IOCTL_WARM_PAGES;
	*range = (struct ioctl_range){
		.first = range->first,
		.count = pages_within(call->state, range->first, min_u64(range->count, most)),
	};
	if (range->count && !pool_accepts(call->fs->borrower, call->state->file))
		range->refusal = IOCTL_UNPOOLABLE;
	else if (range->count && sharing_start(call->state))
		range->refusal = IOCTL_NOT_YET;
	if (!range->count || range->refusal)
		return 0;

	size_t bytes = range->count * PAGE_BYTES;
	uint8_t *pages =
		mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (pages == MAP_FAILED)
		return -ENOMEM;
	struct load load;
	struct pool_warming warming = { .job = job_of(call), .is_settled = is_settled };
	load_init(&load, call->handle, range->first, range->count, pages);
	int err = pool_warm(call->fs->borrower, &load.fill, &warming);
	munmap(pages, bytes);
	range->found = warming.found;
	range->loaded = warming.loaded;
	range->refusal = refusal_for(warming.refusal);
	return err;
}

static int evict(struct ioctl_call *call)
{
	struct ioctl_range *range = &call->argument.range;
	range->count = pages_within(call->state, range->first, min_u64(range->count, EVICT_PAGES));
	sharing_start(call->state);
	const struct pool_count dropped =
		pool_evict(call->fs->borrower, call->state->file, range->first, range->count);
	range->found = dropped.pages;
	range->refusal = dropped.unanswered ? IOCTL_NO_LENDER : IOCTL_ACCEPTED;
	return 0;
}

static bool add_holding(struct ioctl_map *map, uint16_t peer)
{
	for (struct ioctl_holding *at = map->holdings; at < map->holdings + IOCTL_MAP_PEERS; at++) {
		if (at->pages && at->peer != peer)
			continue;
		*at = (struct ioctl_holding){ peer, at->pages + 1 };
		return true;
	}
	return false;
}

/* It stops at the first page whose lender the map has no room for. */
static int locate(struct ioctl_call *call)
{
	struct ioctl_map *map = &call->argument.map;
	uint16_t peer_ids[IOCTL_MAP_PAGES];
	*map = (struct ioctl_map){ .first = map->first,
				   .count = pages_within(call->state, map->first,
							 min_u64(map->count, IOCTL_MAP_PAGES)) };
	sharing_start(call->state);
	const struct pool_count found = pool_locate(call->fs->borrower, call->state->file,
						    map->first, map->count, peer_ids);
	map->unanswered = (uint32_t)found.unanswered;
	for (unsigned i = 0; i < map->count; i++) {
		if (peer_ids[i] == NO_PEER)
			continue;
		if (add_holding(map, peer_ids[i]))
			map->pooled[i / 64] |= 1ULL << i % 64;
		else
			map->count = i;
	}
	return 0;
}

static int time_hit(struct ioctl_call *call)
{
	struct ioctl_timing *timing = &call->argument.timing;
	uint64_t page = timing->page;
	struct hit_timing hit;
	*timing = (struct ioctl_timing){ .page = page };
	sharing_start(call->state);
	if (pages_within(call->state, page, 1) &&
	    pool_time_hit(call->fs->borrower, call->state->file, page, &hit))
		*timing = (struct ioctl_timing){ page,	      hit.fetch_ns, hit.trip_ns,
						 hit.open_ns, hit.peer_id,  hit.one_sided };
	return 0;
}

static int choose_source(struct ioctl_call *call)
{
	struct ioctl_stream *stream = &call->argument.stream;
	if (stream->source > IOCTL_FROM_STORE)
		return -EINVAL;
	call->handle->direct_source = stream->source;
	stream->peer_hits = call->handle->direct_hits;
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
	{ IOCTL_TIME, true, time_hit },	      { IOCTL_STREAM, false, choose_source },
};

static int serve_in_turn(struct ioctl_call *call, const struct ioctl_command *command)
{
	static atomic_uint waiters, by_user[USER_BUCKETS];
	atomic_uint *users = &by_user[call->handle->opener.user % USER_BUCKETS];
	unsigned most = WAITERS_MAX + (++*users <= WAITERS_FEW ? EXTRA_WAITERS_MAX : 0);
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
