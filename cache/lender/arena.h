/* cache/lender/arena.h: lent RAM, taken from the kernel and given back a chunk at a time, and the
 * slots in each chunk. It never decides what to keep.
 *
 * A chunk is free, held by a tenant, or retired: empty, but with its memory still to be returned.
 * That takes system calls, so it is a step of its own, which the owner takes without its lock.
 * Threads: the owner locks, except where a function says otherwise. */
#pragma once

#include <sys/mman.h>

#include "base/error.h"
#include "base/list.h"
#include "cache/policy/replace.h"
#include "cache/wire/messages.h"

#ifndef MADV_DONTNEED_LOCKED
#define MADV_DONTNEED_LOCKED 24 /* Linux 5.18 */
#endif

enum { CHUNK_SLOTS_MAX = 1024 };

struct chunk {
	uint32_t used;
	uint32_t faulted_in; /* the slots below this have had memory */
	uint64_t taken[CHUNK_SLOTS_MAX / 64];
	struct tenant *tenant; /* NULL unless it is held */
	struct list link;      /* the tenant's while it is held, and otherwise the arena's */

	/* For one-sided READ. While `exposing`, the first two belong to the thread that set it. */
	struct rpc_window *window;
	const struct rpc_exposer *exposer;
	bool exposing;

	/* The rest is for whoever took the chunk. */
	struct list open_link, read_link;
	uint64_t leaves_at; /* 0 while it stays */
	uint32_t hits;
};

enum arena_memory {
	ARENA_FIRM,    /* it stays until it is given back, or the process is killed */
	ARENA_UNPAGED, /* the same, and kept out of swap if this user may lock that much */
	ARENA_LAZY,    /* the kernel may discard it at any time */
	ARENA_PINNED,  /* locked, and may be registered for RDMA */
};

struct slot_state {
	_Atomic uint16_t holds; /* a count, and a flag while it has a whole page */
	uint16_t witness;	/* a word of the page that was not zero, if it has one */
};

struct arena {
	_Atomic enum arena_memory kind;
	size_t chunk_bytes;
	uint32_t chunk_slots;
	uint32_t chunk_limit, chunks_held;
	_Atomic uint32_t chunks_retired; /* with those that are being returned */
	uint32_t chunks_touched;	 /* those from here on have never been held */
	struct list free, retired;
	uint8_t *memory;
	struct chunk *chunks;
	_Atomic uint64_t *names; /* by slot; 0 where it is free */
	struct replace_node *nodes;
	struct slot_state *states;
};

/* Takes address space only. */
int arena_init(struct arena *arena, uint64_t limit_bytes, enum arena_memory kind,
	       struct error *why);
void arena_destroy(struct arena *arena);

static inline uint32_t arena_slot_limit(const struct arena *arena)
{
	return arena->chunk_limit * arena->chunk_slots;
}

/* The RAM that one chunk takes, with its share of the tables. */
uint64_t arena_chunk_cost(const struct arena *arena);

struct chunk *arena_take(struct arena *arena, struct tenant *tenant); /* NULL if there is none */
void arena_retire(struct arena *arena, struct chunk *chunk);	      /* it must be empty */

/* The three steps of returning a retired chunk; the first gives NULL if there is none. The second
 * needs no lock, and says whether the kernel took the memory. If not, the chunk stays retired. */
struct chunk *arena_begin_return(struct arena *arena);
bool arena_return(const struct arena *arena, struct chunk *chunk);
void arena_end_return(struct arena *arena, struct chunk *chunk, bool returned);

/* A free slot, now closed; NO_SLOT if there is none, or all are still held. */
uint32_t arena_find_slot(const struct arena *arena, const struct chunk *chunk);
void arena_take_slot(struct arena *arena, uint32_t slot, uint64_t name);
void arena_free_slot(struct arena *arena, uint32_t slot);

/* The chunk of a slot, or NULL if the number is out of range. */
struct chunk *arena_chunk_of(const struct arena *arena, uint32_t slot);
uint32_t arena_first_slot(const struct arena *arena, const struct chunk *chunk);

/* Whether the slot, which may be any number, has this name. It needs no lock. */
static inline bool arena_has(const struct arena *arena, uint32_t slot, uint64_t name)
{
	return name && slot < arena_slot_limit(arena) && arena->names[slot] == name;
}

/* These start to fetch what a request will touch, so that its cache misses overlap. GCC drops a
 * call to either that it can see into, so they are only for other files. */
void arena_prefetch_tables(const struct arena *arena, uint32_t slot);
void arena_prefetch_page(const struct arena *arena, uint32_t slot);

/* Keeps a slot's bytes as they are; false unless it has a whole page. These two need no lock. */
bool arena_hold(const struct arena *arena, uint32_t slot);
void arena_release(const struct arena *arena, uint32_t slot);

/* False if the slot is held. Otherwise no one can hold it until it has been written again. */
bool arena_close(const struct arena *arena, uint32_t slot);

/* A chunk's memory has a page for each slot, and then a seal for each. Seals are never lazy. */
uint8_t *arena_page(const struct arena *arena, uint32_t slot);
struct page_seal *arena_seal(const struct arena *arena, uint32_t slot);

/* A page with its seal, wherever they lie. The seal may be unaligned. */
struct sealed_page {
	const void *seal, *page;
};

/* The steps of writing a closed slot, of which only the first needs the lock. That holds the slot,
 * or returns false if it is held already. */
bool arena_begin_write(const struct arena *arena, uint32_t slot);
void arena_write(const struct arena *arena, uint32_t slot, struct sealed_page from);
void arena_end_write(const struct arena *arena, uint32_t slot);

/* How many slots, from this one on, its writer is to fault in. That takes no lock, but a hold. */
uint32_t arena_due_to_fault(struct arena *arena, uint32_t slot);
void arena_fault_in(const struct arena *arena, uint32_t slot, uint32_t count);

/* Whether the kernel has taken a held page back, and left zeros in place of other bytes. */
bool arena_was_reclaimed(const struct arena *arena, uint32_t slot);

/* Lets the kernel take back lazy slots, all of one chunk. A write cancels this, and a read makes
 * reclaim slower. It needs no lock: at worst it loses a page, as the kernel may at any time. */
void arena_advise(const struct arena *arena, uint32_t slot, uint32_t count);

/* The same for a whole chunk, held or not, of an arena that was firm before. */
void arena_make_lazy(const struct arena *arena, uint32_t number);
