/* cache/borrower/quota.h: tells each lender the quotas of the classes, and what more or less memory
 * would do for each. */
#pragma once

#include "cache/borrower/borrower.h"

struct peer;

/* Without the lock. Does so if it is due, and returns the call's error. */
int quota_tell(struct borrower *borrower, struct peer *peer, uint64_t timeout);
