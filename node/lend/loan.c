#include "node/lend/loan.h"

#include <errno.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/sysinfo.h>
#include <unistd.h>

#include "node/cluster/address_probe.h"
#include "node/cluster/cluster_stats.h"

struct loan {
	struct loan_options options;
	struct lender *lender;
	struct pressure *pressure;
	struct worker maintenance;
	struct rpc_service service; /* the lender's */
	struct drain drain;
	unsigned drains_asked;
	struct error trouble;

	pthread_mutex_t lock; /* for these two, which the network's threads use */
	struct local_node local;
	struct cluster_stats stats;
};

/* Where there is swap, memory is locked, or it would be paged out. */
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
	pthread_mutex_init(&loan->lock, NULL);
	loan->stats.name = loan->options.name;
	loan->stats.daemons = &loan->options.daemons;
	const struct lender_options lender = { .limit_bytes = options->most_bytes,
					       .memory = memory_for(options),
					       .counters = counters };
	int err = lender_create(&lender, &loan->lender, why);
	if (err) {
		loan_destroy(loan);
		return err;
	}
	loan->service = lender_service(loan->lender);
	loan->drain.lender = loan->lender;
	loan->drain.net = net;
	*out = loan;
	return 0;
}

static uint64_t maintain(void *lender)
{
	return lender_maintain(lender);
}

int loan_start(struct loan *loan, struct error *why)
{
	const struct worker_loop loop = { "lender-maintain", maintain, loan->lender,
					  .wakeup = lender_wakeup(loan->lender) };
	return pressure_start(loan->lender, &loan->pressure, why)
		       ?: worker_start(&loan->maintenance, loop, why);
}

/* Two messages are for the node, and the rest for its lender. */
static int serve(void *context, const struct rpc_client *client, uint16_t type,
		 const struct rpc_message *request, struct rpc_message *reply)
{
	struct loan *loan = context;
	if (type != MESSAGE_SUMMARY && type != MESSAGE_ADDRESS_PROBE)
		return loan->service.serve(loan->service.self, client, type, request, reply);
	pthread_mutex_lock(&loan->lock);
	int err = type == MESSAGE_ADDRESS_PROBE
			  ? address_probe_answer(&loan->local, request, reply)
			  : cluster_stats_answer(&loan->stats, request, reply);
	pthread_mutex_unlock(&loan->lock);
	return err;
}

static void presence(void *context, const struct rpc_client *client, bool connected)
{
	const struct loan *loan = context;
	loan->service.presence(loan->service.self, client, connected);
}

static void release(void *context, const struct rpc_message *reply)
{
	const struct loan *loan = context;
	loan->service.release(loan->service.self, reply);
}

struct rpc_service loan_service(struct loan *loan)
{
	return (struct rpc_service){
		.serve = serve, .presence = presence, .self = loan, .release = release
	};
}

void loan_follow(struct loan *loan, const struct loan_settings *settings)
{
	pthread_mutex_lock(&loan->lock);
	loan->local = settings->local;
	pthread_mutex_unlock(&loan->lock);
	lender_set_limit(loan->lender, min_u64(settings->limit_bytes, loan->options.most_bytes));
	if (settings->draining && loan->drains_asked == settings->drains_asked)
		return;
	loan->trouble.text[0] = '\0';
	loan->drains_asked = settings->drains_asked;
	if (settings->draining)
		drain_begin(&loan->drain, &loan->trouble);
	else
		drain_end(&loan->drain);
}

void loan_report(struct loan *loan, struct loan_report *out)
{
	out->state = LOAN_RUNNING;
	out->pid = getpid();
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
	cluster_stats_destroy(&loan->stats);
	pressure_stop(loan->pressure);
	worker_stop(&loan->maintenance);
	pthread_mutex_destroy(&loan->lock);
	lender_destroy(loan->lender);
	free(loan);
}
