/* lendfsctl evict: drops files from the pool and from local RAM. */
#include <fcntl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"
#include "common/control/ioctl.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"
#include "tools/files/file_walk.h"

#define FREEING_TIMEOUT (2 * SECOND) /* with no progress */
#define LOOK_AGAIN_AFTER (5 * MILLISECOND)
#define RANGE_PAGES (256 * MIB / PAGE_BYTES)

struct evict {
	struct file_walk walk;
	atomic_uint_least64_t files, dropped;
	const struct target *_Atomic last[MOUNTS_MAX]; /* of those that had pooled pages */
};

/* Local RAM goes first, or the daemon could send its pages to the pool again. The kernel keeps
 * those that are mapped or dirty. */
static int evict_pages(struct file_walk *walk, const struct page_range *part)
{
	struct evict *evict = container_of(walk, struct evict, walk);
	int err = -posix_fadvise(part->fd, (off_t)(part->first * PAGE_BYTES),
				 (off_t)((part->end - part->first) * PAGE_BYTES),
				 POSIX_FADV_DONTNEED);
	struct ioctl_range range = { .count = 1 };
	for (uint64_t first = part->first; !err && first < part->end && range.count;
	     first += range.count) {
		range = (struct ioctl_range){ .first = first,
					      .count = (uint32_t)(part->end - first) };
		err = targets_ioctl(&walk->targets, part->fd, IOCTL_EVICT, &range);
		evict->dropped += range.found;
		if (range.found)
			evict->last[part->target->mount] = part->target;
		if (!err && range.refusal)
			err = -EHOSTUNREACH;
	}
	evict->files += !err && !part->first;
	return err;
}

/* Lenders hear of it in batches. Whatever is run next should find the room free. */
static void await_frees(struct file_walk *walk, const struct target *target)
{
	int fd = target_open(&walk->targets, target, NULL);
	if (fd < 0)
		return;
	struct ioctl_pool pool;
	uint64_t least = UINT64_MAX, deadline = NEVER;
	while (!targets_ioctl(&walk->targets, fd, IOCTL_POOL, &pool) && pool.unfreed &&
	       clock_now() < deadline) {
		if (pool.unfreed < least)
			deadline = clock_now() + FREEING_TIMEOUT;
		least = min_u64(least, pool.unfreed);
		clock_sleep(LOOK_AGAIN_AFTER); /* the daemon has no way to say when */
	}
	close(fd);
}

static int work(struct file_walk *walk)
{
	struct evict *evict = container_of(walk, struct evict, walk);
	file_walk_pass(walk, evict_pages, RANGE_PAGES);
	for (unsigned i = 0; i < walk->targets.mounts.count; i++)
		if (evict->last[i])
			await_frees(walk, evict->last[i]);
	return 0;
}

static void report(struct file_walk *walk)
{
	const struct evict *evict = container_of(walk, struct evict, walk);
	if (walk->invocation->json) {
		json_t *result = file_walk_json(walk);
		json_object_set_new(result, "evicted_pages",
				    json_integer((json_int_t)evict->dropped));
		json_print(result);
	} else if (!walk->quiet && (evict->files || !progress_failures())) {
		printf("evicted %s %s, with %s in the pool\n",
		       format_count((double)evict->files).text,
		       evict->files == 1 ? "file" : "files",
		       format_pages((double)evict->dropped).text);
	}
}

static int run_evict(const struct invocation *invocation, struct error *why)
{
	struct evict evict = { .walk = { .doing = "evicting", .work = work, .report = report } };
	int err = file_walk_init(&evict.walk, invocation, why) ?: file_walk_run(&evict.walk, why);
	file_walk_free(&evict.walk);
	return err;
}

const struct cli_command command_evict = {
	.name = "evict",
	.summary = "drop files or trees from the pool and from local RAM",
	.operands = "PATH...",
	.socketless = true,
	.options = { JOBS_OPTION, FOLLOW_OPTION, NULL_OPTION, QUIET_OPTION },
	.run = run_evict,
};
