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

#define LENDER_PATIENCE (6 * SECOND) /* a daemon greets a peer that is down every 5 s at least */
#define SETTLING_PATIENCE (6 * SECOND)
/* An ioctl never waits for the pool, and the daemon has no way to say when that has changed. */
#define LOOK_AGAIN_AFTER (20 * MILLISECOND)
enum { STRETCH_PAGES = 4 * IOCTL_WARM_PAGES, TRIES_MAX = 6, REFILLS_MAX = 4 };

/* One mount's part of the work. */
struct share {
	uint64_t wanted;	    /* pages */
	const struct target *asked; /* the file through which its pool is asked */
	unsigned lenders;
	bool crowded; /* pages may be displaced, and so they are counted again at the end */
	atomic_uint_least64_t reach, taken;
	atomic_uint_least64_t lender_seen_at;
	atomic_bool lenderless;
	atomic_bool spent; /* its room is; the last stretch that was begun before that follows */
	size_t last_index;
	uint64_t last_page;
};

struct warm {
	struct errand errand;
	struct share shares[MOUNTS_MAX];
	pthread_mutex_t asking; /* for more room */
	atomic_uint_least64_t found, loaded, recounted;
	atomic_bool recount_done;
	atomic_uint_least64_t hindered[IOCTL_UNPOOLABLE + 1];
};

/* A pool with links yet to be opened is larger than it is known to be. */
static uint64_t reach_of(const struct ioctl_pool *pool)
{
	return pool->unasked ? UINT64_MAX : pool->reach;
}

/* A daemon that has just started is given time to meet its peers. */
static int ask_pool(struct errand *errand, int fd, uint64_t wanted, struct ioctl_pool *pool)
{
	for (;;) {
		int err = targets_ioctl(&errand->targets, fd, IOCTL_POOL, pool);
		uint64_t patience = pool->lenders ? SECOND : LENDER_PATIENCE;
		if (err || reach_of(pool) >= wanted || !pool->down ||
		    clock_now() > errand->pass_began + patience)
			return err;
		clock_sleep(LOOK_AGAIN_AFTER);
	}
}

static bool look_at_pool(struct warm *warm, const struct target *target, struct ioctl_pool *pool)
{
	int fd = target_open(&warm->errand.targets, target, NULL);
	if (fd < 0)
		return false;
	int err = ask_pool(&warm->errand, fd, warm->shares[target->mount].wanted, pool);
	close(fd);
	return !err;
}

static void plan_share(struct warm *warm, const struct target *target)
{
	struct share *share = &warm->shares[target->mount];
	struct ioctl_pool pool = { 0 };
	if (!look_at_pool(warm, target, &pool))
		return;
	share->asked = target;
	share->lenders = pool.lenders;
	share->reach = reach_of(&pool);
	share->crowded = pool.room < share->wanted || pool.capped;
	share->lender_seen_at = clock_now();
	share->lenderless = !pool.lenders && !pool.unasked;
	if (pool.slow)
		remark("the lenders are slower than the backing store, so reads will pass them by "
		       "for now, unless fallback = off");
	if (share->lenderless || share->wanted <= share->reach)
		return;
	warm->errand.pages_skipped += share->wanted - share->reach;
	remark("%s will not fit in the pool of %s, which can take %s: warming that much",
	       format_pages(share->wanted).text,
	       warm->errand.targets.mounts.all[target->mount].point,
	       format_pages(share->reach).text);
}

static void plan(struct warm *warm)
{
	const struct targets *targets = &warm->errand.targets;
	warm->errand.pass_began = clock_now();
	for (size_t i = 0; i < targets->count; i++)
		warm->shares[targets->all[i]->mount].wanted += pages_in(targets->all[i]->bytes);
	for (size_t i = 0; i < targets->count && !targets->stop; i++)
		if (targets->all[i]->bytes && !warm->shares[targets->all[i]->mount].asked)
			plan_share(warm, targets->all[i]);
}

/* Going past what the pool can hold would only displace the pages that were warmed first. Lenders
 * give more once they are asked for it, so the limit is looked at again when it is met. */
static bool claim_room(struct warm *warm, struct share *share, int fd, uint64_t pages)
{
	uint64_t taken = atomic_fetch_add(&share->taken, pages) + pages;
	if (taken <= share->reach || share->lenderless)
		return true;
	struct ioctl_pool pool;
	pthread_mutex_lock(&warm->asking);
	if (taken > share->reach && !share->spent &&
	    !targets_ioctl(&warm->errand.targets, fd, IOCTL_POOL, &pool))
		share->reach = max_u64(share->reach, reach_of(&pool));
	bool fits = taken <= share->reach;
	if (!fits)
		share->spent = true;
	pthread_mutex_unlock(&warm->asking);
	return fits;
}

/* What will not fit may be most of the data, so it is neither opened nor counted. */
static bool is_beyond_room(struct errand *errand, size_t index, uint64_t page)
{
	struct warm *warm = container_of(errand, struct warm, errand);
	struct share *share = &warm->shares[errand->targets.all[index]->mount];
	if (!share->spent) {
		share->last_index = index;
		share->last_page = page;
	}
	return index > share->last_index || (index == share->last_index && page > share->last_page);
}

static bool is_worth_another_try(struct share *share, enum ioctl_hindrance hindrance,
				 unsigned *tries, uint64_t since)
{
	uint64_t now = clock_now();
	if (hindrance == IOCTL_NO_LENDER) {
		if (now > share->lender_seen_at + LENDER_PATIENCE)
			share->lenderless = true;
		return !share->lenderless;
	}
	if (hindrance == IOCTL_NOT_YET)
		return now < since + SETTLING_PATIENCE;
	share->lender_seen_at = now;
	return hindrance == IOCTL_ASTRAY && ++*tries < TRIES_MAX;
}

static int warm_range(struct warm *warm, struct share *share, int fd, uint64_t first,
		      unsigned count)
{
	uint64_t since = clock_now(), pooled = 0;
	for (unsigned tries = 0;; clock_sleep(LOOK_AGAIN_AFTER << tries)) {
		struct ioctl_range range = { .first = first, .count = count };
		int err = targets_ioctl(&warm->errand.targets, fd, IOCTL_WARM, &range);
		if (err)
			return err;
		warm->found += __builtin_popcountll(range.found & ~pooled);
		warm->loaded += __builtin_popcountll(range.loaded & ~pooled);
		pooled |= range.found | range.loaded;
		if (is_worth_another_try(share, range.hindrance, &tries, since))
			continue;
		if (range.hindrance == IOCTL_NOT_YET)
			return -ETXTBSY;
		warm->hindered[min_u64(range.hindrance, IOCTL_UNPOOLABLE)] +=
			count - __builtin_popcountll(pooled);
		return 0;
	}
}

static int warm_stretch(struct errand *errand, const struct stretch *stretch)
{
	struct warm *warm = container_of(errand, struct warm, errand);
	struct share *share = &warm->shares[stretch->target->mount];
	int err = 0;
	for (uint64_t first = stretch->first; !err && first < stretch->end;
	     first += IOCTL_WARM_PAGES) {
		unsigned count = (unsigned)min_u64(stretch->end - first, IOCTL_WARM_PAGES);
		if (!share->asked || claim_room(warm, share, stretch->fd, count))
			err = warm_range(warm, share, stretch->fd, first, count);
		else
			warm->hindered[IOCTL_DECLINED] += count;
	}
	return err;
}

static int recount_stretch(struct errand *errand, const struct stretch *stretch)
{
	struct warm *warm = container_of(errand, struct warm, errand);
	struct ioctl_map map = { .count = 1 };
	for (uint64_t first = stretch->first; first < stretch->end && map.count;
	     first += map.count) {
		map = (struct ioctl_map){ .first = first,
					  .count = (uint32_t)(stretch->end - first) };
		int err = targets_ioctl(&errand->targets, stretch->fd, IOCTL_MAP, &map);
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
	uint64_t all = warm->errand.targets.pages, missing = all - min_u64(pooled_pages(warm), all);
	const atomic_uint_least64_t *hindered = warm->hindered;
	const char *cause;
	if (!missing)
		return 0;
	if (hindered[IOCTL_NO_LENDER])
		cause = "no lender takes it, or one does not answer.\n"
			"The mount needs peers that are up and have lend above 0: run lendfsctl doctor.";
	else if (hindered[IOCTL_DECLINED] || pooled_pages(warm) < warm->found + warm->loaded)
		cause = "the pool has no room for it.\n"
			"Warm less, evict what is no longer needed, or raise lend on the peers "
			"or max in the files' class.";
	else if (hindered[IOCTL_UNPOOLABLE])
		cause = "the files are kept out of it.\nSee the policy of their class.";
	else if (hindered[IOCTL_ASTRAY])
		cause = "lenders failed to answer, or the files were being written.\n"
			"Run it again; lendfsctl peers shows the lenders' state.";
	else
		return 0; /* files that shrank, or that have been reported */
	return error_set(&warm->errand.why, -ENOSPC, "%s is not in the pool: %s",
			 format_pages(missing).text, cause);
}

static bool has_lost_a_lender(struct warm *warm)
{
	bool lost = false;
	for (unsigned i = 0; i < warm->errand.targets.mounts.count; i++) {
		struct share *share = &warm->shares[i];
		struct ioctl_pool pool = { 0 };
		if (!share->lenders || !look_at_pool(warm, share->asked, &pool) ||
		    pool.lenders >= share->lenders)
			continue;
		share->reach = reach_of(&pool);
		lost = true;
	}
	return lost;
}

static void warm_again(struct warm *warm)
{
	for (size_t i = 0; i < COUNT_OF(warm->hindered); i++)
		warm->hindered[i] = 0;
	for (size_t i = 0; i < COUNT_OF(warm->shares); i++) {
		warm->shares[i].taken = 0;
		warm->shares[i].spent = false;
	}
	uint64_t loaded_before = warm->loaded;
	warm->recount_done = false;
	warm->found = warm->loaded = 0;
	errand_pass(&warm->errand, warm_stretch, STRETCH_PAGES);
	loaded_before = min_u64(loaded_before, warm->found);
	warm->found -= loaded_before;
	warm->loaded += loaded_before;
}

static void recount_if_in_doubt(struct warm *warm)
{
	bool in_doubt = warm->hindered[IOCTL_NO_LENDER] || warm->hindered[IOCTL_ASTRAY];
	for (unsigned i = 0; i < warm->errand.targets.mounts.count; i++)
		in_doubt |= warm->shares[i].crowded;
	if (!in_doubt || !warm->loaded)
		return;
	warm->recounted = 0;
	errand_pass(&warm->errand, recount_stretch, IOCTL_MAP_PAGES);
	warm->recount_done = !warm->errand.targets.stop;
}

/* Pages that were there already may be a full pool's oldest, and so make way for the rest. Loaded
 * anew, they displace something else. */
static void refill(struct warm *warm)
{
	uint64_t all = warm->found + warm->loaded, pooled = 0;
	if (all < warm->errand.targets.pages || pooled_pages(warm) + warm->found < all)
		return;
	for (unsigned i = 0;
	     i < REFILLS_MAX && pooled < pooled_pages(warm) && pooled_pages(warm) < all; i++) {
		pooled = pooled_pages(warm);
		warm_again(warm);
		recount_if_in_doubt(warm);
	}
}

static int work(struct errand *errand)
{
	struct warm *warm = container_of(errand, struct warm, errand);
	plan(warm);
	errand_pass(errand, warm_stretch, STRETCH_PAGES);
	if (has_lost_a_lender(warm)) {
		remark("a lender was lost meanwhile: warming its pages again");
		warm_again(warm);
	}
	recount_if_in_doubt(warm);
	refill(warm);
	return explain_shortfall(warm);
}

static void report(struct errand *errand)
{
	struct warm *warm = container_of(errand, struct warm, errand);
	const struct targets *targets = &errand->targets;
	uint64_t pooled = pooled_pages(warm);
	char text[256];
	snprintf(text, sizeof(text),
		 "%s of %s in %s %s is in the pool: %s loaded in %s, %s there already",
		 format_pages(pooled).text, format_pages(targets->pages).text,
		 format_count((double)targets->count).text, targets->count == 1 ? "file" : "files",
		 format_pages(warm->loaded).text,
		 format_duration((double)(clock_now() - errand->began) / SECOND + 0.5).text,
		 format_pages(warm->found).text);
	if (invocation_option(errand->invocation, "background")) {
		remark("%s", text);
	} else if (errand->invocation->json) {
		json_t *result = errand_json(errand);
		json_object_set_new(result, "pooled_pages", json_integer((json_int_t)pooled));
		json_object_set_new(result, "loaded_pages", json_integer((json_int_t)warm->loaded));
		json_object_set_new(result, "found_pages", json_integer((json_int_t)warm->found));
		json_object_set_new(result, "complete",
				    json_boolean(errand->listed && pooled >= targets->pages &&
						 !remarked_failures()));
		json_print(result);
	} else if (!errand->quiet && (targets->count || !remarked_failures())) {
		puts(text);
	}
}

/* Nothing that the caller handed down stays open, or whoever reads a pipe of its would wait. */
static void leave_caller(void)
{
	setsid();
	process_silence();
	closefrom(STDERR_FILENO + 1);
	remarks_go_to_log();
}

/* Mistyped paths are found while someone is still there to be told. A list may be long, so of that
 * only the start is looked at. */
static int run_in_background(struct errand *errand, struct error *why)
{
	int err = errand_read_operands(errand, why);
	if (err)
		return err;
	struct stat found;
	for (size_t i = 0; i < min_u64(errand->operands.count, REMARKED_MAX); i++)
		targets_accept(&errand->targets, errand->operands.all[i], &found);
	unsigned long failures = remarked_failures();
	if (failures && failures == errand->operands.count)
		return error_set(why, -ENOENT, "there is nothing to warm.");

	pid_t child = fork();
	if (child < 0)
		return error_set(why, -errno, "cannot start a process: %m.");
	if (!child) {
		leave_caller();
		err = errand_run(errand, why);
		if (err)
			remark("%.*s", (int)strcspn(why->text, "\n"), why->text);
		return err;
	}
	if (errand->invocation->json)
		json_print(json_pack("{sbsiso}", "background", true, "pid", child, "errors",
				     remarked_failures_json()));
	else if (!errand->quiet)
		printf("warming in the background, as process %d\n", child);
	return failures ? error_set(why, -ENOENT, "the other paths are being warmed.") : 0;
}

static int run_warm(const struct invocation *invocation, struct error *why)
{
	struct warm warm = { .errand = { .doing = "warming",
					 .work = work,
					 .report = report,
					 .skips = is_beyond_room },
			     .asking = PTHREAD_MUTEX_INITIALIZER };
	struct errand *errand = &warm.errand;
	int err = errand_init(errand, invocation, why);
	if (!err)
		err = invocation_option(invocation, "background") ? run_in_background(errand, why)
								  : errand_run(errand, why);
	errand_free(errand);
	return err;
}

const struct command command_warm = {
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
