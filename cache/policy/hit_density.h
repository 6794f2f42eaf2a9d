/* cache/policy/hit_density.h: estimates what a page of some kind and age is worth, from a sample of
 * requests, each followed until its page is next asked for. replace.c calls it. Worth is the hits
 * to be expected for each tick that the page occupies a slot, if it is given up at the best moment.
 * Its size is fixed.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { HIT_DENSITY_KINDS = 7 };

struct hit_density;

struct hit_density_config {
	uint32_t samples;	     /* a power of two */
	uint32_t first_pause, pause; /* the least ticks between estimates, at first and later */
};

struct hit_density *hit_density_create(struct hit_density_config config, uint64_t seed,
				       uint64_t now);
void hit_density_destroy(struct hit_density *density); /* accepts NULL */

/* Keeps the estimates current. Cheap, but for one call in some hundreds at most. */
void hit_density_advance(struct hit_density *density, uint64_t now, uint32_t pool_pages);

/* The page was asked for, and is of this kind from now on. */
void hit_density_request(struct hit_density *density, uint64_t name, unsigned kind, uint64_t now);

/* The page's next request will say nothing about how long a slot would have had to wait. */
void hit_density_forget(struct hit_density *density, uint64_t name, uint64_t now);

/* The worth of a page that was last asked for `age` ticks ago. */
float hit_density_of_held(const struct hit_density *density, unsigned kind, uint64_t age);

/* The worth of a page asked for just now, which could not be given up for `stay` ticks. */
float hit_density_of_offered(const struct hit_density *density, unsigned kind, uint64_t stay);

/* Whether, kinds apart, a page of this age is worth more than a fresh one, as in a loop. */
bool hit_density_favour_age(const struct hit_density *density, uint64_t age);

/* The age past which pages of these kinds, a bit for each, have stopped coming back: twice the
 * greatest at which one did lately, and never under the pool's size. */
uint64_t hit_density_reach(const struct hit_density *density, unsigned kinds);
bool hit_density_reaches(const struct hit_density *density, unsigned kinds, uint64_t age);
