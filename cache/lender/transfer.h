/* cache/lender/transfer.h: moves the bytes of pages into and out of their slots, without the
 * lender's lock. A slot is held meanwhile: it may be freed, but it is not written anew, and its
 * chunk goes neither to another tenant nor to the kernel. Nothing ever waits for a hold. A put
 * takes another slot, and whoever lets go of a retired chunk last returns it.
 * Threads: these are called without the lock, unless they say otherwise. */
#pragma once

#include "cache/lender/arena.h"

/* The pages that a request asks for. Bit N is for the Nth. */
struct outgoing_run {
	uint64_t held;
	uint64_t reclaimed; /* held, but the kernel has taken them back */
	uint64_t found;	    /* the caller sets these, under the lock */
	uint32_t slots[BATCH_PAGES];
};

/* Holds the slot for page `i`, if it has a whole page of that name. With or without the lock. Only
 * under it can the caller tell that the page is still there, and whose it is. */
bool outgoing_hold(struct outgoing_run *out, const struct arena *arena, unsigned i, uint32_t slot,
		   uint64_t name);

/* Copies a held page. False if the kernel has taken it back. */
bool outgoing_copy(const struct outgoing_run *out, const struct arena *arena, unsigned i,
		   struct page_seal *seal, void *page);

void outgoing_release(struct outgoing_run *out,
		      const struct arena *arena); /* with the lock or not */

/* Makes the reply's bulk of the pages found, for `count` that were asked for, and releases them or
 * leaves that to outgoing_sent. It may clear bits of `found`. */
void outgoing_send(struct outgoing_run *out, const struct arena *arena, unsigned count,
		   struct rpc_message *reply);
void outgoing_sent(const struct arena *arena, const struct rpc_message *reply);

/* The pages that a request has been given slots for. */
struct incoming_run {
	unsigned count;
	struct incoming_page {
		struct sealed_page from;
		uint64_t name;
		uint32_t slot;
		uint32_t fault_in; /* slots, from this one on */
	} pages[BATCH_PAGES];
};

/* Under the lock, for a slot that has been closed. `from` must last until incoming_write. True if
 * that will fault memory in. */
bool incoming_add(struct incoming_run *in, struct arena *arena, uint32_t slot,
		  struct sealed_page from);

/* The last thing before the lock is let go. Holds the slots that the pages still have. */
void incoming_hold(struct incoming_run *in, const struct arena *arena);

void incoming_write(const struct incoming_run *in, const struct arena *arena);
