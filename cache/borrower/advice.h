/* cache/borrower/advice.h: what the borrower knows that bears on how a file is best opened.
 * Threads: any. It never waits for a peer. */
#pragma once

#include "cache/borrower/borrower.h"

struct open_advice {
	bool short_of_ram; /* the job's pages are being evicted, or dropped to spare the pool */
	bool pool_helps;   /* it would speed up a stream of the file, or spare a shared server */
};

struct open_advice borrower_advise(struct borrower *borrower, const struct cached_file *file,
				   struct job job);
