/* What a full home does with the pages of a stream. A private stream is not even offered on its
 * first pass. A shared one is, and the policy alone would let it in: every node's hit on a new page
 * ages the others. So until it is read a second time it displaces no page that has lately hit.
 *
 * Nodes that read together still need each page for a while, stream or not, whatever the policy
 * thinks of it. Those pages go through a FIFO that is as long as the last node lags behind the
 * first (see policy/sync_scan.h): each takes the slot of the oldest there. */
#include "cache/lender/volume/shared_index.h"

#define MINUTE (60 * SECOND)
/* Nodes that read a page within this time of each other are on the same pass. */
#define PASS_LASTS (5 * SECOND)
enum { RECENT_MINUTES = 10, FIFO_PAGES_MIN = 256, DRIFT = 4, LEAVING_AT_ONCE = 64 };

static_assert(NO_SLOT == REPLACE_NONE, "the policy's choice is a slot");

static uint16_t minute_of(uint64_t now)
{
	return (uint16_t)(1 + now / MINUTE % UINT16_MAX);
}

static unsigned mark_of(uint64_t reader)
{
	return 1 + (unsigned)(reader % ((1U << FILLER_BITS) - 1));
}

void scan_fifo_note_hit(struct shared_index *shared, uint32_t slot, uint64_t reader, uint64_t now)
{
	struct shared_page *page = &shared->slots[slot];
	page->hit_in = minute_of(now);
	if (page->filler == mark_of(reader))
		page->filler = 0;
}

static bool has_hit_lately(const struct shared_index *shared, uint32_t slot, uint64_t now)
{
	uint16_t hit_in = shared->slots[slot].hit_in;
	return hit_in && (uint16_t)(minute_of(now) - hit_in) <= RECENT_MINUTES;
}

/* Notes that the page found the home full; true if it did so on an earlier pass too. */
static bool comes_again(struct shared_index *shared, uint64_t name, uint64_t reader, uint64_t now)
{
	uint64_t extent = extent_of_name(name), bit = bit_of_name(name);
	struct stream_ghost *seen = &shared->stream_ghosts[extent % shared->stream_ghost_count];
	if (seen->extent != extent)
		*seen = (struct stream_ghost){ .extent = extent, .reader = reader, .at = now };
	bool again = seen->pages & bit && (seen->reader == reader || now >= seen->at + PASS_LASTS);
	seen->pages |= bit;
	return again;
}

static uint64_t wanted_length(const struct tenant *tenant, uint64_t lag)
{
	return lag ? min_u64(max_u64(lag, FIFO_PAGES_MIN), tenant->pages / 2 + 1) : 0;
}

/* Returns the slot of the FIFO's oldest page if that was only passing through, or NO_SLOT. */
static uint32_t pop_oldest(struct shared_index *shared, struct tenant *tenant)
{
	struct scan_fifo_entry entry;
	queue_take(&tenant->scan_fifo, &entry, 1);
	uint32_t slot = shared_index_find(shared, entry.name);
	if (slot == NO_SLOT)
		return NO_SLOT;
	struct shared_page *page = &shared->slots[slot];
	const struct chunk *chunk = arena_chunk_of(&shared->lender->arena, slot);
	bool spent =
		page->filler && !page->admitted && chunk->tenant == tenant && !chunk->leaves_at;
	page->filler = 0;
	return spent ? slot : NO_SLOT;
}

/* What leaves stays in the pool. The FIFO is slow to shrink, since in a full home it would cost
 * pages that hit to lengthen it again. */
static void trim_fifo(struct shared_index *shared, struct tenant *tenant, uint64_t length,
		      uint64_t now)
{
	for (unsigned i = 0; length && i < LEAVING_AT_ONCE && tenant->scan_fifo.length > length;
	     i++) {
		const struct scan_fifo_entry *oldest = queue_at(&tenant->scan_fifo, 0);
		uint32_t slot = shared_index_find(shared, oldest->name);
		if (slot != NO_SLOT && shared->slots[slot].filler &&
		    now < oldest->at + PASS_LASTS && tenant->scan_fifo.length <= tenant->pages / 2)
			return;
		pop_oldest(shared, tenant);
	}
}

/* Nodes drift apart, so a page that no other has come for yet gets longer. */
static bool is_long_enough(const struct shared_index *shared, const struct tenant *tenant,
			   uint64_t length)
{
	if (tenant->scan_fifo.length < length)
		return false;
	const struct scan_fifo_entry *oldest = queue_at(&tenant->scan_fifo, 0);
	uint32_t slot = shared_index_find(shared, oldest->name);
	return slot == NO_SLOT || shared->slots[slot].hit_in ||
	       tenant->scan_fifo.length >= min_u64(DRIFT * length, tenant->pages / 2);
}

/* The slot for one more page in the FIFO: its oldest's, or the least useful outside it. */
static uint32_t make_way(struct shared_index *shared, struct tenant *tenant, uint64_t length)
{
	uint32_t slot =
		is_long_enough(shared, tenant, length) ? pop_oldest(shared, tenant) : NO_SLOT;
	if (slot == NO_SLOT)
		slot = replace_victim(tenant->replace);
	if (slot != NO_SLOT && shared->slots[slot].filler)
		slot = replace_insist(tenant->replace);
	return replace_overrule(tenant->replace, slot);
}

static bool would_displace_a_hit(struct shared_index *shared, struct tenant *tenant, uint64_t now)
{
	uint32_t victim = replace_victim(tenant->replace);
	return victim != REPLACE_NONE && has_hit_lately(shared, victim, now);
}

/* For a page that has come from the store, is not here yet, and was not asked for by a user. */
static uint32_t offer_new(struct request_ctx *ctx, struct tenant *tenant,
			  const struct shared_put *put, uint64_t lag, struct shared_entry entry,
			  struct sealed_page sealed)
{
	struct shared_index *shared = ctx->lender->shared;
	uint64_t length = wanted_length(tenant, lag);
	sync_scan_note_fill(&shared->sync_scan, entry.name, put->reader);
	bool full = !lender_find_room(ctx, tenant), stream = put->ref_flags & REF_STREAM;
	trim_fifo(shared, tenant, length, ctx->now);

	bool again = stream && full && comes_again(shared, entry.name, put->reader, ctx->now);
	bool spares = full && !again && (stream || length) &&
		      would_displace_a_hit(shared, tenant, ctx->now);
	if (spares && !length)
		return NO_SLOT;

	struct page_ref ref = { entry.name, NO_SLOT, put->ref_flags };
	uint32_t victim = lender_offer(ctx, tenant, &ref, full);
	again |= !stream && !replace_offer_was_new(tenant->replace);
	bool welcome =
		!full || (victim != NO_SLOT && !shared->slots[victim].filler && (again || !spares));
	if (length && !welcome)
		victim = make_way(shared, tenant, length);
	if (full && victim == NO_SLOT)
		return NO_SLOT;

	uint32_t slot = lender_accept(ctx, tenant, victim, entry.name, sealed);
	if (slot == NO_SLOT)
		return NO_SLOT;
	shared_index_add(shared, slot, entry, put->ref_flags, false);
	if (length &&
	    queue_push(&tenant->scan_fifo, &(struct scan_fifo_entry){ entry.name, ctx->now }))
		shared->slots[slot].filler = mark_of(put->reader);
	shared->slots[slot].admitted = welcome && again;
	return slot;
}

uint32_t scan_fifo_offer(struct request_ctx *ctx, struct tenant *tenant,
			 const struct shared_put *put, uint64_t lag, struct shared_entry entry,
			 struct sealed_page sealed)
{
	struct shared_index *shared = ctx->lender->shared;
	if (tenant && entry.name && !(put->ref_flags & (REF_WARM | REF_SWAP)) &&
	    tenant->policy == REPLACE_AUTO && !ctx->lender->draining &&
	    shared_index_find(shared, entry.name) == NO_SLOT)
		return offer_new(ctx, tenant, put, lag, entry, sealed);
	uint32_t slot = shared_index_store(ctx, tenant, entry, put->ref_flags, sealed);
	if (slot != NO_SLOT && put->ref_flags & REF_WARM)
		scan_fifo_note_hit(shared, slot, put->reader, ctx->now);
	return slot;
}
