/* What a full home does with the pages of a stream. A private stream is not even offered on its
 * first pass. A shared one is, and the policy alone would let it in: every node's hit on a new page
 * ages the others. So until it is read a second time it displaces no page that has lately hit.
 *
 * Nodes that read together still need each page for a while, stream or not, whatever the policy
 * thinks of it. Those pages go through a passage as long as their convoy: each takes the slot of
 * the oldest there. */
#include "cache/lender/volume/shared_index.h"

#define MINUTE (60 * SECOND)
/* Nodes that read a page within this time of each other are on the same pass. */
#define PASS_LASTS (5 * SECOND)
enum { PROVEN_MINUTES = 10, PASSAGE_PAGES_MIN = 256, DRIFT = 4, LEAVING_AT_ONCE = 64 };

static_assert(NO_SLOT == REPLACE_NONE, "the policy's choice is a slot");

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

static uint64_t passage_length(const struct shelf *shelf, const struct tenant *tenant)
{
	uint64_t length = convoy_length(&shelf->convoy, shelf->pages);
	return length ? min_u64(max_u64(length, PASSAGE_PAGES_MIN), tenant->pages / 2 + 1) : 0;
}

/* Returns the slot of the passage's oldest page if that was only passing through, or NO_SLOT. */
static uint32_t leave_passage(struct shelf *shelf, struct tenant *tenant)
{
	struct passer passer;
	queue_take(&tenant->passage, &passer, 1);
	uint32_t slot = shelf_find(shelf, passer.name);
	if (slot == NO_SLOT)
		return NO_SLOT;
	struct shelved *page = &shelf->slots[slot];
	const struct chunk *chunk = arena_chunk_of(&shelf->lender->arena, slot);
	bool spent =
		page->bringer && !page->admitted && chunk->tenant == tenant && !chunk->leaves_at;
	page->bringer = 0;
	return spent ? slot : NO_SLOT;
}

/* What leaves stays in the pool. The passage is slow to shrink, since in a full home it would cost
 * pages that hit to lengthen it again. */
static void trim_passage(struct shelf *shelf, struct tenant *tenant, uint64_t length, uint64_t now)
{
	for (unsigned i = 0; length && i < LEAVING_AT_ONCE && tenant->passage.length > length;
	     i++) {
		const struct passer *oldest = queue_at(&tenant->passage, 0);
		uint32_t slot = shelf_find(shelf, oldest->name);
		if (slot != NO_SLOT && shelf->slots[slot].bringer &&
		    now < oldest->at + PASS_LASTS && tenant->passage.length <= tenant->pages / 2)
			return;
		leave_passage(shelf, tenant);
	}
}

/* Nodes drift apart, so a page that no other has come for yet gets longer. */
static bool is_long_enough(const struct shelf *shelf, const struct tenant *tenant, uint64_t length)
{
	if (tenant->passage.length < length)
		return false;
	const struct passer *oldest = queue_at(&tenant->passage, 0);
	uint32_t slot = shelf_find(shelf, oldest->name);
	return slot == NO_SLOT || shelf->slots[slot].hit_in ||
	       tenant->passage.length >= min_u64(DRIFT * length, tenant->pages / 2);
}

/* The slot for one more page in the passage: its oldest's, or the least useful outside it. */
static uint32_t make_way(struct shelf *shelf, struct tenant *tenant, uint64_t length)
{
	uint32_t slot =
		is_long_enough(shelf, tenant, length) ? leave_passage(shelf, tenant) : NO_SLOT;
	if (slot == NO_SLOT)
		slot = replace_victim(tenant->replace);
	if (slot != NO_SLOT && shelf->slots[slot].bringer)
		slot = replace_insist(tenant->replace);
	return replace_overrule(tenant->replace, slot);
}

static bool would_displace_a_hit(struct shelf *shelf, struct tenant *tenant, uint64_t now)
{
	uint32_t victim = replace_victim(tenant->replace);
	return victim != REPLACE_NONE && is_proven(shelf, victim, now);
}

/* For a page that has come from the store, is not here yet, and was not asked for by a user. */
static uint32_t offer_new(struct visit *visit, struct tenant *tenant, const struct shared_put *put,
			  struct shared_entry entry, const void *record)
{
	struct shelf *shelf = shelf_of(visit->lender);
	uint64_t length = passage_length(shelf, tenant);
	convoy_brought(&shelf->convoy, entry.name, put->reader);
	bool full = !lender_find_room(visit, tenant), stream = put->ref_flags & REF_STREAM;
	trim_passage(shelf, tenant, length, visit->now);

	bool again = stream && full && comes_again(shelf, entry.name, put->reader, visit->now);
	bool spares = full && !again && (stream || length) &&
		      would_displace_a_hit(shelf, tenant, visit->now);
	if (spares && !length)
		return NO_SLOT;

	struct page_ref ref = { entry.name, NO_SLOT, put->ref_flags };
	uint32_t victim = lender_offer(visit, tenant, &ref, full);
	again |= !stream && !replace_offer_was_new(tenant->replace);
	bool welcome =
		!full || (victim != NO_SLOT && !shelf->slots[victim].bringer && (again || !spares));
	if (length && !welcome)
		victim = make_way(shelf, tenant, length);
	if (full && victim == NO_SLOT)
		return NO_SLOT;

	uint32_t slot = lender_accept(visit, tenant, victim, entry.name, record);
	shelf_index(shelf, slot, entry, put->ref_flags, false);
	if (length && queue_push(&tenant->passage, &(struct passer){ entry.name, visit->now }))
		shelf->slots[slot].bringer = mark_of(put->reader);
	shelf->slots[slot].admitted = welcome && again;
	return slot;
}

uint32_t shelf_offer(struct visit *visit, struct tenant *tenant, const struct shared_put *put,
		     struct shared_entry entry, const void *record)
{
	struct shelf *shelf = shelf_of(visit->lender);
	if (tenant && entry.name && !(put->ref_flags & (REF_WARM | REF_SWAP)) &&
	    tenant->policy == REPLACE_AUTO && !visit->lender->draining &&
	    shelf_find(shelf, entry.name) == NO_SLOT)
		return offer_new(visit, tenant, put, entry, record);
	uint32_t slot = shelf_store(visit, tenant, entry, put->ref_flags, record);
	if (slot != NO_SLOT && put->ref_flags & REF_WARM)
		shelf_note_hit(shelf, slot, put->reader, visit->now);
	return slot;
}
