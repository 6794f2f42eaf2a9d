/* Pages are sorted into kinds by their past, with an LRU queue for each kind. The victim is the
 * oldest page of the queue whose oldest page is worth least, and an offer worth less than that is
 * declined. The fixed policies use one queue. docs/internals/replacement.md gives the reasons. */
#include "cache/policy/replace.h"

#include <stdlib.h>

#include "base/util.h"
#include "cache/policy/hit_density.h"
#include "cache/policy/replace_ghosts.h"
#include "cache/policy/replace_scan.h"

enum kind {
	KIND_NEW,
	KIND_MISSED_TWICE,
	KIND_MISSED_OFTEN,
	KIND_HIT_ONCE,
	KIND_HIT_TWICE,
	KIND_HIT_OFTEN,
	KIND_STREAM,
	KIND_STREAM_HIT,
	KINDS
};

_Static_assert(KINDS - 1 == HIT_DENSITY_KINDS && 2 * KINDS <= GHOST_NOTES,
	       "each kind needs a number");

#define BIT(kind) (1U << (kind))
#define RANDOM_HITS (BIT(KIND_HIT_ONCE) | BIT(KIND_HIT_TWICE) | BIT(KIND_HIT_OFTEN))
#define STREAMS (BIT(KIND_STREAM) | BIT(KIND_STREAM_HIT))
#define ALL_HITS (RANDOM_HITS | BIT(KIND_STREAM_HIT))

/* A disk streams many pages in the time of one random read. */
#define STREAM_WEIGHT (1.0F / 16)

/* Margins for error, in favour of keeping what is held. A stream's pages return together, so its
 * densities rest on far fewer events than they seem to. And in a loop or a shuffle, the kinds
 * differ mostly by the epoch in which they were last seen. */
#define STREAM_MARGIN 4.0F
#define LOOP_MARGIN 2.0F

static const struct {
	enum kind after_hit, after_miss;
} next_kind[KINDS] = {
	[KIND_NEW] = { KIND_HIT_ONCE, KIND_MISSED_TWICE },
	[KIND_MISSED_TWICE] = { KIND_HIT_TWICE, KIND_MISSED_OFTEN },
	[KIND_MISSED_OFTEN] = { KIND_HIT_TWICE, KIND_MISSED_OFTEN },
	[KIND_HIT_ONCE] = { KIND_HIT_TWICE, KIND_MISSED_OFTEN },
	[KIND_HIT_TWICE] = { KIND_HIT_OFTEN, KIND_MISSED_OFTEN },
	[KIND_HIT_OFTEN] = { KIND_HIT_OFTEN, KIND_MISSED_OFTEN },
	[KIND_STREAM] = { KIND_STREAM_HIT, KIND_NEW },
	[KIND_STREAM_HIT] = { KIND_STREAM_HIT, KIND_NEW },
};

enum {
	LEARNING_PAGES_MIN = 64, /* a smaller pool is not worth the memory that learning takes */
	SAMPLES = 4096,
	REVIEW_TICKS = 128,
	GHOSTS_PER_PAGE = 3,
	TAKEN_BACK = KINDS, /* added to the kind in a ghost's note */
	RETURNS_DUE_MAX = 4096,
};

struct kind_queue {
	uint32_t oldest, newest;
};

struct replace {
	enum replace_policy policy;
	struct replace_node *nodes;
	struct kind_queue queues[KINDS];
	uint32_t held;
	uint32_t pool_pages; /* the most held since the pool was last full */
	uint64_t now, random;
	uint32_t returns_due; /* pages taken back, whose offers will not be new requests */
	struct replace_scan scan;

	/* What the last offer settled, for the calls that follow it. */
	uint32_t victim;
	uint64_t offered_name;
	enum kind offered_kind;

	struct hit_density_config config;
	struct hit_density *density; /* while NULL, the policy is LRU */
	struct replace_ghosts ghosts;
};

struct replace *replace_create(enum replace_policy policy, struct replace_node *nodes,
			       uint64_t seed)
{
	struct replace *replace = malloc(sizeof(*replace));
	if (!replace)
		return NULL;
	*replace = (struct replace){
		.policy = policy, .nodes = nodes, .random = seed, .victim = REPLACE_NONE
	};
	replace->config = (struct hit_density_config){ SAMPLES, REVIEW_TICKS, REVIEW_TICKS };
	for (unsigned kind = 0; kind < KINDS; kind++)
		replace->queues[kind] = (struct kind_queue){ REPLACE_NONE, REPLACE_NONE };
	return replace;
}

struct replace *replace_create_small(enum replace_policy policy, struct replace_node *nodes,
				     uint32_t slots, uint64_t seed)
{
	struct replace *replace = replace_create(policy, nodes, seed);
	uint32_t samples = (uint32_t)clamp_u64(2 * (uint64_t)slots, SAMPLES / 8, SAMPLES);
	if (replace)
		replace->config =
			(struct hit_density_config){ samples, REVIEW_TICKS / 8,
						     (uint32_t)min_u64(samples / 4, SAMPLES / 8) };
	return replace;
}

void replace_destroy(struct replace *replace)
{
	if (!replace)
		return;
	hit_density_destroy(replace->density);
	replace_ghosts_fit(&replace->ghosts, 0);
	free(replace);
}

void replace_set_policy(struct replace *replace, enum replace_policy policy)
{
	if (policy == replace->policy)
		return;
	replace->policy = policy;
	replace->offered_name = 0;
	hit_density_destroy(replace->density);
	replace->density = NULL;
	replace_ghosts_fit(&replace->ghosts, 0);
}

/* ---- Queues ---- */

static enum kind kind_of(const struct replace *replace, uint32_t slot)
{
	return (enum kind)(replace->nodes[slot].state % KINDS);
}

static uint64_t age_of(const struct replace *replace, uint32_t slot)
{
	return slot == REPLACE_NONE ? 0 : replace->now - replace->nodes[slot].state / KINDS;
}

static void enqueue(struct replace *replace, uint32_t slot, enum kind kind)
{
	struct kind_queue *queue = &replace->queues[kind];
	replace->nodes[slot] = (struct replace_node){ .prev = queue->newest,
						      .next = REPLACE_NONE,
						      .state = replace->now * KINDS + kind };
	if (queue->newest == REPLACE_NONE)
		queue->oldest = slot;
	else
		replace->nodes[queue->newest].next = slot;
	queue->newest = slot;
}

static void dequeue(struct replace *replace, uint32_t slot)
{
	struct kind_queue *queue = &replace->queues[kind_of(replace, slot)];
	struct replace_node node = replace->nodes[slot];
	*(node.prev == REPLACE_NONE ? &queue->oldest : &replace->nodes[node.prev].next) = node.next;
	*(node.next == REPLACE_NONE ? &queue->newest : &replace->nodes[node.next].prev) = node.prev;
}

/* ---- Choosing ---- */

/* Streams are too few for the densities of two kinds to be told apart. */
static unsigned density_kind(enum kind kind)
{
	return kind == KIND_STREAM_HIT ? KIND_STREAM : kind;
}

static float weight_of(enum kind kind)
{
	return BIT(kind) & STREAMS ? STREAM_WEIGHT : 1;
}

/* 0 for a page that no longer hits. */
static float worth_of(const struct replace *replace, uint32_t slot)
{
	const struct hit_density *density = replace->density;
	enum kind kind = kind_of(replace, slot);
	uint64_t age = age_of(replace, slot);
	if (!density ||
	    !hit_density_reaches(density, BIT(kind) & STREAMS ? STREAMS : ~STREAMS, age))
		return 0;
	float worth = weight_of(kind) * hit_density_of_held(density, density_kind(kind), age);
	return hit_density_favour_age(density, age) ? LOOP_MARGIN * worth : worth;
}

struct candidate {
	uint32_t slot;
	float worth;
};

static struct candidate least_worth(const struct replace *replace, unsigned spared)
{
	struct candidate least = { REPLACE_NONE, 0 };
	for (unsigned kind = 0; kind < KINDS; kind++) {
		uint32_t slot = replace->queues[kind].oldest;
		if (slot == REPLACE_NONE || (spared & BIT(kind)))
			continue;
		float worth = worth_of(replace, slot);
		if (least.slot == REPLACE_NONE || worth < least.worth ||
		    (worth == least.worth && age_of(replace, slot) > age_of(replace, least.slot)))
			least = (struct candidate){ slot, worth };
	}
	return least;
}

/* Slots cannot be drawn by number, since other policies hold some. Passing over pages at random
 * as the queue turns makes a page's stay nearly as unpredictable. */
static uint32_t random_victim(struct replace *replace)
{
	const struct kind_queue *queue = &replace->queues[KIND_NEW];
	while (queue->oldest != REPLACE_NONE && random_next(&replace->random) % 8) {
		uint32_t slot = queue->oldest;
		dequeue(replace, slot);
		enqueue(replace, slot, KIND_NEW);
	}
	return queue->oldest;
}

uint32_t replace_victim(struct replace *replace)
{
	/* After a change to a fixed policy, pages that have not joined its queue go first. */
	uint32_t straggler = replace->policy == REPLACE_AUTO
				     ? REPLACE_NONE
				     : least_worth(replace, BIT(KIND_NEW)).slot;
	if (straggler != REPLACE_NONE)
		replace->victim = straggler;
	else if (replace->policy == REPLACE_MRU)
		replace->victim = replace->queues[KIND_NEW].newest;
	else if (replace->policy == REPLACE_RANDOM)
		replace->victim = random_victim(replace);
	else
		replace->victim = least_worth(replace, 0).slot;
	return replace->victim;
}

uint32_t replace_insist(struct replace *replace)
{
	if (replace->policy != REPLACE_AUTO)
		return replace->victim;
	replace->victim = REPLACE_NONE;
	for (unsigned kind = 0; kind < KINDS; kind++) {
		uint32_t slot = replace->queues[kind].oldest;
		if (replace->victim == REPLACE_NONE ||
		    age_of(replace, slot) > age_of(replace, replace->victim))
			replace->victim = slot;
	}
	return replace->victim;
}

bool replace_offer_was_new(const struct replace *replace)
{
	return replace->offered_kind == KIND_NEW;
}

uint32_t replace_successor(const struct replace *replace, uint32_t slot)
{
	return replace->nodes[slot].next;
}

uint32_t replace_overrule(struct replace *replace, uint32_t slot)
{
	return replace->victim = slot;
}

static uint32_t victim_for(const struct replace *replace, enum kind kind)
{
	/* The hit densities cannot tell a scan from the end of the pages that it interrupts, so
	 * those that have hit are spared. Now and then a ghost makes a scan's page look as if it
	 * had missed before. */
	bool scanning = replace->scan.running && (kind == KIND_NEW || kind == KIND_MISSED_TWICE);
	struct candidate victim = least_worth(replace, scanning ? ALL_HITS : 0);
	if (victim.worth == 0)
		return victim.slot;

	uint64_t stay = age_of(replace, replace->queues[kind].oldest);
	float worth = weight_of(kind) *
		      hit_density_of_offered(replace->density, density_kind(kind), stay);
	if (BIT(kind) & STREAMS) {
		worth /= STREAM_MARGIN;
		if (BIT(kind_of(replace, victim.slot)) & RANDOM_HITS)
			victim = least_worth(replace, RANDOM_HITS);
	}
	return worth >= victim.worth ? victim.slot : REPLACE_NONE;
}

/* ---- Learning ---- */

static void tick(struct replace *replace, uint64_t requests)
{
	replace->now += requests;
	if (replace->density)
		hit_density_advance(replace->density, replace->now, replace->pool_pages);
	else if (replace->policy == REPLACE_AUTO && replace->held >= LEARNING_PAGES_MIN)
		replace->density = hit_density_create(replace->config,
						      random_next(&replace->random), replace->now);
}

static void note_request(struct replace *replace, uint64_t name, enum kind kind)
{
	if (replace->density)
		hit_density_request(replace->density, name, density_kind(kind), replace->now);
}

static void remember(struct replace *replace, uint64_t name, unsigned note)
{
	if (!replace->density)
		return;
	replace_ghosts_fit(&replace->ghosts, (uint64_t)GHOSTS_PER_PAGE * replace->pool_pages);
	replace_ghosts_add(&replace->ghosts, name, note);
}

static enum kind classify_offer(struct replace *replace, uint64_t name, bool stream, bool full)
{
	int note = replace_ghosts_take(&replace->ghosts, name);
	if (stream)
		return note == TAKEN_BACK + KIND_STREAM_HIT ? KIND_STREAM_HIT : KIND_STREAM;
	if (note == GHOST_UNKNOWN) {
		replace_scan_note_new(&replace->scan, replace->pool_pages, full);
		return KIND_NEW;
	}
	if (note >= TAKEN_BACK)
		return (enum kind)(note - TAKEN_BACK);
	if (note == KIND_NEW)
		replace_scan_note_return(&replace->scan, replace->pool_pages);
	return next_kind[note].after_miss;
}

/* ---- Requests ---- */

uint32_t replace_offer(struct replace *replace, uint64_t name, bool stream, bool full)
{
	if (replace->policy != REPLACE_AUTO)
		return full ? replace_victim(replace) : REPLACE_NONE;

	if (full)
		replace->pool_pages = replace->held;
	if (replace->returns_due)
		replace->returns_due--;
	else
		tick(replace, 1);

	enum kind kind = classify_offer(replace, name, stream, full);
	note_request(replace, name, kind);
	replace->offered_name = name;
	replace->offered_kind = kind;
	replace->victim = full ? victim_for(replace, kind) : REPLACE_NONE;
	if (full && replace->victim == REPLACE_NONE)
		remember(replace, name, kind);
	return replace->victim;
}

void replace_insert(struct replace *replace, uint32_t slot, uint64_t name)
{
	enqueue(replace, slot, name == replace->offered_name ? replace->offered_kind : KIND_NEW);
	replace->held++;
	replace->pool_pages = (uint32_t)max_u64(replace->pool_pages, replace->held);
}

void replace_hit(struct replace *replace, uint32_t slot, uint64_t name)
{
	enum kind kind = kind_of(replace, slot);
	if (replace->policy == REPLACE_RANDOM && kind == KIND_NEW)
		return;
	if (replace->policy == REPLACE_AUTO) {
		if (kind == KIND_NEW)
			replace_scan_note_return(&replace->scan, replace->pool_pages);
		kind = next_kind[kind].after_hit;
		tick(replace, 1);
		note_request(replace, name, kind);
	} else {
		kind = KIND_NEW;
	}
	dequeue(replace, slot);
	enqueue(replace, slot, kind);
}

void replace_remove(struct replace *replace, uint32_t slot, uint64_t name)
{
	enum kind kind = kind_of(replace, slot);
	bool evicted = slot == replace->victim;
	replace->victim = REPLACE_NONE;
	dequeue(replace, slot);
	replace->held--;
	replace->pool_pages = (uint32_t)min_u64(replace->pool_pages, 2 * (uint64_t)replace->held);
	if (!replace->density)
		return;

	remember(replace, name, evicted ? kind : TAKEN_BACK + kind);
	if (!evicted) {
		hit_density_forget(replace->density, name, replace->now);
		if ((BIT(kind) & ALL_HITS) && replace->returns_due < RETURNS_DUE_MAX &&
		    age_of(replace, slot) < RETURNS_DUE_MAX)
			replace->returns_due++;
	}
}

void replace_pass(struct replace *replace, uint64_t pages)
{
	tick(replace, min_u64(pages, UINT32_MAX));
}
