/* cache/policy/hit_density.h: learns what a page is worth from its kind and its age. It watches a
 * sample of requests, held or not, until each page is next asked for. Worth is the hits to be
 * expected for each tick that the page occupies a slot, if it is given up at the best moment. Pure,
 * and of fixed size. Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { ODDS_KINDS = 7 };

struct odds;

struct odds_effort {
	uint32_t watches;	     /* a power of two */
	uint32_t first_pause, pause; /* the least ticks between estimates, at first and later */
};

struct odds *odds_create(struct odds_effort effort, uint64_t seed, uint64_t now);
void odds_destroy(struct odds *odds); /* accepts NULL */

/* Keeps the estimates current. Cheap, but for one call in some hundreds at most. */
void odds_advance(struct odds *odds, uint64_t now, uint32_t pool_pages);

/* The page was asked for, and is of this kind from now on. */
void odds_request(struct odds *odds, uint64_t name, unsigned kind, uint64_t now);

/* The page's next request will say nothing about how long a slot would have had to wait. */
void odds_forget(struct odds *odds, uint64_t name, uint64_t now);

/* The worth of a page that was last asked for `age` ticks ago. */
float odds_of_held(const struct odds *odds, unsigned kind, uint64_t age);

/* The worth of a page asked for just now, which could not be given up for `stay` ticks. */
float odds_of_offered(const struct odds *odds, unsigned kind, uint64_t stay);

/* Whether, kinds apart, a page of this age is worth more than a fresh one, as in a loop. */
bool odds_favour_age(const struct odds *odds, uint64_t age);

/* The age past which pages of these kinds, a bit for each, have stopped coming back: twice the
 * greatest at which one did lately, and never under the pool's size. */
uint64_t odds_reach(const struct odds *odds, unsigned kinds);
