#include "cache/mrc/curves.h"

#include <errno.h>
#include <stdlib.h>

#include "base/thread.h"
#include "base/util.h"
#include "cache/mrc/sample.h"

enum {
	LARGE_READ_PAGES = 16,
	SAMPLED_AT_ONCE = 128,
	BATCH_SAMPLES = 1024,
	BACKLOG_SAMPLES = BATCH_SAMPLES + 4 * SAMPLED_AT_ONCE
};

struct sampled_page {
	uint64_t hash, now;
	struct page_use use;
	uint32_t reads; /* to be counted after it */
	uint8_t curve, policy;
};

struct backlog {
	unsigned count;
	struct sampled_page pages[BACKLOG_SAMPLES];
};

struct live_curve {
	_Atomic uint64_t limit;	    /* of `mrc`, to be read without the lock */
	_Atomic uint64_t uncounted; /* reads that `mrc` has yet to be told of */
	struct mrc_online *mrc;
	enum replace_policy policy;
};

struct curves {
	uint64_t (*now)(void);
	atomic_bool classed; /* until a read has a class, class 0's curve is the mount's too */
	atomic_bool profiling;

	pthread_mutex_t lock;
	struct live_curve live[CURVE_MOUNT + 1];

	pthread_mutex_t profile_lock;
	struct profile profile;

	/* A stream's bytes push the curves out of the processor's cache between one read and the
	 * next, so they are fed in batches. One backlog fills while the other is fed to them. */
	pthread_mutex_t backlog_lock; /* may be taken under `lock` */
	unsigned filling;	      /* changes under both */
	struct backlog backlogs[2];
};

struct curves *curves_create(uint64_t (*now)(void))
{
	struct curves *curves = calloc(1, sizeof(*curves));
	if (!curves)
		return NULL;
	curves->now = now;
	thread_init_lock(&curves->lock);
	thread_init_lock(&curves->profile_lock);
	thread_init_lock(&curves->backlog_lock);
	for (size_t i = 0; i < COUNT_OF(curves->live); i++)
		curves->live[i].limit = SAMPLE_ALL;
	return curves;
}

void curves_destroy(struct curves *curves)
{
	if (!curves)
		return;
	for (size_t i = 0; i < COUNT_OF(curves->live); i++)
		mrc_online_destroy(curves->live[i].mrc);
	reuse_destroy(curves->profile.reuse);
	pthread_mutex_destroy(&curves->lock);
	pthread_mutex_destroy(&curves->profile_lock);
	pthread_mutex_destroy(&curves->backlog_lock);
	free(curves);
}

/* Files start at unrelated places, so that their first pages are not sampled alike. */
static uint64_t page_of(const struct curve_usage *usage, uint64_t i)
{
	return mix64(usage->file) + usage->first + i;
}

static void clear(struct live_curve *live)
{
	mrc_online_destroy(live->mrc);
	live->mrc = NULL;
	live->limit = SAMPLE_ALL;
	live->uncounted = 0;
}

static void feed(struct live_curve *live, const struct sampled_page *page)
{
	if (live->mrc && live->policy != page->policy)
		clear(live);
	live->policy = page->policy;
	live->mrc = live->mrc ?: mrc_online_create(live->policy, page->now);
	if (!live->mrc)
		return;
	if (page->hash <= mrc_online_limit(live->mrc))
		mrc_online_use(live->mrc, page->hash, &page->use);
	if (page->reads)
		mrc_online_count(live->mrc, page->reads, page->now);
	uint64_t limit = mrc_online_limit(live->mrc);
	if (limit != live->limit)
		live->limit = limit;
}

static void feed_backlog(struct curves *curves)
{
	struct backlog *backlog = &curves->backlogs[curves->filling];
	pthread_mutex_lock(&curves->backlog_lock);
	curves->filling ^= 1;
	pthread_mutex_unlock(&curves->backlog_lock);
	for (unsigned i = 0; i < backlog->count; i++)
		feed(&curves->live[backlog->pages[i].curve], &backlog->pages[i]);
	backlog->count = 0;
}

/* Whoever completes a batch feeds it, and others wait for that only if the backlog is full. A small
 * read begins none: a batch takes as long as many such reads, and would show in their latency. */
static void add_to_backlog(struct curves *curves, struct sampled_page page, const uint64_t *hashes,
			   unsigned count, bool small)
{
	for (bool added = false; !added;) {
		pthread_mutex_lock(&curves->backlog_lock);
		struct backlog *backlog = &curves->backlogs[curves->filling];
		unsigned before = backlog->count;
		added = before + count <= BACKLOG_SAMPLES;
		for (unsigned i = 0; added && i < count; i++) {
			page.hash = hashes[i];
			if (i + 1 == count)
				page.reads = (uint32_t)atomic_exchange(
					&curves->live[page.curve].uncounted, 0);
			backlog->pages[backlog->count++] = page;
		}
		pthread_mutex_unlock(&curves->backlog_lock);
		bool completes = before < BATCH_SAMPLES && before + count >= BATCH_SAMPLES;
		if (added && !completes && (before || !small))
			return;
		pthread_mutex_lock(&curves->lock);
		feed_backlog(curves);
		pthread_mutex_unlock(&curves->lock);
	}
}

static void note(struct curves *curves, unsigned class, const struct curve_usage *usage,
		 enum replace_policy policy)
{
	struct live_curve *live = &curves->live[class];
	if (!usage->use.write)
		atomic_fetch_add_explicit(&live->uncounted, usage->count, memory_order_relaxed);
	uint64_t limit = atomic_load_explicit(&live->limit, memory_order_relaxed);
	for (uint64_t page = page_of(usage, 0), left = usage->count; left;) {
		uint64_t hashes[SAMPLED_AT_ONCE];
		unsigned count = 0;
		for (; left && count < SAMPLED_AT_ONCE; left--) {
			hashes[count] = sample_hash(page++);
			count += hashes[count] <= limit;
		}
		if (!count)
			return;
		const struct sampled_page alike = { .now = curves->now(),
						    .use = usage->use,
						    .curve = (uint8_t) class,
						    .policy = (uint8_t)policy };
		add_to_backlog(curves, alike, hashes, count, usage->count < LARGE_READ_PAGES);
	}
}

static void set_state(struct curves *curves, enum profile_state state)
{
	curves->profile.state = state;
	curves->profiling = state == PROFILE_RUNNING;
}

static void note_in_profile(struct curves *curves, const struct curve_usage *usage)
{
	struct profile *profile = &curves->profile;
	pthread_mutex_lock(&curves->profile_lock);
	bool wanted = profile->class == CURVE_MOUNT || profile->class == usage->class;
	for (uint64_t i = 0; wanted && i < usage->count && profile->state == PROFILE_RUNNING; i++)
		if (reuse_read(profile->reuse, page_of(usage, i)))
			set_state(curves, PROFILE_FULL);
	pthread_mutex_unlock(&curves->profile_lock);
}

void curves_note(struct curves *curves, const struct curve_usage *usage)
{
	if (usage->class && !curves->classed)
		curves->classed = true;
	note(curves, usage->class, usage, usage->policy);
	if (curves->classed)
		note(curves, CURVE_MOUNT, usage, REPLACE_AUTO);
	if (curves->profiling && !usage->use.write)
		note_in_profile(curves, usage);
}

static struct live_curve *live_of(struct curves *curves, unsigned class)
{
	return &curves->live[class == CURVE_MOUNT && !curves->classed ? 0 : class];
}

void curves_get(struct curves *curves, unsigned class, uint64_t now, struct curve *out)
{
	*out = (struct curve){ 0 };
	pthread_mutex_lock(&curves->lock);
	feed_backlog(curves);
	struct live_curve *live = live_of(curves, class);
	if (live->mrc) {
		mrc_online_count(live->mrc, atomic_exchange(&live->uncounted, 0), now);
		mrc_online_curve(live->mrc, now, out);
	}
	pthread_mutex_unlock(&curves->lock);
}

void curves_reset(struct curves *curves, unsigned class)
{
	pthread_mutex_lock(&curves->lock);
	feed_backlog(curves);
	clear(live_of(curves, class));
	pthread_mutex_unlock(&curves->lock);
}

/* ---- The exact profile ---- */

static int renew_profile(struct curves *curves, bool running)
{
	reuse_destroy(curves->profile.reuse);
	curves->profile.reuse = running ? reuse_create_exact(PROFILE_PAGES_MAX) : NULL;
	set_state(curves, curves->profile.reuse ? PROFILE_RUNNING : PROFILE_NONE);
	return running && !curves->profile.reuse ? -ENOMEM : 0;
}

int curves_start_profile(struct curves *curves, unsigned class)
{
	struct profile *profile = &curves->profile;
	int err = 0;
	pthread_mutex_lock(&curves->profile_lock);
	if (profile->reuse && profile->state != PROFILE_FULL && profile->class == class)
		set_state(curves, PROFILE_RUNNING);
	else
		err = renew_profile(curves, true);
	profile->class = class;
	pthread_mutex_unlock(&curves->profile_lock);
	return err;
}

void curves_stop_profile(struct curves *curves)
{
	pthread_mutex_lock(&curves->profile_lock);
	if (curves->profile.state == PROFILE_RUNNING)
		set_state(curves, PROFILE_STOPPED);
	pthread_mutex_unlock(&curves->profile_lock);
}

int curves_reset_profile(struct curves *curves)
{
	pthread_mutex_lock(&curves->profile_lock);
	int err = renew_profile(curves, curves->profile.state == PROFILE_RUNNING);
	pthread_mutex_unlock(&curves->profile_lock);
	return err;
}

const struct profile *curves_hold_profile(struct curves *curves)
{
	pthread_mutex_lock(&curves->profile_lock);
	return &curves->profile;
}

void curves_release_profile(struct curves *curves)
{
	pthread_mutex_unlock(&curves->profile_lock);
}
