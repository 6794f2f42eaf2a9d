#include "cache/mrc/mini_sim.h"

#include <assert.h>
#include <stdlib.h>

#include "base/util.h"

/* More local RAM than this, at the same scale, is taken to be no more. */
enum { LOCAL_SLOTS_MAX = MINIATURE_SLOTS_MAX };

#define NO_SLOT UINT16_MAX

/* An exclusive borrower's own RAM: pages are offered as they leave it, in the order of arrival. */
struct local {
	uint32_t oldest, count;
	uint32_t names[LOCAL_SLOTS_MAX];
	uint8_t offers[LOCAL_SLOTS_MAX];
};

struct miniature {
	struct replace *replace;
	struct local *local; /* NULL until it is needed */
	uint32_t slots, held;
	uint16_t first_free;
	uint32_t *names;	 /* 0 in a free slot */
	uint16_t *chains, *next; /* a hash table of slots; `next` also links the free ones */
	struct replace_node nodes[];
};

struct miniature *miniature_create(uint32_t slots, enum replace_policy policy, uint64_t seed)
{
	assert(slots && slots <= MINIATURE_SLOTS_MAX && !(slots & (slots - 1)));
	size_t slot_bytes = sizeof(struct replace_node) + sizeof(uint32_t) + 2 * sizeof(uint16_t);
	struct miniature *miniature = calloc(1, sizeof(*miniature) + slots * slot_bytes);
	if (!miniature)
		return NULL;
	miniature->replace = replace_create_miniature(policy, miniature->nodes, slots, seed);
	if (!miniature->replace) {
		free(miniature);
		return NULL;
	}
	miniature->slots = slots;
	miniature->names = (uint32_t *)(miniature->nodes + slots);
	miniature->chains = (uint16_t *)(miniature->names + slots);
	miniature->next = miniature->chains + slots;
	for (uint32_t slot = 0; slot < slots; slot++) {
		miniature->chains[slot] = NO_SLOT;
		miniature->next[slot] = (uint16_t)(slot + 1);
	}
	return miniature;
}

void miniature_destroy(struct miniature *miniature)
{
	if (!miniature)
		return;
	replace_destroy(miniature->replace);
	free(miniature->local);
	free(miniature);
}

/* The link to the page's slot, or the end of its chain. */
static uint16_t *link_to(const struct miniature *miniature, uint32_t name)
{
	uint16_t *link = &miniature->chains[mix64(name) >> 32 & (miniature->slots - 1)];
	while (*link != NO_SLOT && miniature->names[*link] != name)
		link = &miniature->next[*link];
	return link;
}

static void release(struct miniature *miniature, uint32_t slot)
{
	replace_remove(miniature->replace, slot, miniature->names[slot]);
	*link_to(miniature, miniature->names[slot]) = miniature->next[slot];
	miniature->names[slot] = 0;
	miniature->next[slot] = miniature->first_free;
	miniature->first_free = (uint16_t)slot;
	miniature->held--;
}

static void offer(struct miniature *miniature, uint32_t name, enum offer kind)
{
	if (kind == OFFER_NONE || *link_to(miniature, name) != NO_SLOT)
		return;
	uint32_t victim = replace_offer(miniature->replace, name, kind == OFFER_STREAM,
					miniature->held == miniature->slots);
	if (victim != REPLACE_NONE)
		release(miniature, victim);
	if (miniature->held == miniature->slots)
		return;
	uint16_t slot = miniature->first_free;
	miniature->first_free = miniature->next[slot];
	miniature->next[slot] = NO_SLOT;
	*link_to(miniature, name) = slot;
	miniature->names[slot] = name;
	miniature->held++;
	replace_insert(miniature->replace, slot, name);
}

static void keep_locally(struct miniature *miniature, uint32_t name, enum offer kind, uint32_t room)
{
	if (!miniature->local)
		miniature->local = calloc(1, sizeof(*miniature->local));
	struct local *local = miniature->local;
	if (!local) {
		offer(miniature, name, kind);
		return;
	}
	uint32_t newest = (local->oldest + local->count++) % LOCAL_SLOTS_MAX;
	local->names[newest] = name;
	local->offers[newest] = (uint8_t)kind;
	for (; local->count > min_u64(room, LOCAL_SLOTS_MAX - 1); local->count--) {
		offer(miniature, local->names[local->oldest], local->offers[local->oldest]);
		local->oldest = (local->oldest + 1) % LOCAL_SLOTS_MAX;
	}
}

/* A page that is read again has left local RAM, if a little sooner than its turn in the sample. */
static void offer_early(struct miniature *miniature, uint32_t name)
{
	struct local *local = miniature->local;
	for (uint32_t i = 0; local && i < local->count / 4; i++) {
		uint32_t at = (local->oldest + i) % LOCAL_SLOTS_MAX;
		if (local->names[at] == name) {
			offer(miniature, name, local->offers[at]);
			local->offers[at] = OFFER_NONE;
			return;
		}
	}
}

bool miniature_use(struct miniature *miniature, const struct miniature_use *use)
{
	if (use->exclusive && *link_to(miniature, use->name) == NO_SLOT)
		offer_early(miniature, use->name);
	uint16_t slot = *link_to(miniature, use->name);
	bool hit = slot != NO_SLOT && !use->write;
	if (hit)
		replace_hit(miniature->replace, slot, use->name);
	else if (use->offer == OFFER_NONE && !use->write)
		replace_pass(miniature->replace, 1);
	if (slot != NO_SLOT && (use->write || (use->exclusive && use->offer != OFFER_NONE)))
		release(miniature, slot);

	if (use->exclusive)
		keep_locally(miniature, use->name, use->offer, use->local);
	else if (!hit)
		offer(miniature, use->name, use->offer);
	return hit;
}

uint32_t miniature_held(const struct miniature *miniature)
{
	return miniature->held;
}

void miniature_inherit(struct miniature *to, const struct miniature *from, uint32_t name_min)
{
	for (uint32_t slot = 0; slot < from->slots; slot++)
		if (from->names[slot] >= name_min)
			offer(to, from->names[slot], OFFER_PAGE);
	for (uint32_t i = 0; from->local && i < from->local->count; i++) {
		uint32_t at = (from->local->oldest + i) % LOCAL_SLOTS_MAX;
		if (from->local->names[at] >= name_min)
			keep_locally(to, from->local->names[at], from->local->offers[at],
				     UINT32_MAX);
	}
}
