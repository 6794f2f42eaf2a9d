#include "cache/lender/arena.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "net/io_memory.h"

#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23 /* refused before Linux 5.14, which does no harm */
#endif

enum { FAULTED_AT_ONCE = 32 }; /* slots */
enum { WHOLE = 1 << 15 };      /* among a slot's holds */
enum { PAGE_WORDS = PAGE_BYTES / sizeof(uint64_t) };

/* A chunk is the step in which a lender shrinks and is shared out, so it is small; but each one
 * that is pinned costs a registration. */
static size_t chunk_bytes_for(uint64_t limit_bytes)
{
	if (limit_bytes < 32 * MIB)
		return 256 * KIB;
	return limit_bytes < 64 * GIB ? MIB : 4 * MIB;
}

static size_t mapped_bytes(const struct arena *arena)
{
	return arena->chunk_limit * arena_chunk_cost(arena);
}

/* Locking on fault is charged in full yet touches nothing, so the whole arena is locked at once and
 * stays one mapping. Sanitizers turn the C library's calls into nothing. */
static int lock_memory(void *memory, size_t bytes)
{
	return (int)syscall(SYS_mlock2, memory, bytes, MLOCK_ONFAULT);
}

static int unlock_memory(void *memory, size_t bytes)
{
	return (int)syscall(SYS_munlock, memory, bytes);
}

static int lock_arena(struct arena *arena, uint64_t limit_bytes, struct error *why)
{
	if (!lock_memory(arena->memory, arena->chunk_limit * arena->chunk_bytes))
		return 0;
	if (arena->kind == ARENA_UNPAGED) {
		arena->kind = ARENA_FIRM;
		return 0;
	}
	struct rlimit limit = { 0 };
	getrlimit(RLIMIT_MEMLOCK, &limit);
	return error_set(why, -ENOMEM,
			 "cannot pin %" PRIu64 " MiB to lend: the locked-memory limit is %" PRIu64
			 " KiB.\nRaise it (ulimit -l, or LimitMEMLOCK= in a systemd unit), "
			 "lend less, or set lend_memory = lazy.",
			 (limit_bytes + MIB - 1) / MIB, (uint64_t)limit.rlim_cur / KIB);
}

static bool is_locked(enum arena_memory kind)
{
	return kind == ARENA_UNPAGED || kind == ARENA_PINNED;
}

int arena_init(struct arena *arena, uint64_t limit_bytes, enum arena_memory kind, struct error *why)
{
	*arena = (struct arena){ .kind = kind, .chunk_bytes = chunk_bytes_for(limit_bytes) };
	list_init(&arena->free);
	list_init(&arena->retired);
	arena->chunk_slots = (uint32_t)(arena->chunk_bytes / run_bytes(1, 1));
	arena->chunk_limit = (uint32_t)min_u64(limit_bytes / arena_chunk_cost(arena),
					       (NO_SLOT - 1) / arena->chunk_slots);
	if (!arena->chunk_limit)
		return 0;

	void *memory = mmap(NULL, mapped_bytes(arena), PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	if (memory == MAP_FAILED)
		return error_set(why, -errno,
				 "cannot reserve address space to lend %" PRIu64 " MiB: %s.\n"
				 "Lend less, or check ulimit -v and vm.overcommit_memory.",
				 limit_bytes / MIB, strerror(errno));
	madvise(memory, mapped_bytes(arena), MADV_NOHUGEPAGE);
	madvise(memory, mapped_bytes(arena), MADV_DONTFORK);
	madvise(memory, mapped_bytes(arena), MADV_DONTDUMP);

	arena->memory = memory;
	arena->chunks = (struct chunk *)(arena->memory + arena->chunk_limit * arena->chunk_bytes);
	arena->names = (_Atomic uint64_t *)(arena->chunks + arena->chunk_limit);
	arena->nodes = (struct replace_node *)(arena->names + arena_slot_limit(arena));
	arena->states = (struct slot_state *)(arena->nodes + arena_slot_limit(arena));
	return is_locked(kind) ? lock_arena(arena, limit_bytes, why) : 0;
}

static void *memory_of(const struct arena *arena, const struct chunk *chunk)
{
	return arena->memory + (size_t)(chunk - arena->chunks) * arena->chunk_bytes;
}

void arena_destroy(struct arena *arena)
{
	for (uint32_t i = 0; i < arena->chunks_touched; i++) {
		io_memory_remove(memory_of(arena, &arena->chunks[i]));
		if (arena->chunks[i].window)
			arena->chunks[i].exposer->revoke(arena->chunks[i].window);
	}
	if (arena->memory)
		munmap(arena->memory, mapped_bytes(arena));
}

uint64_t arena_chunk_cost(const struct arena *arena)
{
	return arena->chunk_bytes + sizeof(struct chunk) +
	       arena->chunk_slots *
		       (sizeof(uint64_t) + sizeof(struct replace_node) + sizeof(struct slot_state));
}

bool arena_hold(const struct arena *arena, uint32_t slot)
{
	_Atomic uint16_t *holds = &arena->states[slot].holds;
	uint16_t seen = *holds;
	while (seen >= WHOLE && seen < UINT16_MAX)
		if (atomic_compare_exchange_weak(holds, &seen, seen + 1))
			return true;
	return false;
}

void arena_release(const struct arena *arena, uint32_t slot)
{
	arena->states[slot].holds--;
}

bool arena_close(const struct arena *arena, uint32_t slot)
{
	_Atomic uint16_t *holds = &arena->states[slot].holds;
	uint16_t seen = *holds;
	return !seen || (seen == WHOLE && atomic_compare_exchange_strong(holds, &seen, 0));
}

/* Whether no thread uses a retired chunk any more. If so, none can begin to. */
static bool close_chunk(const struct arena *arena, const struct chunk *chunk)
{
	uint32_t first = arena_first_slot(arena, chunk);
	for (uint32_t slot = first; slot < first + arena->chunk_slots; slot++)
		if (!arena_close(arena, slot))
			return false;
	return !chunk->exposing;
}

/* A retired chunk passes straight to its next tenant, unless a device can still read it for the
 * last. */
static struct chunk *reuse_retired(struct arena *arena)
{
	if (list_empty(&arena->retired))
		return NULL;
	struct chunk *chunk = container_of(arena->retired.prev, struct chunk, link);
	if (!close_chunk(arena, chunk) || chunk->window ||
	    io_memory_is_registered(memory_of(arena, chunk)))
		return NULL;
	if (arena->kind == ARENA_PINNED)
		memset(memory_of(arena, chunk), 0, arena->chunk_bytes); /* the next will have one */
	list_remove(&chunk->link);
	arena->chunks_retired--;
	return chunk;
}

static struct chunk *take_free(struct arena *arena)
{
	if (list_empty(&arena->free))
		return arena->chunks_touched < arena->chunk_limit
			       ? &arena->chunks[arena->chunks_touched++]
			       : NULL;
	struct chunk *chunk = list_first(&arena->free, struct chunk, link);
	list_remove(&chunk->link);
	return chunk;
}

struct chunk *arena_take(struct arena *arena, struct tenant *tenant)
{
	struct chunk *chunk = reuse_retired(arena) ?: take_free(arena);
	if (!chunk)
		return NULL;
	*chunk = (struct chunk){ .tenant = tenant };
	list_init(&chunk->link);
	list_init(&chunk->open_link);
	list_init(&chunk->read_link);
	arena->chunks_held++;
	if (arena->kind == ARENA_PINNED)
		io_memory_add(memory_of(arena, chunk), arena->chunk_bytes);
	return chunk;
}

void arena_retire(struct arena *arena, struct chunk *chunk)
{
	chunk->tenant = NULL;
	list_append(&arena->retired, &chunk->link);
	arena->chunks_held--;
	arena->chunks_retired++;
}

struct chunk *arena_begin_return(struct arena *arena)
{
	list_for_each (at, &arena->retired) {
		struct chunk *chunk = container_of(at, struct chunk, link);
		if (close_chunk(arena, chunk)) {
			list_remove(at);
			return chunk;
		}
	}
	return NULL;
}

/* A hole that stayed in the locked range would be two more mappings, of which there are 65,530. */
static bool discard_locked(void *memory, size_t bytes)
{
	if (!madvise(memory, bytes, MADV_DONTNEED_LOCKED))
		return true;
	bool discarded = !unlock_memory(memory, bytes) && !madvise(memory, bytes, MADV_DONTNEED);
	lock_memory(memory, bytes);
	return discarded;
}

bool arena_return(const struct arena *arena, struct chunk *chunk)
{
	/* A registration keeps its pages, whatever becomes of the mapping: it must go first. */
	void *memory = memory_of(arena, chunk);
	bool was_registered = chunk->window || io_memory_is_registered(memory);
	io_memory_remove(memory);
	if (chunk->window)
		chunk->exposer->revoke(chunk->window);
	if (was_registered) /* libibverbs may have undone this */
		madvise(memory, arena->chunk_bytes, MADV_DONTFORK);
	chunk->window = NULL;
	if (is_locked(arena->kind))
		return discard_locked(memory, arena->chunk_bytes);
	/* It is still locked if the arena has only just turned lazy. */
	return !madvise(memory, arena->chunk_bytes, MADV_DONTNEED) ||
	       discard_locked(memory, arena->chunk_bytes);
}

void arena_end_return(struct arena *arena, struct chunk *chunk, bool returned)
{
	if (returned)
		list_prepend(&arena->free, &chunk->link);
	else
		list_append(&arena->retired, &chunk->link);
	arena->chunks_retired -= returned;
}

/* A page fault costs as much as the rest of a put, so a chunk that is filling up is faulted in some
 * way ahead. Those pages are firm until they are advised. */
uint32_t arena_due_to_fault(struct arena *arena, uint32_t slot)
{
	struct chunk *chunk = &arena->chunks[slot / arena->chunk_slots];
	uint32_t within = slot % arena->chunk_slots;
	if (within < chunk->faulted_in)
		return 0;
	chunk->faulted_in = (uint32_t)min_u64(within + FAULTED_AT_ONCE, arena->chunk_slots);
	return chunk->faulted_in - within;
}

void arena_fault_in(const struct arena *arena, uint32_t slot, uint32_t count)
{
	uint8_t *start = arena_page(arena, slot);
	size_t before = (uintptr_t)start % (size_t)getpagesize();
	madvise(start - before, before + count * PAGE_BYTES, MADV_POPULATE_WRITE);
}

/* The lowest, so that the pages of a run are neighbours. */
uint32_t arena_find_slot(const struct arena *arena, const struct chunk *chunk)
{
	uint32_t first = arena_first_slot(arena, chunk);
	for (uint32_t base = 0; base < arena->chunk_slots; base += 64) {
		uint64_t vacant = ~chunk->taken[base / 64] & low_bits(arena->chunk_slots - base);
		for (; vacant; vacant &= vacant - 1)
			if (arena_close(arena, first + base + first_bit(vacant)))
				return first + base + first_bit(vacant);
	}
	return NO_SLOT;
}

void arena_take_slot(struct arena *arena, uint32_t slot, uint64_t name)
{
	struct chunk *chunk = &arena->chunks[slot / arena->chunk_slots];
	uint32_t within = slot % arena->chunk_slots;
	chunk->taken[within / 64] |= 1ULL << within % 64;
	chunk->used++;
	atomic_store_explicit(&arena->names[slot], name, memory_order_relaxed);
}

void arena_free_slot(struct arena *arena, uint32_t slot)
{
	struct chunk *chunk = &arena->chunks[slot / arena->chunk_slots];
	uint32_t within = slot % arena->chunk_slots;
	chunk->taken[within / 64] &= ~(1ULL << within % 64);
	chunk->used--;
	atomic_store_explicit(&arena->names[slot], 0, memory_order_relaxed);
}

struct chunk *arena_chunk_of(const struct arena *arena, uint32_t slot)
{
	return slot < arena_slot_limit(arena) ? &arena->chunks[slot / arena->chunk_slots] : NULL;
}

uint32_t arena_first_slot(const struct arena *arena, const struct chunk *chunk)
{
	return (uint32_t)(chunk - arena->chunks) * arena->chunk_slots;
}

uint8_t *arena_page(const struct arena *arena, uint32_t slot)
{
	uint8_t *memory = memory_of(arena, &arena->chunks[slot / arena->chunk_slots]);
	return memory + slot % arena->chunk_slots * PAGE_BYTES;
}

struct page_seal *arena_seal(const struct arena *arena, uint32_t slot)
{
	uint8_t *memory = memory_of(arena, &arena->chunks[slot / arena->chunk_slots]);
	return (struct page_seal *)(memory + arena->chunk_slots * PAGE_BYTES) +
	       slot % arena->chunk_slots;
}

void arena_prefetch_tables(const struct arena *arena, uint32_t slot)
{
	__builtin_prefetch((const void *)&arena->names[slot]);
	__builtin_prefetch(&arena->states[slot], 1);
	__builtin_prefetch(&arena->nodes[slot], 1);
	__builtin_prefetch(&arena->chunks[slot / arena->chunk_slots], 1);
}

void arena_prefetch_page(const struct arena *arena, uint32_t slot)
{
	__builtin_prefetch(arena_seal(arena, slot));
	__builtin_prefetch(arena_page(arena, slot));
}

static uint64_t word_of(const void *page, unsigned index)
{
	uint64_t word;
	memcpy(&word, (const char *)page + index * sizeof(word), sizeof(word));
	return word;
}

bool arena_begin_write(const struct arena *arena, uint32_t slot)
{
	if (arena->states[slot].holds)
		return false;
	atomic_store_explicit(&arena->states[slot].holds, 1, memory_order_relaxed);
	return true;
}

void arena_end_write(const struct arena *arena, uint32_t slot)
{
	arena->states[slot].holds = WHOLE;
}

void arena_write(const struct arena *arena, uint32_t slot, struct sealed_page from)
{
	uint16_t witness = 0;
	while (witness < PAGE_WORDS && !word_of(from.page, witness))
		witness++;
	arena->states[slot].witness = witness;
	memcpy(arena_seal(arena, slot), from.seal, sizeof(struct page_seal));
	memcpy(arena_page(arena, slot), from.page, PAGE_BYTES);
}

bool arena_was_reclaimed(const struct arena *arena, uint32_t slot)
{
	return arena->kind == ARENA_LAZY && arena->states[slot].witness < PAGE_WORDS &&
	       !word_of(arena_page(arena, slot), arena->states[slot].witness);
}

/* Where the machine's pages are larger than a slot, the one with the first seals stays firm. */
void arena_advise(const struct arena *arena, uint32_t slot, uint32_t count)
{
	if (arena->kind != ARENA_LAZY)
		return;
	size_t page = (size_t)getpagesize(), within = slot % arena->chunk_slots;
	size_t from = within * PAGE_BYTES / page * page;
	size_t to = min_u64((within + count) * PAGE_BYTES,
			    arena->chunk_slots * PAGE_BYTES / page * page);
	if (from < to)
		madvise(arena_page(arena, slot - (uint32_t)within) + from, to - from, MADV_FREE);
}

void arena_make_lazy(const struct arena *arena, uint32_t number)
{
	unlock_memory(memory_of(arena, &arena->chunks[number]), arena->chunk_bytes);
	arena_advise(arena, number * arena->chunk_slots, arena->chunk_slots);
}
