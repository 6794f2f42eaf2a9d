/* What a full home does with the pages of a stream. A private stream is not even offered on its
 * first pass. A shared one is, and the policy alone would let it in: every node's hit on a new page
 * ages the others. So until it is read a second time it displaces no page that has lately hit.
 *
 * Nodes that scan together still need each page for a moment. Those pages pass through some slots,
 * in place of the ones that came before them: a few that are taken whatever they held, and up to
 * half of the tenant's where the scan found them free or of no worth. */
#include "cache/shelf.h"

#define MINUTE (60 * SECOND)
/* Nodes that read a page within this time of each other are on the same pass. */
#define PASS_LASTS (5 * SECOND)
enum { PROVEN_MINUTES = 10, PASSAGE_SHARE = 16, PASSAGE_PAGES_MIN = 256, PASSAGE_PAGES_MAX = 8192 };

static uint16_t minute_of(uint64_t now)
{
	return (uint16_t)(1 + now / MINUTE % UINT16_MAX);
}

static unsigned mark_of(uint64_t reader)
{
	return 1 + (unsigned)(reader % ((1U << BRINGER_BITS) - 1));
}

void shelf_note_hit(struct shelf *shelf, uint32_t slot, uint64_t reader, uint64_t now)
{
	struct shelved *page = &shelf->slots[slot];
	page->hit_in = minute_of(now);
	if (page->bringer == mark_of(reader))
		page->bringer = 0;
}

static bool is_proven(const struct shelf *shelf, uint32_t slot, uint64_t now)
{
	uint16_t hit_in = shelf->slots[slot].hit_in;
	return hit_in && (uint16_t)(minute_of(now) - hit_in) <= PROVEN_MINUTES;
}

/* Notes that the page found the home full; true if it did so on an earlier pass too. */
static bool comes_again(struct shelf *shelf, uint64_t name, uint64_t reader, uint64_t now)
{
	uint64_t extent = extent_of_name(name), bit = bit_of_name(name);
	struct latecomer *seen = &shelf->latecomers[extent % shelf->latecomer_count];
	if (seen->extent != extent)
		*seen = (struct latecomer){ .extent = extent, .reader = reader, .at = now };
	bool again = seen->pages & bit && (seen->reader == reader || now >= seen->at + PASS_LASTS);
	seen->pages |= bit;
	return again;
}

static size_t shortest_passage(const struct tenant *tenant)
{
	uint64_t least = min_u64(tenant->pages / 4 + 1, PASSAGE_PAGES_MIN);
	return clamp_u64(tenant->pages / PASSAGE_SHARE, least, PASSAGE_PAGES_MAX);
}

/* Returns the slot of the passage's oldest page, or NO_SLOT if that has gone. */
static uint32_t leave_passage(struct shelf *shelf)
{
	struct passer passer;
	uint32_t slot =
		queue_take(&shelf->passage, &passer, 1) ? shelf_find(shelf, passer.name) : NO_SLOT;
	if (slot != NO_SLOT)
		shelf->slots[slot].bringer = 0;
	return slot;
}

/* Pages that have had their pass stay in the pool, and are left to the policy. */
static void trim_passage(struct shelf *shelf, const struct tenant *tenant, uint64_t now)
{
	size_t longest = min_u64(tenant->pages / 2, PASSAGE_PAGES_MAX);
	while (shelf->passage.length > shortest_passage(tenant)) {
		const struct passer *oldest = queue_at(&shelf->passage, 0);
		uint32_t slot = shelf_find(shelf, oldest->name);
		if (slot != NO_SLOT && shelf->slots[slot].bringer &&
		    now < oldest->at + PASS_LASTS && shelf->passage.length <= longest)
			break;
		leave_passage(shelf);
	}
}

/* Frees a slot: that of the passage's oldest page, or until it is long enough the policy's choice.
 */
static bool clear_passage(struct shelf *shelf, struct tenant *tenant, uint64_t now)
{
	trim_passage(shelf, tenant, now);
	uint32_t slot =
		shelf->passage.length >= shortest_passage(tenant) ? leave_passage(shelf) : NO_SLOT;
	const struct chunk *chunk = arena_chunk_of(&shelf->lender->arena, slot);
	if (!chunk || chunk->tenant != tenant || chunk->leaves_at) {
		slot = replace_victim(tenant->replace);
		if (slot == REPLACE_NONE || (chunk && is_proven(shelf, slot, now)))
			return false;
	}
	tenant_evict(tenant, slot);
	counter_add(shelf->lender->options.counters, COUNTER_lender_evicted, 1);
	return true;
}

static bool would_displace_a_hit(struct visit *visit, struct tenant *tenant, uint64_t name,
				 uint64_t reader)
{
	struct shelf *shelf = shelf_of(visit->lender);
	if (lender_find_room(visit, tenant) || comes_again(shelf, name, reader, visit->now))
		return false;
	uint32_t victim = replace_victim(tenant->replace);
	return victim != REPLACE_NONE && is_proven(shelf, victim, visit->now);
}

uint32_t shelf_offer(struct visit *visit, struct tenant *tenant, const struct shared_put *put,
		     struct shared_entry entry, const void *record)
{
	struct shelf *shelf = shelf_of(visit->lender);
	bool scanned = tenant && (put->ref_flags & (REF_STREAM | REF_WARM)) == REF_STREAM &&
		       put->terms.policy == REPLACE_AUTO && !visit->lender->draining &&
		       shelf_find(shelf, entry.name) == NO_SLOT;
	bool crowded = visit->now < shelf->heat->crowded_until;
	uint32_t slot = NO_SLOT;
	if (!scanned || !would_displace_a_hit(visit, tenant, entry.name, put->reader))
		slot = shelf_store(visit, tenant, entry, put->ref_flags, record);
	if (slot == NO_SLOT && scanned && crowded && clear_passage(shelf, tenant, visit->now))
		slot = shelf_store(visit, tenant, entry, put->ref_flags, record);
	if (slot == NO_SLOT)
		return NO_SLOT;

	shelf->slots[slot].policy =
		put->terms.policy <= REPLACE_RANDOM ? put->terms.policy : REPLACE_AUTO;
	if (put->ref_flags & REF_WARM)
		shelf_note_hit(shelf, slot, put->reader, visit->now);
	if (scanned && queue_push(&shelf->passage, &(struct passer){ entry.name, visit->now })) {
		shelf->slots[slot].bringer = crowded ? mark_of(put->reader) : 0;
		trim_passage(shelf, tenant, visit->now);
	}
	return slot;
}
