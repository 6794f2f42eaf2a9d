/* cache/borrower/threads.h: the threads that do a borrower's sending and tending. */
#pragma once

#include "cache/borrower/borrower.h"

struct crew;

int crew_start(struct borrower *borrower, bool has_volume, struct crew **out, struct error *why);
void crew_stop(struct crew *crew); /* joins and frees; accepts NULL */
