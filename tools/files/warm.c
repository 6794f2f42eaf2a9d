/* lendfsctl warm: loads files into the pool. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"
#include "common/control/ioctl.h"
#include "common/system/process.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"
#include "tools/files/file_walk.h"

#define LENDER_TIMEOUT (6 * SECOND) /* a daemon greets a peer that is down every 5 s at least */
#define SETTLING_TIMEOUT (6 * SECOND)
/* An ioctl never waits for the pool, and the daemon has no way to say when that has changed. */
#define LOOK_AGAIN_AFTER (20 * MILLISECOND)
enum { RANGE_PAGES = 4 * IOCTL_WARM_PAGES, TRIES_MAX = 6, REFILLS_MAX = 4 };

/* One mount's part of the work. */
struct mount_plan {
	uint64_t wanted;	    /* pages */
	const struct target *asked; /* the file through which its pool is asked */
	unsigned lenders;
	bool crowded; /* pages may be displaced, and so they are counted again at the end */
	atomic_uint_least64_t reach, taken;
	atomic_uint_least64_t lender_seen_at;
	atomic_bool lenderless;
	atomic_bool spent; /* its room is; the last range that was begun before that follows */
	size_t last_index;
	uint64_t last_page;
};

struct warm {
	struct file_walk walk;
	struct mount_plan mounts[MOUNTS_MAX];
	pthread_mutex_t asking; /* for more room */
	atomic_uint_least64_t found, loaded, recounted;
	atomic_bool recount_done;
	atomic_uint_least64_t refused[IOCTL_UNPOOLABLE + 1];
};

/* A pool with links yet to be opened is larger than it is known to be. */
static uint64_t reach_of(const struct ioctl_pool *pool)
{
	return pool->unasked ? UINT64_MAX : pool->reach;
}

/* A daemon that has just started is given time to meet its peers. */
static int ask_pool(struct file_walk *walk, int fd, uint64_t wanted, struct ioctl_pool *pool)
{
	for (;;) {
		int err = targets_ioctl(&walk->targets, fd, IOCTL_POOL, pool);
		uint64_t timeout = pool->lenders ? SECOND : LENDER_TIMEOUT;
		if (err || reach_of(pool) >= wanted || !pool->down ||
		    clock_now() > walk->pass_began + timeout)
			return err;
		clock_sleep(LOOK_AGAIN_AFTER);
	}
}

static bool look_at_pool(struct warm *warm, const struct target *target, struct ioctl_pool *pool)
{
	int fd = target_open(&warm->walk.targets, target, NULL);
	if (fd < 0)
		return false;
	int err = ask_pool(&warm->walk, fd, warm->mounts[target->mount].wanted, pool);
	close(fd);
	return !err;
}

static void plan_mount(struct warm *warm, const struct target *target)
{
	struct mount_plan *mount = &warm->mounts[target->mount];
	struct ioctl_pool pool = { 0 };
	if (!look_at_pool(warm, target, &pool))
		return;
	mount->asked = target;
	mount->lenders = pool.lenders;
	mount->reach = reach_of(&pool);
	mount->crowded = pool.room < mount->wanted || pool.capped;
	mount->lender_seen_at = clock_now();
	mount->lenderless = !pool.lenders && !pool.unasked;
	if (pool.slow)
		progress_note(
			"the lenders are slower than the backing store, so reads will pass them by "
			"for now, unless fallback = off");
	if (mount->lenderless || mount->wanted <= mount->reach)
		return;
	warm->walk.pages_skipped += mount->wanted - mount->reach;
	progress_note("%s will not fit in the pool of %s, which can take %s: warming that much",
		      format_pages((double)mount->wanted).text,
		      warm->walk.targets.mounts.all[target->mount].point,
		      format_pages((double)mount->reach).text);
}

static void plan(struct warm *warm)
{
	const struct targets *targets = &warm->walk.targets;
	warm->walk.pass_began = clock_now();
	for (size_t i = 0; i < targets->count; i++)
		warm->mounts[targets->all[i]->mount].wanted += pages_in(targets->all[i]->bytes);
	for (size_t i = 0; i < targets->count && !targets->stop; i++)
		if (targets->all[i]->bytes && !warm->mounts[targets->all[i]->mount].asked)
			plan_mount(warm, targets->all[i]);
}

/* Going past what the pool can hold would only displace the pages that were warmed first. Lenders
 * give more once they are asked for it, so the limit is looked at again when it is met. */
static bool claim_room(struct warm *warm, struct mount_plan *mount, int fd, uint64_t pages)
{
	uint64_t taken = atomic_fetch_add(&mount->taken, pages) + pages;
	if (taken <= mount->reach || mount->lenderless)
		return true;
	struct ioctl_pool pool;
	pthread_mutex_lock(&warm->asking);
	if (taken > mount->reach && !mount->spent &&
	    !targets_ioctl(&warm->walk.targets, fd, IOCTL_POOL, &pool))
		mount->reach = max_u64(mount->reach, reach_of(&pool));
	bool fits = taken <= mount->reach;
	if (!fits)
		mount->spent = true;
	pthread_mutex_unlock(&warm->asking);
	return fits;
}

/* What will not fit may be most of the data, so it is neither opened nor counted. */
static bool is_beyond_room(struct file_walk *walk, size_t index, uint64_t page)
{
	struct warm *warm = container_of(walk, struct warm, walk);
	struct mount_plan *mount = &warm->mounts[walk->targets.all[index]->mount];
	if (!mount->spent) {
		mount->last_index = index;
		mount->last_page = page;
	}
	return index > mount->last_index || (index == mount->last_index && page > mount->last_page);
}

static bool is_worth_another_try(struct mount_plan *mount, enum ioctl_refusal refusal,
				 unsigned *tries, uint64_t since)
{
	uint64_t now = clock_now();
	if (refusal == IOCTL_NO_LENDER) {
		if (now > mount->lender_seen_at + LENDER_TIMEOUT)
			mount->lenderless = true;
		return !mount->lenderless;
	}
	if (refusal == IOCTL_NOT_YET)
		return now < since + SETTLING_TIMEOUT;
	mount->lender_seen_at = now;
	return refusal == IOCTL_ASTRAY && ++*tries < TRIES_MAX;
}

static int warm_range(struct warm *warm, struct mount_plan *mount, int fd, uint64_t first,
		      unsigned count)
{
	uint64_t since = clock_now(), pooled = 0;
	for (unsigned tries = 0;; clock_sleep(LOOK_AGAIN_AFTER << tries)) {
		struct ioctl_range range = { .first = first, .count = count };
		int err = targets_ioctl(&warm->walk.targets, fd, IOCTL_WARM, &range);
		if (err)
			return err;
		warm->found += __builtin_popcountll(range.found & ~pooled);
		warm->loaded += __builtin_popcountll(range.loaded & ~pooled);
		pooled |= range.found | range.loaded;
		if (is_worth_another_try(mount, range.refusal, &tries, since))
			continue;
		if (range.refusal == IOCTL_NOT_YET)
			return -ETXTBSY;
		warm->refused[min_u64(range.refusal, IOCTL_UNPOOLABLE)] +=
			count - __builtin_popcountll(pooled);
		return 0;
	}
}

static int warm_pages(struct file_walk *walk, const struct page_range *part)
{
	struct warm *warm = container_of(walk, struct warm, walk);
	struct mount_plan *mount = &warm->mounts[part->target->mount];
	int err = 0;
	for (uint64_t first = part->first; !err && first < part->end; first += IOCTL_WARM_PAGES) {
		unsigned count = (unsigned)min_u64(part->end - first, IOCTL_WARM_PAGES);
		if (!mount->asked || claim_room(warm, mount, part->fd, count))
			err = warm_range(warm, mount, part->fd, first, count);
		else
			warm->refused[IOCTL_DECLINED] += count;
	}
	return err;
}

static int recount_pages(struct file_walk *walk, const struct page_range *part)
{
	struct warm *warm = container_of(walk, struct warm, walk);
	struct ioctl_map map = { .count = 1 };
	for (uint64_t first = part->first; first < part->end && map.count; first += map.count) {
		map = (struct ioctl_map){ .first = first, .count = (uint32_t)(part->end - first) };
		int err = targets_ioctl(&walk->targets, part->fd, IOCTL_MAP, &map);
		if (err)
			return err;
		for (size_t i = 0; i < COUNT_OF(map.pooled); i++)
			warm->recounted += __builtin_popcountll(map.pooled[i]);
	}
	return 0;
}

static uint64_t pooled_pages(const struct warm *warm)
{
	return warm->recount_done ? warm->recounted : warm->found + warm->loaded;
}

static int explain_shortfall(struct warm *warm)
{
	uint64_t all = warm->walk.targets.pages, missing = all - min_u64(pooled_pages(warm), all);
	const atomic_uint_least64_t *refused = warm->refused;
	const char *cause;
	if (!missing)
		return 0;
	if (refused[IOCTL_NO_LENDER])
		cause = "no lender takes it, or one does not answer.\n"
			"The mount needs peers that are up and have lend above 0: run lendfsctl doctor.";
	else if (refused[IOCTL_DECLINED] || pooled_pages(warm) < warm->found + warm->loaded)
		cause = "the pool has no room for it.\n"
			"Warm less, evict what is no longer needed, or raise lend on the peers "
			"or max in the files' class.";
	else if (refused[IOCTL_UNPOOLABLE])
		cause = "the files are kept out of it.\nSee the policy of their class.";
	else if (refused[IOCTL_ASTRAY])
		cause = "lenders failed to answer, or the files were being written.\n"
			"Run it again; lendfsctl peers shows the lenders' state.";
	else
		return 0; /* files that shrank, or that have been reported */
	return error_set(&warm->walk.why, -ENOSPC, "%s is not in the pool: %s",
			 format_pages(missing).text, cause);
}

static bool has_lost_a_lender(struct warm *warm)
{
	bool lost = false;
	for (unsigned i = 0; i < warm->walk.targets.mounts.count; i++) {
		struct mount_plan *mount = &warm->mounts[i];
		struct ioctl_pool pool = { 0 };
		if (!mount->lenders || !look_at_pool(warm, mount->asked, &pool) ||
		    pool.lenders >= mount->lenders)
			continue;
		mount->reach = reach_of(&pool);
		lost = true;
	}
	return lost;
}

static void warm_again(struct warm *warm)
{
	for (size_t i = 0; i < COUNT_OF(warm->refused); i++)
		warm->refused[i] = 0;
	for (size_t i = 0; i < COUNT_OF(warm->mounts); i++) {
		warm->mounts[i].taken = 0;
		warm->mounts[i].spent = false;
	}
	uint64_t loaded_before = warm->loaded;
	warm->recount_done = false;
	warm->found = warm->loaded = 0;
	file_walk_pass(&warm->walk, warm_pages, RANGE_PAGES);
	loaded_before = min_u64(loaded_before, warm->found);
	warm->found -= loaded_before;
	warm->loaded += loaded_before;
}

static void recount_if_in_doubt(struct warm *warm)
{
	bool in_doubt = warm->refused[IOCTL_NO_LENDER] || warm->refused[IOCTL_ASTRAY];
	for (unsigned i = 0; i < warm->walk.targets.mounts.count; i++)
		in_doubt |= warm->mounts[i].crowded;
	if (!in_doubt || !warm->loaded)
		return;
	warm->recounted = 0;
	file_walk_pass(&warm->walk, recount_pages, IOCTL_MAP_PAGES);
	warm->recount_done = !warm->walk.targets.stop;
}

/* Pages that were there already may be a full pool's oldest, and so make way for the rest. Loaded
 * anew, they displace something else. */
static void refill(struct warm *warm)
{
	uint64_t all = warm->found + warm->loaded, pooled = 0;
	if (all < warm->walk.targets.pages || pooled_pages(warm) + warm->found < all)
		return;
	for (unsigned i = 0;
	     i < REFILLS_MAX && pooled < pooled_pages(warm) && pooled_pages(warm) < all; i++) {
		pooled = pooled_pages(warm);
		warm_again(warm);
		recount_if_in_doubt(warm);
	}
}

static int work(struct file_walk *walk)
{
	struct warm *warm = container_of(walk, struct warm, walk);
	plan(warm);
	file_walk_pass(walk, warm_pages, RANGE_PAGES);
	if (has_lost_a_lender(warm)) {
		progress_note("a lender was lost meanwhile: warming its pages again");
		warm_again(warm);
	}
	recount_if_in_doubt(warm);
	refill(warm);
	return explain_shortfall(warm);
}

static void report(struct file_walk *walk)
{
	struct warm *warm = container_of(walk, struct warm, walk);
	const struct targets *targets = &walk->targets;
	uint64_t pooled = pooled_pages(warm);
	char text[256];
	snprintf(text, sizeof(text),
		 "%s of %s in %s %s is in the pool: %s loaded in %s, %s there already",
		 format_pages((double)pooled).text, format_pages((double)targets->pages).text,
		 format_count((double)targets->count).text, targets->count == 1 ? "file" : "files",
		 format_pages((double)warm->loaded).text,
		 format_duration((double)(clock_now() - walk->began) / SECOND + 0.5).text,
		 format_pages((double)warm->found).text);
	if (invocation_option(walk->invocation, "background")) {
		progress_note("%s", text);
	} else if (walk->invocation->json) {
		json_t *result = file_walk_json(walk);
		json_object_set_new(result, "pooled_pages", json_integer((json_int_t)pooled));
		json_object_set_new(result, "loaded_pages", json_integer((json_int_t)warm->loaded));
		json_object_set_new(result, "found_pages", json_integer((json_int_t)warm->found));
		json_object_set_new(result, "complete",
				    json_boolean(walk->listed && pooled >= targets->pages &&
						 !progress_failures()));
		json_print(result);
	} else if (!walk->quiet && (targets->count || !progress_failures())) {
		puts(text);
	}
}

/* Nothing that the caller handed down stays open, or whoever reads a pipe of its would wait. */
static void leave_caller(void)
{
	setsid();
	process_silence();
	closefrom(STDERR_FILENO + 1);
	progress_to_log();
}

/* Mistyped paths are found while someone is still there to be told. A list may be long, so of that
 * only the start is looked at. */
static int run_in_background(struct file_walk *walk, struct error *why)
{
	int err = file_walk_read_operands(walk, why);
	if (err)
		return err;
	struct stat found;
	for (size_t i = 0; i < min_u64(walk->operands.count, FAILURES_SHOWN); i++)
		targets_accept(&walk->targets, walk->operands.all[i], &found);
	unsigned long failures = progress_failures();
	if (failures && failures == walk->operands.count)
		return error_set(why, -ENOENT, "there is nothing to warm.");

	pid_t child = fork();
	if (child < 0)
		return error_set(why, -errno, "cannot start a process: %m.");
	if (!child) {
		leave_caller();
		err = file_walk_run(walk, why);
		if (err)
			progress_note("%.*s", (int)strcspn(why->text, "\n"), why->text);
		return err;
	}
	if (walk->invocation->json)
		json_print(json_pack("{sbsiso}", "background", true, "pid", child, "errors",
				     progress_failures_json()));
	else if (!walk->quiet)
		printf("warming in the background, as process %d\n", child);
	return failures ? error_set(why, -ENOENT, "the other paths are being warmed.") : 0;
}

static int run_warm(const struct invocation *invocation, struct error *why)
{
	struct warm warm = { .walk = { .doing = "warming",
				       .work = work,
				       .report = report,
				       .skips = is_beyond_room },
			     .asking = PTHREAD_MUTEX_INITIALIZER };
	struct file_walk *walk = &warm.walk;
	int err = file_walk_init(walk, invocation, why);
	if (!err)
		err = invocation_option(invocation, "background") ? run_in_background(walk, why)
								  : file_walk_run(walk, why);
	file_walk_free(walk);
	return err;
}

const struct cli_command command_warm = {
	.name = "warm",
	.summary = "load files or trees into the pool; - reads a list from stdin",
	.operands = "PATH...",
	.socketless = true,
	.options = { { "background", NULL, "return at once, and report to the system log" },
		     { "timeout", "SECONDS", "give up after this long" },
		     JOBS_OPTION,
		     FOLLOW_OPTION,
		     NULL_OPTION,
		     QUIET_OPTION },
	.run = run_warm,
};
