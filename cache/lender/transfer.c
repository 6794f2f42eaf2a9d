#include "cache/lender/transfer.h"

/* A shorter reply is copied, so that the network can send it together with others. */
enum { IN_PLACE_PAGES_MIN = 16 };

/* What the reply's buffer holds while its pages are sent from the arena. */
struct reply_in_place {
	struct page_seal seals[BATCH_PAGES];
	struct iovec parts[1 + BATCH_PAGES];
	struct outgoing_run out;
};

bool outgoing_hold(struct outgoing_run *out, const struct arena *arena, unsigned i, uint32_t slot,
		   uint64_t name)
{
	uint64_t bit = 1ULL << i;
	if (out->held & bit)
		arena_release(arena, out->slots[i]);
	out->held &= ~bit;
	out->reclaimed &= ~bit;
	if (slot < arena_slot_limit(arena)) {
		arena_prefetch_tables(arena, slot);
		arena_prefetch_page(arena, slot);
	}
	if (!arena_has(arena, slot, name) || !arena_hold(arena, slot))
		return false;
	out->slots[i] = slot;
	out->held |= bit;
	out->reclaimed |= arena_was_reclaimed(arena, slot) ? bit : 0;
	return true;
}

bool outgoing_copy(const struct outgoing_run *out, const struct arena *arena, unsigned i,
		   struct page_seal *seal, void *page)
{
	*seal = *arena_seal(arena, out->slots[i]);
	memcpy(page, arena_page(arena, out->slots[i]), PAGE_BYTES);
	atomic_signal_fence(memory_order_seq_cst); /* the kernel may take the page midway */
	return !arena_was_reclaimed(arena, out->slots[i]);
}

static void release_some(struct outgoing_run *out, const struct arena *arena, uint64_t pages)
{
	out->held &= ~pages;
	for (; pages; pages &= pages - 1)
		arena_release(arena, out->slots[first_bit(pages)]);
}

void outgoing_release(struct outgoing_run *out, const struct arena *arena)
{
	release_some(out, arena, out->held);
}

static void send_in_place(const struct outgoing_run *out, const struct arena *arena, unsigned count,
			  struct rpc_message *reply)
{
	struct reply_in_place *kept = reply->bulk;
	kept->out = *out;
	rpc_add_part(reply, kept->parts, kept->seals, run_bytes(count, 0));
	for (uint64_t left = out->found; left; left &= left - 1) {
		unsigned i = first_bit(left);
		kept->seals[i] = *arena_seal(arena, out->slots[i]);
		rpc_add_part(reply, kept->parts, arena_page(arena, out->slots[i]), PAGE_BYTES);
	}
}

static void send_copies(struct outgoing_run *out, const struct arena *arena, unsigned count,
			struct rpc_message *reply)
{
	struct page_seal *seals = reply->bulk;
	reply->bulk_bytes = run_bytes(count, 0);
	for (uint64_t left = out->found; left; left &= left - 1) {
		unsigned i = first_bit(left);
		if (outgoing_copy(out, arena, i, &seals[i],
				  (char *)reply->bulk + reply->bulk_bytes))
			reply->bulk_bytes += PAGE_BYTES;
		else
			out->found &= ~(1ULL << i);
	}
	outgoing_release(out, arena);
}

/* Only a copy of a lazy page can be known to be whole when it leaves. */
void outgoing_send(struct outgoing_run *out, const struct arena *arena, unsigned count,
		   struct rpc_message *reply)
{
	release_some(out, arena, out->held & ~out->found);
	memset(reply->bulk, 0, run_bytes(count, 0));
	if (arena->kind != ARENA_LAZY && bits_set(out->found) >= IN_PLACE_PAGES_MIN)
		send_in_place(out, arena, count, reply);
	else
		send_copies(out, arena, count, reply);
}

void outgoing_sent(const struct arena *arena, const struct rpc_message *reply)
{
	struct reply_in_place *kept = reply->bulk;
	outgoing_release(&kept->out, arena);
}

bool incoming_add(struct incoming_run *in, struct arena *arena, uint32_t slot,
		  struct sealed_page from)
{
	uint32_t fault_in = arena_due_to_fault(arena, slot);
	in->pages[in->count++] = (struct incoming_page){ from, arena->names[slot], slot, fault_in };
	return fault_in;
}

/* A page may have been displaced by a later one of the same request, even of the same name. */
void incoming_hold(struct incoming_run *in, const struct arena *arena)
{
	for (unsigned i = in->count; i--;) {
		struct incoming_page *page = &in->pages[i];
		if (!arena_has(arena, page->slot, page->name) ||
		    !arena_begin_write(arena, page->slot))
			page->slot = NO_SLOT;
	}
}

/* How many pages, from the Nth on, have neighbouring slots in one chunk. */
static unsigned run_length(const struct incoming_run *in, const struct arena *arena, unsigned first)
{
	uint32_t slot = in->pages[first].slot,
		 left = arena->chunk_slots - slot % arena->chunk_slots;
	unsigned length = 1;
	while (slot != NO_SLOT && length < left && first + length < in->count &&
	       in->pages[first + length].slot == slot + length)
		length++;
	return length;
}

/* Writing to lazy memory makes it firm, so each run is advised again. */
void incoming_write(const struct incoming_run *in, const struct arena *arena)
{
	for (unsigned first = 0, length; first < in->count; first += length) {
		const struct incoming_page *run = &in->pages[first];
		length = run_length(in, arena, first);
		if (run->slot == NO_SLOT)
			continue;
		for (unsigned i = 0; i < length; i++) {
			if (run[i].fault_in)
				arena_fault_in(arena, run[i].slot, run[i].fault_in);
			arena_write(arena, run[i].slot, run[i].from);
		}
		arena_advise(arena, run->slot, length);
		for (unsigned i = 0; i < length; i++)
			arena_end_write(arena, run[i].slot);
	}
}
