/* lendfsctl evict: drops files from the pool and from local RAM. */
#include <fcntl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"
#include "common/control/ioctl.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"
#include "tools/files/file_walk.h"

#define FREEING_PATIENCE (2 * SECOND) /* with no progress */
#define LOOK_AGAIN_AFTER (5 * MILLISECOND)
#define STRETCH_PAGES (256 * MIB / PAGE_BYTES)

struct evict {
	struct errand errand;
	atomic_uint_least64_t files, dropped;
	const struct target *_Atomic last[MOUNTS_MAX]; /* of those that had pooled pages */
};

/* Local RAM goes first, or the daemon could send its pages to the pool again. The kernel keeps
 * those that are mapped or dirty. */
static int evict_stretch(struct errand *errand, const struct stretch *stretch)
{
	struct evict *evict = container_of(errand, struct evict, errand);
	int err = -posix_fadvise(stretch->fd, (off_t)(stretch->first * PAGE_BYTES),
				 (off_t)((stretch->end - stretch->first) * PAGE_BYTES),
				 POSIX_FADV_DONTNEED);
	struct ioctl_range range = { .count = 1 };
	for (uint64_t first = stretch->first; !err && first < stretch->end && range.count;
	     first += range.count) {
		range = (struct ioctl_range){ .first = first,
					      .count = (uint32_t)(stretch->end - first) };
		err = targets_ioctl(&errand->targets, stretch->fd, IOCTL_EVICT, &range);
		evict->dropped += range.found;
		if (range.found)
			evict->last[stretch->target->mount] = stretch->target;
		if (!err && range.hindrance)
			err = -EHOSTUNREACH;
	}
	evict->files += !err && !stretch->first;
	return err;
}

/* Lenders hear of it in batches. Whatever is run next should find the room free. */
static void await_frees(struct errand *errand, const struct target *target)
{
	int fd = target_open(&errand->targets, target, NULL);
	if (fd < 0)
		return;
	struct ioctl_pool pool;
	uint64_t least = UINT64_MAX, deadline = NEVER;
	while (!targets_ioctl(&errand->targets, fd, IOCTL_POOL, &pool) && pool.unfreed &&
	       clock_now() < deadline) {
		if (pool.unfreed < least)
			deadline = clock_now() + FREEING_PATIENCE;
		least = min_u64(least, pool.unfreed);
		clock_sleep(LOOK_AGAIN_AFTER); /* the daemon has no way to say when */
	}
	close(fd);
}

static int work(struct errand *errand)
{
	struct evict *evict = container_of(errand, struct evict, errand);
	errand_pass(errand, evict_stretch, STRETCH_PAGES);
	for (unsigned i = 0; i < errand->targets.mounts.count; i++)
		if (evict->last[i])
			await_frees(errand, evict->last[i]);
	return 0;
}

static void report(struct errand *errand)
{
	const struct evict *evict = container_of(errand, struct evict, errand);
	if (errand->invocation->json) {
		json_t *result = errand_json(errand);
		json_object_set_new(result, "evicted_pages",
				    json_integer((json_int_t)evict->dropped));
		json_print(result);
	} else if (!errand->quiet && (evict->files || !remarked_failures())) {
		printf("evicted %s %s, with %s in the pool\n",
		       format_count((double)evict->files).text,
		       evict->files == 1 ? "file" : "files",
		       format_pages((double)evict->dropped).text);
	}
}

static int run_evict(const struct invocation *invocation, struct error *why)
{
	struct evict evict = { .errand = { .doing = "evicting", .work = work, .report = report } };
	int err = errand_init(&evict.errand, invocation, why) ?: errand_run(&evict.errand, why);
	errand_free(&evict.errand);
	return err;
}

const struct command command_evict = {
	.name = "evict",
	.summary = "drop files or trees from the pool and from local RAM",
	.operands = "PATH...",
	.socketless = true,
	.options = { JOBS_OPTION, FOLLOW_OPTION, NULL_OPTION, QUIET_OPTION },
	.run = run_evict,
};
