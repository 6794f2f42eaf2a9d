#include "cache/mrc/mini_sim.h"

#include <assert.h>
#include <stdlib.h>

#include "base/util.h"

/* More local RAM than this, at the same scale, is taken to be no more. */
enum { LOCAL_SLOTS_MAX = MINI_SIM_SLOTS_MAX };

#define END_OF_CHAIN UINT16_MAX

/* An exclusive borrower's own RAM: pages are offered as they leave it, in the order of arrival. */
struct local_ram {
	uint32_t oldest, count;
	uint32_t names[LOCAL_SLOTS_MAX];
	uint8_t offers[LOCAL_SLOTS_MAX];
};

struct mini_sim {
	struct replace *replace;
	struct local_ram *local; /* NULL until it is needed */
	uint32_t slots, held;
	uint16_t first_free;
	uint32_t *names;	 /* 0 in a free slot */
	uint16_t *chains, *next; /* a hash table of slots; `next` also links the free ones */
	struct replace_node nodes[];
};

struct mini_sim *mini_sim_create(uint32_t slots, enum replace_policy policy, uint64_t seed)
{
	assert(slots && slots <= MINI_SIM_SLOTS_MAX && !(slots & (slots - 1)));
	size_t slot_bytes = sizeof(struct replace_node) + sizeof(uint32_t) + 2 * sizeof(uint16_t);
	struct mini_sim *sim = calloc(1, sizeof(*sim) + slots * slot_bytes);
	if (!sim)
		return NULL;
	sim->replace = replace_create_small(policy, sim->nodes, slots, seed);
	if (!sim->replace) {
		free(sim);
		return NULL;
	}
	sim->slots = slots;
	sim->names = (uint32_t *)(sim->nodes + slots);
	sim->chains = (uint16_t *)(sim->names + slots);
	sim->next = sim->chains + slots;
	for (uint32_t slot = 0; slot < slots; slot++) {
		sim->chains[slot] = END_OF_CHAIN;
		sim->next[slot] = (uint16_t)(slot + 1);
	}
	return sim;
}

void mini_sim_destroy(struct mini_sim *sim)
{
	if (!sim)
		return;
	replace_destroy(sim->replace);
	free(sim->local);
	free(sim);
}

/* The link to the page's slot, or the end of its chain. */
static uint16_t *link_to(const struct mini_sim *sim, uint32_t name)
{
	uint16_t *link = &sim->chains[mix64(name) >> 32 & (sim->slots - 1)];
	while (*link != END_OF_CHAIN && sim->names[*link] != name)
		link = &sim->next[*link];
	return link;
}

static void release(struct mini_sim *sim, uint32_t slot)
{
	replace_remove(sim->replace, slot, sim->names[slot]);
	*link_to(sim, sim->names[slot]) = sim->next[slot];
	sim->names[slot] = 0;
	sim->next[slot] = sim->first_free;
	sim->first_free = (uint16_t)slot;
	sim->held--;
}

static void offer(struct mini_sim *sim, uint32_t name, enum offer_kind kind)
{
	if (kind == OFFER_NONE || *link_to(sim, name) != END_OF_CHAIN)
		return;
	uint32_t victim =
		replace_offer(sim->replace, name, kind == OFFER_STREAM, sim->held == sim->slots);
	if (victim != REPLACE_NONE)
		release(sim, victim);
	if (sim->held == sim->slots)
		return;
	uint16_t slot = sim->first_free;
	sim->first_free = sim->next[slot];
	sim->next[slot] = END_OF_CHAIN;
	*link_to(sim, name) = slot;
	sim->names[slot] = name;
	sim->held++;
	replace_insert(sim->replace, slot, name);
}

static void keep_locally(struct mini_sim *sim, uint32_t name, enum offer_kind kind, uint32_t room)
{
	if (!sim->local)
		sim->local = calloc(1, sizeof(*sim->local));
	struct local_ram *local = sim->local;
	if (!local) {
		offer(sim, name, kind);
		return;
	}
	uint32_t newest = (local->oldest + local->count++) % LOCAL_SLOTS_MAX;
	local->names[newest] = name;
	local->offers[newest] = (uint8_t)kind;
	for (; local->count > min_u64(room, LOCAL_SLOTS_MAX - 1); local->count--) {
		offer(sim, local->names[local->oldest], local->offers[local->oldest]);
		local->oldest = (local->oldest + 1) % LOCAL_SLOTS_MAX;
	}
}

/* A page that is read again has left local RAM, if a little sooner than its turn in the sample. */
static void offer_early(struct mini_sim *sim, uint32_t name)
{
	struct local_ram *local = sim->local;
	for (uint32_t i = 0; local && i < local->count / 4; i++) {
		uint32_t at = (local->oldest + i) % LOCAL_SLOTS_MAX;
		if (local->names[at] == name) {
			offer(sim, name, local->offers[at]);
			local->offers[at] = OFFER_NONE;
			return;
		}
	}
}

bool mini_sim_use(struct mini_sim *sim, const struct mini_sim_access *use)
{
	if (use->exclusive && *link_to(sim, use->name) == END_OF_CHAIN)
		offer_early(sim, use->name);
	uint16_t slot = *link_to(sim, use->name);
	bool hit = slot != END_OF_CHAIN && !use->write;
	if (hit)
		replace_hit(sim->replace, slot, use->name);
	else if (use->offer == OFFER_NONE && !use->write)
		replace_pass(sim->replace, 1);
	if (slot != END_OF_CHAIN && (use->write || (use->exclusive && use->offer != OFFER_NONE)))
		release(sim, slot);

	if (use->exclusive)
		keep_locally(sim, use->name, use->offer, use->local);
	else if (!hit)
		offer(sim, use->name, use->offer);
	return hit;
}

uint32_t mini_sim_held(const struct mini_sim *sim)
{
	return sim->held;
}

void mini_sim_inherit(struct mini_sim *to, const struct mini_sim *from, uint32_t name_min)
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
