#include "node/lend/loan.h"

#include <errno.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysinfo.h>

#include "node/cluster/address_probe.h"
#include "node/cluster/cluster_stats.h"

struct loan {
	struct loan_options options;
	struct lender *lender;
	struct pressure *pressure;
	struct cluster *cluster;
	struct answerer answerer;
	struct drain drain;
	unsigned drains_asked;
	struct error trouble;

	pthread_t tender;
	bool tending;
	atomic_bool stopping;
};

static enum arena_memory memory_for(const struct loan_options *options)
{
	struct sysinfo machine;
	if (options->pinned)
		return ARENA_PINNED;
	/* Before Linux 5.18, the OOM killer might not wait for a victim's locked memory. */
	bool may_lock = !madvise(NULL, 0, MADV_DONTNEED_LOCKED);
	return may_lock && !sysinfo(&machine) && machine.totalswap ? ARENA_UNPAGED : ARENA_FIRM;
}

int loan_create(const struct loan_options *options, struct net *net, struct counters *counters,
		struct loan **out, struct error *why)
{
	struct loan *loan = calloc(1, sizeof(*loan));
	if (!loan)
		return error_set(why, -ENOMEM, "out of memory while starting the lender.");
	loan->options = *options;
	/* Or calloc would clear a large table at once, with the lender's lock held. */
	mallopt(M_MMAP_THRESHOLD, MIB);
	mallopt(M_TRIM_THRESHOLD, 2 * MIB);
	answerer_init(&loan->answerer, &(struct self){ 0 });
	const struct lender_options lender = { .limit_bytes = options->most_bytes,
					       .memory = memory_for(options),
					       .counters = counters };
	int err = lender_create(&lender, &loan->lender, why)
			  ?: cluster_create(options->name, &loan->options.neighbours,
					    &loan->cluster, why);
	if (err) {
		loan_destroy(loan);
		return err;
	}
	loan->drain.lender = loan->lender;
	loan->drain.net = net;
	*out = loan;
	return 0;
}

static void *tend(void *argument)
{
	struct loan *loan = argument;
	while (!loan->stopping)
		event_wait(lender_wakeup(loan->lender), lender_maintain(loan->lender));
	return NULL;
}

int loan_start(struct loan *loan, struct error *why)
{
	int err = pressure_start(loan->lender, &loan->pressure, why);
	if (err)
		return err;
	err = thread_start(&loan->tender, "lender-tend", tend, loan);
	loan->tending = !err;
	return err ? error_set(why, err,
			       "cannot start a thread: %s.\nCheck the limit on processes.",
			       strerror(-err))
		   : 0;
}

struct rpc_service loan_service(struct loan *loan)
{
	return cluster_service(loan->cluster,
			       answerer_service(&loan->answerer, lender_service(loan->lender)));
}

void loan_follow(struct loan *loan, const struct loan_terms *terms)
{
	answerer_set_self(&loan->answerer, &terms->self);
	lender_set_limit(loan->lender, min_u64(terms->limit_bytes, loan->options.most_bytes));
	if (terms->draining && loan->drains_asked == terms->drains_asked)
		return;
	loan->trouble.text[0] = '\0';
	loan->drains_asked = terms->drains_asked;
	if (terms->draining)
		drain_begin(&loan->drain, &loan->trouble);
	else
		drain_end(&loan->drain);
}

void loan_report(struct loan *loan, struct loan_report *out)
{
	out->state = LOAN_RUNNING;
	out->trouble = loan->trouble;
	out->lender = lender_report(loan->lender);
	out->pressure = pressure_report(loan->pressure);
	out->drain = drain_report(&loan->drain);
	out->borrower_count = lender_borrowers(loan->lender, out->borrowers, RPC_PEERS_MAX);
}

void loan_stop(struct loan *loan)
{
	if (loan)
		drain_stop(&loan->drain);
}

void loan_destroy(struct loan *loan)
{
	if (!loan)
		return;
	loan_stop(loan);
	cluster_destroy(loan->cluster);
	pressure_stop(loan->pressure);
	if (loan->tending) {
		loan->stopping = true;
		event_signal(lender_wakeup(loan->lender));
		pthread_join(loan->tender, NULL);
	}
	lender_destroy(loan->lender);
	free(loan);
}
