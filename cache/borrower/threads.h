/* cache/borrower/threads.h: the threads of a borrower's background work, all but the capture. */
#pragma once

#include "cache/borrower/borrower.h"

struct borrower_threads;

int borrower_threads_start(struct borrower *borrower, bool has_volume,
			   struct borrower_threads **out, struct error *why);
void borrower_threads_stop(struct borrower_threads *threads); /* joins and frees; accepts NULL */
