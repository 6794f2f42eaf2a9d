/* A borrower's life, and the steps of its background work. */
#include <errno.h>
#include <stdlib.h>

#include "cache/borrower/private/private.h"
#include "cache/borrower/quota.h"
#include "cache/borrower/volume/volume.h"

#define GOODBYE_TIMEOUT (100 * MILLISECOND)

static void free_borrower(struct borrower *borrower)
{
	struct private_pool *pool = borrower->private;
	queue_clear(&pool->sweep.drops);
	queue_clear(&pool->moved.misfiled);
	queue_clear(&pool->moved.packed);
	seal_destroy(pool->seal);
	puts_destroy(&pool->puts);
	free(pool);
	volume_destroy(borrower->volume);
	queue_clear(&borrower->classes.moved_files);
	peers_destroy(borrower);
	jobs_destroy(&borrower->jobs);
	shards_destroy(&borrower->shards);
	curves_destroy(borrower->curves);
	pthread_mutex_destroy(&borrower->lock);
	free(borrower);
}

int borrower_create(const struct borrower_options *options, struct borrower **out,
		    struct error *why)
{
	assert(options->peer_count <= RPC_PEERS_MAX);
	struct borrower *borrower = calloc(1, sizeof(*borrower));
	struct private_pool *pool = borrower ? calloc(1, sizeof(*pool)) : NULL;
	if (!pool) {
		free(borrower);
		return error_set(why, -ENOMEM, "out of memory while starting the borrower");
	}
	borrower->options = *options;
	borrower->options.now = options->now ?: clock_now;
	borrower->options.sleep = options->sleep ?: thread_sleep;
	borrower->options.processors = options->processors ?: thread_processors();
	borrower->random = options->seed ?: clock_now();
	borrower->private = pool;
	thread_init_lock(&borrower->lock);
	borrower->started_at = borrower_now(borrower);
	aside_init(&borrower->aside, borrower->options.processors);
	classes_init(&borrower->classes);
	queue_init(&pool->sweep.drops, sizeof(uint64_t));
	queue_init(&pool->moved.misfiled, sizeof(struct page_ref));
	queue_init(&pool->moved.packed, sizeof(struct page_ref));

	pool->seal = seal_create(options->encrypt, options->seed);
	borrower->curves = curves_create(borrower->options.now);
	if (!pool->seal || !borrower->curves || puts_init(borrower) ||
	    shards_init(&borrower->shards, borrower->options.processors, options->memory_bytes) ||
	    peers_init(borrower)) {
		free_borrower(borrower);
		return error_set(
			why, -ENOMEM,
			"out of memory, or of random numbers, while starting the borrower");
	}
	if (options->rpc.ops)
		options->rpc.ops->watch(options->rpc.self, &borrower->wakeups[DUTY_MAINTAIN]);
	*out = borrower;
	return 0;
}

void borrower_destroy(struct borrower *borrower)
{
	if (!borrower)
		return;
	const struct rpc *rpc = &borrower->options.rpc;
	if (rpc->ops)
		rpc->ops->watch(rpc->self, NULL);

	/* Our keys die with us, so the pages are of no use to anyone. */
	uint64_t deadline = borrower_now(borrower) + GOODBYE_TIMEOUT;
	for_each_peer (peer, borrower) {
		struct rpc_call call = { .peer = peer->id,
					 .lane = RPC_LANE_BACKGROUND,
					 .type = MESSAGE_GOODBYE };
		if (peer->tenancy && peer_answers(peer))
			peer_call_by(borrower, &call, deadline);
	}
	free_borrower(borrower);
}

void borrower_set_peers(struct borrower *borrower, const char *const *names, unsigned ids)
{
	pthread_mutex_lock(&borrower->lock);
	peers_set(borrower, names, ids);
	homes_follow(borrower);
	pthread_mutex_unlock(&borrower->lock);
	for (unsigned duty = 0; duty < DUTY_COUNT; duty++)
		borrower_wake(borrower, duty);
}

struct event *borrower_wakeup(struct borrower *borrower, enum borrower_duty duty)
{
	return &borrower->wakeups[duty];
}

unsigned borrower_senders(const struct borrower *borrower)
{
	return (unsigned)clamp_u64(borrower->options.processors / 4, BORROWER_SENDERS_LEAST,
				   BORROWER_SENDERS_MOST);
}

uint64_t borrower_send(struct borrower *borrower, unsigned sender)
{
	return exchange_send(borrower, sender, quota_tell);
}

uint64_t borrower_maintain(struct borrower *borrower)
{
	uint64_t now = borrower_now(borrower);
	peers_probe(borrower, now);
	homes_maintain(borrower, now);
	uint64_t due = min_u64(now + SECOND, move_leaving_pages(borrower, now));
	due = min_u64(due, move_refiled_pages(borrower, now));
	if (sweep_discarded_files(borrower))
		due = min_u64(due, now + RETRY_AFTER);
	due = min_u64(due, claims_tidy(borrower, now));

	pthread_mutex_lock(&borrower->lock);
	due = min_u64(due, peers_maintain(borrower, now));
	due = min_u64(due, sweep_tidy(borrower, now));
	classes_report_minimums(borrower, now);
	pthread_mutex_unlock(&borrower->lock);
	return due;
}

unsigned borrower_actions(struct borrower *borrower, struct action *actions, unsigned most,
			  uint64_t *due)
{
	uint64_t now = borrower_now(borrower);
	struct action_list list = { actions, .most = most, .now = now, .due = now + SECOND };
	struct job_set *jobs = &borrower->jobs;
	pthread_mutex_lock(&borrower->lock);
	sweep_list_drops(borrower, &list);
	jobs->next++;
	for (unsigned i = 0; i < jobs->count; i++) {
		struct job_state *job = jobs->at[(jobs->next + i) % jobs->count];
		if (job->copied_at)
			list.due = min_u64(list.due, volume_list_drops(borrower, job, &list));
		sweep_job(borrower, job, &list);
	}
	pthread_mutex_unlock(&borrower->lock);
	*due = list.due;
	return list.count;
}
