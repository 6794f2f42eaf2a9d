/* node/lend/loan.h: a running lender, with the threads that keep it to the memory that is idle,
 * tidy it and drain it, and all that its port answers. The process that has it may be killed for
 * its memory, so a mount that lends any puts it in a process of its own (lender_process.h).
 * Threads: the main one only. Only loan_start makes others. */
#pragma once

#include "common/cluster/peer_list.h"
#include "node/cluster/local_daemons.h"
#include "node/lend/drain.h"
#include "node/lend/pressure.h"

/* These and the report hold no pointer, and so can pass between processes. */
struct loan_options {
	char name[NET_NAME_MAX + 1];
	struct local_daemons daemons;
	uint64_t most_bytes; /* what it is made to hold; limit_bytes cannot raise that */
	bool pinned;

	/* For a process of its own. */
	enum net_transport transport;
	bool to_syslog;
};

/* What may change while it runs. */
struct loan_settings {
	struct local_node local;
	uint64_t limit_bytes;
	bool draining;
	unsigned drains_asked;
	unsigned expulsions; /* of connections under a withdrawn secret */
};

struct loan_report {
	enum {
		LOAN_RUNNING,
		LOAN_ELSEWHERE, /* another daemon does this node's lending */
		LOAN_SILENT,	/* its process does not answer, and the figures are its last */
		LOAN_ENDED,	/* its process is about to be started again */
	} state;
	pid_t pid;	      /* 0 if no process has it */
	struct error trouble; /* empty unless its settings could not be followed */
	struct lender_report lender;
	struct pressure_report pressure;
	struct drain_report drain;
	unsigned borrower_count;
	struct lender_borrower_report borrowers[RPC_PEERS_MAX];
};

/* Only the rows that are in use take memory. */
static inline size_t loan_report_bytes(unsigned borrowers)
{
	return offsetof(struct loan_report, borrowers) +
	       min_u64(borrowers, RPC_PEERS_MAX) * sizeof(struct lender_borrower_report);
}

struct loan;

/* The network and the counters outlive it. */
int loan_create(const struct loan_options *options, struct net *net, struct counters *counters,
		struct loan **out, struct error *why);
int loan_start(struct loan *loan, struct error *why); /* before it serves anyone */

struct rpc_service loan_service(struct loan *loan);
void loan_follow(struct loan *loan, const struct loan_settings *settings);
void loan_report(struct loan *loan, struct loan_report *out);

/* Each accepts NULL. The first comes before net_stop, and the second before net_destroy. */
void loan_stop(struct loan *loan);
void loan_destroy(struct loan *loan);
