/* node/lend/lending.h: a daemon's loan, wherever it runs: in the daemon's own process, or in a
 * child (lender_process.h).
 * Threads: the main one only. */
#pragma once

#include "common/cluster/peer_table.h"
#include "common/cluster/secret.h"
#include "node/lend/loan.h"

struct lending {
	/* The daemon's to set. What they point to outlives it. */
	struct net *net;
	const struct peer_table *peers;
	const struct secrets *secrets;
	struct loan_options options;
	struct loan_settings settings; /* kept without a loan too, for one that takes over */

	/* At most one of these is set, and neither while another daemon lends for the node. */
	struct loan *loan;
	struct lender_process *process;

	struct loan_report report; /* the latest */
};

/* Call it when the settings, the peers or the secrets have changed. */
void lending_follow(struct lending *lending);

const struct loan_report *lending_report(struct lending *lending); /* good until the next */

void lending_stop(struct lending *lending);    /* before net_stop */
void lending_destroy(struct lending *lending); /* after it, and before net_destroy */
