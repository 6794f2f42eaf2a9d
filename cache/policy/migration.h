/* cache/policy/migration.h: decides whether to look for a page that its home lacks at the members
 * that rank next, from whether that has lately found any. The borrower calls it. After a member has
 * joined, resumed or gained weight, that is where its pages are. Nobody is told of such a change,
 * or of its end: a reader looks while looking finds pages, and otherwise only now and then.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>

enum { MIGRATION_LOOKS_IN_VAIN = 32, MIGRATION_SAMPLED = 16 };

/* All zeros looks. */
struct migration {
	unsigned in_vain; /* misses since a look last found something */
	unsigned deepest; /* the furthest rank at which one has since then; the home's is 0 */
};

/* For a miss at a home: how many further ranks to ask. */
static inline unsigned migration_depth(struct migration *migration)
{
	if (++migration->in_vain <= MIGRATION_LOOKS_IN_VAIN)
		return migration->deepest + 1;
	migration->deepest = 0;
	if (migration->in_vain < MIGRATION_LOOKS_IN_VAIN + MIGRATION_SAMPLED)
		return 0;
	migration->in_vain = MIGRATION_LOOKS_IN_VAIN;
	return 1;
}

static inline void migration_found(struct migration *migration, unsigned rank)
{
	migration->in_vain = 0;
	migration->deepest = rank > migration->deepest ? rank : migration->deepest;
}

/* The ranking is known to have changed. */
static inline void migration_expect(struct migration *migration)
{
	migration->in_vain = 0;
}
