/* cache/mrc/curves.h: a mount's miss-ratio curves, over the reads that miss local RAM: a live one
 * for each class and for the whole, and an exact profile on demand. A curve takes no memory until
 * it has a read.
 * Threads: any. No other lock is taken under its own, and a read with no page in the sample
 * takes none. */
#pragma once

#include "cache/mrc/mrc_online.h"
#include "cache/mrc/reuse.h"

/* In place of a class's number. */
enum { CURVE_MOUNT = CLASSES_MAX };

/* An exact profile stops by itself at this many different pages, which take about 110 MB. */
enum { PROFILE_PAGES_MAX = 1 << 22 };

struct curves;

struct curves *curves_create(uint64_t (*now)(void)); /* NULL without memory */
void curves_destroy(struct curves *curves);	     /* accepts NULL */

/* Neighbouring pages of one file. */
struct curve_usage {
	uint64_t file; /* a digest that lasts as long as the file does */
	uint64_t first, count;
	unsigned class;
	enum replace_policy policy; /* the class's */
	struct page_use use;
};

void curves_note(struct curves *curves, const struct curve_usage *usage);

void curves_get(struct curves *curves, unsigned class, uint64_t now, struct curve *out);

/* Forgets what was read so far. */
void curves_reset(struct curves *curves, unsigned class);

/* ---- The exact profile: one at a time, of the mount or of a class ---- */

enum profile_state { PROFILE_NONE, PROFILE_RUNNING, PROFILE_STOPPED, PROFILE_FULL };

struct profile {
	enum profile_state state;
	unsigned class;
	struct reuse *reuse; /* NULL in PROFILE_NONE */
};

/* Goes on with a stopped profile of the same class, and replaces any other. 0 or -ENOMEM. */
int curves_start_profile(struct curves *curves, unsigned class);
void curves_stop_profile(struct curves *curves);

/* Empties a running profile, and frees any other. 0 or -ENOMEM. */
int curves_reset_profile(struct curves *curves);

/* The profile stands still, and the reads that it counts wait, until it is released. */
const struct profile *curves_hold_profile(struct curves *curves);
void curves_release_profile(struct curves *curves);
