#include "cache/borrower/volume/volume.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"

#define GOODBYE_PATIENCE (100 * MILLISECOND)

static void init_puts(struct borrower *borrower)
{
	list_init(&borrower->spare_puts);
	list_init(&borrower->unrouted);
	for (unsigned i = 0; i < PUT_BUFFERS; i++) {
		borrower->puts[i].page = borrower->put_pages[i];
		list_append(&borrower->spare_puts, &borrower->puts[i].link);
	}
	borrower->spare_count = PUT_BUFFERS;
	pthread_cond_init(&borrower->warm_put_ended, NULL);
}

static void free_borrower(struct borrower *borrower)
{
	classes_destroy(borrower);
	places_destroy(borrower);
	for (unsigned i = 0; i < borrower->job_count; i++) {
		capture_destroy(&borrower->jobs[i]->capture);
		copies_destroy(&borrower->jobs[i]->copies);
		free(borrower->jobs[i]);
	}
	queue_clear(&borrower->drops);
	queue_clear(&borrower->discards);
	catalog_destroy(&borrower->catalog);
	volume_destroy(borrower->volume);
	seal_destroy(borrower->seal);
	curves_destroy(borrower->curves);
	pthread_mutex_destroy(&borrower->lock);
	free(borrower);
}

int borrower_create(const struct borrower_options *options, struct borrower **out,
		    struct error *why)
{
	assert(options->peer_count <= RPC_PEERS_MAX);
	struct borrower *borrower = calloc(1, sizeof(*borrower));
	if (!borrower)
		return error_set(why, -ENOMEM, "out of memory while starting the borrower");
	borrower->options = *options;
	if (!options->now)
		borrower->options.now = clock_now;
	borrower->random = options->seed ?: clock_now();
	borrower->backing_speed.fallback = options->fallback;
	thread_init_lock(&borrower->lock);
	queue_init(&borrower->drops, sizeof(uint64_t));
	queue_init(&borrower->discards, sizeof(uint64_t));
	init_puts(borrower);
	classes_init(&borrower->classes);

	borrower->seal = seal_create(options->encrypt, options->seed);
	borrower->curves = curves_create(borrower->options.now);
	if (!borrower->seal || !borrower->curves ||
	    catalog_init(&borrower->catalog, options->memory_bytes) || places_init(borrower)) {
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

/* Our keys die with us, so the pages are of no use to anyone. */
static void say_goodbye(struct borrower *borrower)
{
	uint64_t deadline = borrower->options.now() + GOODBYE_PATIENCE;
	for (unsigned i = 0; i < borrower->lender_count; i++) {
		const struct peer *peer = &borrower->peers[i];
		struct rpc_call call = { .peer = i,
					 .lane = RPC_LANE_BACKGROUND,
					 .type = MESSAGE_GOODBYE };
		if (peer->holder && peer_answers(peer) && !peer_start(borrower, &call, deadline))
			peer_finish(borrower, &call, deadline);
	}
}

void borrower_destroy(struct borrower *borrower)
{
	if (!borrower)
		return;
	const struct borrower_options *options = &borrower->options;
	if (options->rpc.ops)
		options->rpc.ops->watch(options->rpc.self, NULL);
	say_goodbye(borrower);
	free_borrower(borrower);
}

struct event *borrower_wakeup(struct borrower *borrower, enum borrower_duty duty)
{
	return &borrower->wakeups[duty];
}

static const char *state_of(const struct peer *peer)
{
	switch (peer->link.state) {
	case LINK_UP:
		/* It is of no use until its lender has said how much room it has. */
		if (peer->health.slow)
			return "slow";
		return peer->tenancy ? "up" : "down";
	case LINK_IDLE:
		return "idle";
	case LINK_REFUSED:
		return "refused";
	default:
		return "down";
	}
}

struct peer_report borrower_peer_report(struct borrower *borrower, unsigned peer)
{
	pthread_mutex_lock(&borrower->lock);
	const struct peer *at = &borrower->peers[peer];
	struct peer_report report = {
		.state = state_of(at),
		.transport = at->link.transport,
		.latency_ns = at->health.speed.small.mean,
		.pages = borrower->holders[at->holder].pages + peer_volume_pages(at),
		.hits = at->hits,
		.room_bytes = at->link.state == LINK_UP ? at->room * PAGE_BYTES : 0,
	};
	pthread_mutex_unlock(&borrower->lock);
	return report;
}

struct borrower_report borrower_report(struct borrower *borrower)
{
	pthread_mutex_lock(&borrower->lock);
	struct borrower_report report = {
		.tracked_pages = borrower->catalog.entries,
		.files = borrower->catalog.files_by_key.count,
		.catalog_bytes = borrower->catalog.bytes,
		.backing_latency_ns = backing_speed_latency(&borrower->backing_speed),
		.jobs = borrower->job_count,
		.volume_pages = volume_pooled_pages(borrower),
	};
	report.pooled_pages = report.volume_pages;
	for (unsigned i = 0; i < borrower->lender_count; i++)
		report.pooled_pages += borrower->holders[borrower->peers[i].holder].pages;
	for (unsigned i = 0; i < borrower->job_count; i++) {
		const struct capture *capture = &borrower->jobs[i]->capture;
		report.jobs_under_pressure += capture->pressed;
		report.copied_pages += borrower->jobs[i]->copies.pages;
		report.catalog_bytes += capture->order.length * sizeof(uint64_t);
	}
	pthread_mutex_unlock(&borrower->lock);
	return report;
}
