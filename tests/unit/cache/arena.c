/* Lent memory, by the kernel's own account of it. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "cache/lender/arena.h"

enum { CHUNKS = 24 };

static struct arena arena;
static struct chunk *chunks[CHUNKS];

static void fill(enum arena_memory kind)
{
	struct error why;
	assert_int_equal(arena_init(&arena, 7 * MIB, kind, &why), 0);
	for (unsigned i = 0; i < CHUNKS; i++) {
		chunks[i] = arena_take(&arena, (struct tenant *)&arena);
		memset(arena_page(&arena, arena_first_slot(&arena, chunks[i])), 1,
		       arena.chunk_bytes);
	}
}

static bool is_resident(const struct chunk *chunk)
{
	unsigned char present;
	assert_int_equal(mincore(arena_page(&arena, arena_first_slot(&arena, chunk)), 1, &present),
			 0);
	return present & 1;
}

static unsigned mappings(void)
{
	unsigned count = 0;
	char line[512];
	FILE *maps = fopen("/proc/self/maps", "re");
	assert_non_null(maps);
	while (fgets(line, sizeof(line), maps))
		count += strtoull(line, NULL, 16) - (uintptr_t)arena.memory <
			 CHUNKS * arena.chunk_bytes;
	fclose(maps);
	return count;
}

static void return_every_other_chunk(void)
{
	for (unsigned i = 0; i < CHUNKS; i += 2) {
		arena_retire(&arena, chunks[i]);
		assert_true(is_resident(chunks[i]));
		assert_ptr_equal(arena_begin_return(&arena), chunks[i]);
		assert_true(arena_return(&arena, chunks[i]));
		arena_end_return(&arena, chunks[i], true);
		assert_false(is_resident(chunks[i]));
	}
}

static void scattered_pinned_chunks_take_no_further_mappings(void **state)
{
	(void)state;
	fill(ARENA_PINNED);
	unsigned before = mappings();
	return_every_other_chunk();
	assert_int_equal(mappings(), before);
	arena_destroy(&arena);
}

static void locked_memory_that_has_just_turned_lazy_can_be_returned(void **state)
{
	(void)state;
	fill(ARENA_UNPAGED);
	arena.kind = ARENA_LAZY;
	return_every_other_chunk();
	arena_destroy(&arena);
}

static void what_the_kernel_would_not_take_still_counts(void **state)
{
	(void)state;
	fill(ARENA_FIRM);
	arena_retire(&arena, chunks[0]);
	arena_end_return(&arena, arena_begin_return(&arena), false);
	assert_int_equal(arena.chunks_held + arena.chunks_retired, CHUNKS);
	assert_ptr_equal(arena_begin_return(&arena), chunks[0]);
	arena_destroy(&arena);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(scattered_pinned_chunks_take_no_further_mappings),
		cmocka_unit_test(locked_memory_that_has_just_turned_lazy_can_be_returned),
		cmocka_unit_test(what_the_kernel_would_not_take_still_counts),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
