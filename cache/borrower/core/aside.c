#include "base/thread.h"
#include "cache/borrower/core/state.h"

#define REPORT_EVERY (100 * MILLISECOND)
#define REPORT_SHARED_EVERY (5 * SECOND)
#define BACKLOG_MOST (100 * MILLISECOND) /* readers wait this out when a lender freezes */
enum { BACKLOG_FACTOR = 4 };

void aside_init(struct aside *aside, unsigned processors)
{
	thread_init_lock(&aside->lock);
	step_aside_init(&aside->policy, processors);
}

static void note_streaming(struct borrower *borrower, uint64_t now)
{
	struct aside *aside = &borrower->aside;
	if (!borrower->options.volume || now < aside->report_at)
		return;
	aside->report_at =
		now + (now < aside->policy.shared_until ? REPORT_SHARED_EVERY : REPORT_EVERY);
	aside->report_due = true;
	borrower_wake(borrower, DUTY_MAINTAIN);
}

void aside_choose(struct borrower *borrower, struct fill *fill)
{
	struct aside *aside = &borrower->aside;
	if (!fill->stream || !fill->file)
		return;
	aside->fetching += fill->count;
	uint64_t now = borrower_now(borrower);
	pthread_mutex_lock(&aside->lock);
	note_streaming(borrower, now);
	fill->aside = borrower->options.fallback &&
		      step_aside_passes(&aside->policy, fill->file->by_key.key, fill->first, now);
	pthread_mutex_unlock(&aside->lock);
	if (!fill->aside)
		return;
	pthread_mutex_lock(&borrower->lock);
	fill->aside = !class_is_short(borrower, fill->file->class);
	pthread_mutex_unlock(&borrower->lock);
	borrower_tally(borrower, COUNTER_reads_aside, fill->aside ? fill->count : 0);
}

void aside_note_fetch(struct borrower *borrower, const struct fill *fill, uint64_t began)
{
	if (!fill->stream || !fill->file)
		return;
	borrower->aside.fetching -= fill->count;
	if (fill_hits(fill, fill->first, fill->count) < fill->count)
		return;
	uint64_t now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->aside.lock);
	step_aside_note_pool(&borrower->aside.policy, fill->count, now - began, now);
	pthread_mutex_unlock(&borrower->aside.lock);
}

void aside_note_store(struct borrower *borrower, const struct fill *fill, unsigned pages,
		      uint64_t took)
{
	if (!fill->stream)
		return;
	uint64_t now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->aside.lock);
	step_aside_note_store(&borrower->aside.policy, pages, took, now);
	pthread_mutex_unlock(&borrower->aside.lock);
}

uint64_t aside_backlog(const struct borrower *borrower)
{
	const struct aside *aside = &borrower->aside;
	return min_u64(BACKLOG_FACTOR * aside->fetching * SECOND / aside->policy.pool_assumed,
		       BACKLOG_MOST);
}

bool aside_at_open(struct borrower *borrower)
{
	uint64_t now = borrower_now(borrower);
	pthread_mutex_lock(&borrower->aside.lock);
	bool due = borrower->options.fallback && step_aside_is_due(&borrower->aside.policy, now);
	if (due)
		note_streaming(borrower, now);
	pthread_mutex_unlock(&borrower->aside.lock);
	return due;
}

bool aside_take_report(struct borrower *borrower)
{
	pthread_mutex_lock(&borrower->aside.lock);
	bool due = borrower->aside.report_due;
	borrower->aside.report_due = false;
	pthread_mutex_unlock(&borrower->aside.lock);
	return due;
}

void aside_note_shared(struct borrower *borrower, uint64_t ns)
{
	pthread_mutex_lock(&borrower->aside.lock);
	step_aside_note_shared(&borrower->aside.policy, borrower_now(borrower) + ns);
	pthread_mutex_unlock(&borrower->aside.lock);
}
