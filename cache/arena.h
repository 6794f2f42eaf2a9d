/* cache/arena.h: lent RAM, taken from the kernel and given back a chunk at a time, and the slots in
 * each chunk. It never decides what to keep.
 * Threads: the owner locks, except for arena_advise. */
#pragma once

#include "base/error.h"
#include "base/list.h"
#include "cache/messages.h"
#include "cache/replace.h"

enum { CHUNK_SLOTS_MAX = 1024 };

struct chunk {
	uint32_t used;
	uint32_t faulted_in; /* the slots below this have had memory */
	uint64_t taken[CHUNK_SLOTS_MAX / 64];

	/* The rest is for whoever took the chunk. */
	struct tenant *tenant; /* NULL while the chunk is the kernel's */
	struct list link, open_link, read_link;
	struct rpc_window *window;
	const struct rpc_exposer *exposer;
	uint64_t leaves_at; /* 0 while it stays */
	uint32_t hits;
};

struct arena {
	bool pinned;
	atomic_bool firm; /* no advice is given for now */
	size_t chunk_bytes;
	uint32_t chunk_slots;
	uint32_t chunk_limit, chunks_held;
	uint32_t lowest_free; /* no chunk below it is free */
	uint8_t *memory;
	struct chunk *chunks;
	uint64_t *names; /* by slot; 0 where it is free */
	struct replace_node *nodes;
};

/* Takes address space only. */
int arena_init(struct arena *arena, uint64_t limit_bytes, bool pinned, struct error *why);
void arena_destroy(struct arena *arena);

/* The RAM that one chunk takes, with its share of the tables. */
uint64_t arena_chunk_cost(const struct arena *arena);

struct chunk *arena_take(struct arena *arena, struct tenant *tenant); /* NULL if there is none */
void arena_give_back(struct arena *arena, struct chunk *chunk);	      /* empty, and unexposed */

uint32_t arena_take_slot(struct arena *arena, struct chunk *chunk, uint64_t name);
void arena_free_slot(struct arena *arena, uint32_t slot);

/* The chunk of a slot, or NULL if the number is out of range. */
struct chunk *arena_chunk_of(const struct arena *arena, uint32_t slot);
uint32_t arena_first_slot(const struct arena *arena, const struct chunk *chunk);
struct record *arena_record(const struct arena *arena, uint32_t slot);

/* Lets the kernel take back lazy slots, all of one chunk. A write cancels this, and a read makes
 * reclaim slower. It needs no lock: at worst it loses a page, as the kernel may at any time. */
void arena_advise(const struct arena *arena, uint32_t slot, uint32_t count);
void arena_cancel_advice(const struct arena *arena, const struct chunk *chunk);
