#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdlib.h>

#include "base/util.h"
#include "fs/policy/lock_ranges.h"

enum { BYTES = 48 };

static void apply(struct ranges *ranges, struct range change)
{
	struct ranges changed;
	assert_int_equal(ranges_change(ranges, change, &changed), 0);
	free(ranges->items);
	*ranges = changed;
}

static struct range random_range(uint64_t *seed, const int *types, size_t type_count)
{
	uint64_t a = random_next(seed) % BYTES, b = random_next(seed) % BYTES;
	return (struct range){ min_u64(a, b), max_u64(a, b),
			       types[random_next(seed) % type_count] };
}

static void check_against(const struct ranges *ranges, const int *model)
{
	size_t runs = 0;
	for (uint64_t first = 0, end; first < BYTES; first = end) {
		for (end = first; end < BYTES && model[end] == model[first];)
			end++;
		if (model[first] == F_UNLCK)
			continue;
		assert_true(runs < ranges->count);
		const struct range *range = &ranges->items[runs++];
		assert_true(range->first == first && range->last == end - 1);
		assert_int_equal(range->type, model[first]);
	}
	assert_int_equal(ranges->count, runs);
}

static void ranges_match_a_model_of_each_byte(void **state)
{
	(void)state;
	static const int types[] = { F_RDLCK, F_WRLCK, F_UNLCK };
	struct ranges ranges = { 0 };
	int model[BYTES];
	for (size_t i = 0; i < BYTES; i++)
		model[i] = F_UNLCK;

	uint64_t seed = 1;
	for (int round = 0; round < 5000; round++) {
		struct range change = random_range(&seed, types, 3);
		apply(&ranges, change);
		for (uint64_t i = change.first; i <= change.last; i++)
			model[i] = change.type;
		check_against(&ranges, model);

		struct range wanted = random_range(&seed, types, 2);
		bool conflicts = false;
		for (uint64_t i = wanted.first; i <= wanted.last; i++)
			conflicts |= model[i] == F_WRLCK ||
				     (model[i] == F_RDLCK && wanted.type == F_WRLCK);
		assert_int_equal(ranges_conflict(&ranges, wanted) != NULL, conflicts);
	}
	free(ranges.items);
}

static void a_lock_to_the_end_can_be_split_and_joined(void **state)
{
	(void)state;
	struct ranges ranges = { 0 };
	apply(&ranges, (struct range){ 0, INT64_MAX, F_WRLCK });
	apply(&ranges, (struct range){ INT64_MAX - 1, INT64_MAX - 1, F_UNLCK });
	assert_int_equal(ranges.count, 2);
	assert_non_null(ranges_conflict(&ranges, (struct range){ INT64_MAX, INT64_MAX, F_RDLCK }));
	apply(&ranges, (struct range){ 5, INT64_MAX, F_WRLCK });
	assert_int_equal(ranges.count, 1);
	free(ranges.items);
}

static void an_owner_has_only_so_many_ranges(void **state)
{
	(void)state;
	struct ranges ranges = { calloc(RANGES_MAX, sizeof(struct range)), RANGES_MAX - 1 },
		      refused;
	assert_non_null(ranges.items);
	for (uint64_t i = 0; i < ranges.count; i++)
		ranges.items[i] = (struct range){ 2 * i, 2 * i, F_RDLCK };
	apply(&ranges, (struct range){ GIB, GIB, F_RDLCK });
	assert_int_equal(
		ranges_change(&ranges, (struct range){ 2 * GIB, 2 * GIB, F_RDLCK }, &refused),
		-ENOLCK);
	free(ranges.items);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(ranges_match_a_model_of_each_byte),
		cmocka_unit_test(a_lock_to_the_end_can_be_split_and_joined),
		cmocka_unit_test(an_owner_has_only_so_many_ranges),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
