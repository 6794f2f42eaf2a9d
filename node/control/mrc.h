/* node/control/mrc.h: answers the control command "mrc". A request may have "class", "cluster",
 * "at" (sizes in pages), "exact" (true for the profile) and "action" ("start", "stop" or "reset").
 * Threads: the main one only. A side task asks a volume's homes. */
#pragma once

#include <jansson.h>

#include "base/async_task.h"
#include "cache/borrower/borrower.h"

/* Set the first three, if there is a mount, and zero the rest. */
struct mrc {
	struct borrower *borrower;
	const char *volume, *mountpoint;

	struct async_task *task; /* join it before the borrower goes */
	uint64_t kept_until;	 /* its answer, for whoever asked */

	/* The task's while it runs. */
	unsigned class;
	bool reset;
	int err;
	struct curve curve;
};

/* While the homes are being asked, it gives a ticket to ask again with. */
json_t *mrc_answer(struct mrc *mrc, const json_t *request, struct error *why);
