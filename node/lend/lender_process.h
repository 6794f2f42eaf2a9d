/* node/lend/lender_process.h: starts a mount's lender in a process of its own, keeps it told of the
 * daemon's state, and starts another if it ends. Its end costs only misses.
 * Threads: the main one only. */
#pragma once

#include "node/lend/lending.h"

/* Sets lending->process, once that serves. It is given the port, if the daemon holds that. */
int lender_process_start(struct lending *lending, struct error *why);

/* The first has it begin to end, and the second waits for that and frees. Both accept NULL. */
void lender_process_stop(struct lender_process *process);
void lender_process_destroy(struct lender_process *process);

/* These three wait for its answer, though not again for one that is overdue. It gets its config
 * once it is running again. The second is for when the daemon has taken the port. */
void lender_process_follow(struct lender_process *process);
void lender_process_give_port(struct lender_process *process);
void lender_process_report(struct lender_process *process); /* into lending->report */

const struct counters *lender_process_counters(const struct lender_process *process);

/* Returns when to call it again. Do so as well when the descriptor (or -1) is readable. */
uint64_t lender_process_tick(struct lender_process *process, uint64_t now);
int lender_process_fd(const struct lender_process *process);
