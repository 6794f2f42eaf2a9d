/* node/control/mrc.h: answers the control command "mrc". docs/sizing.md describes it. A request may
 * have "class", "cluster", "at" (sizes in pages), "exact" (true for the profile) and "action"
 * ("start", "stop" or "reset"). Threads: the main one only. A volume's homes are asked on another.
 */
#pragma once

#include "cache/borrower/borrower.h"
#include "node/cluster/inquiry.h"

struct mrc {
	struct inquiry inquiry;
	uint64_t kept_until; /* its answer, for whoever asked */

	/* The inquiry's thread's while that runs. */
	struct borrower *borrower;
	struct volume_question {
		unsigned class;
		bool reset;
	} asked;
	int err;
	struct curve curve;
};

void mrc_init(struct mrc *mrc);
void mrc_destroy(struct mrc *mrc); /* before the borrower goes */

/* `self` is the daemon. While the homes are being asked, it gives a ticket to ask again with. */
json_t *mrc_answer(void *self, const json_t *request, struct error *why);
