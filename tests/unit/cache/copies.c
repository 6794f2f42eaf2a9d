/* The choice of copies to drop, against a model of a page cache that hides its hits. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "base/util.h"
#include "cache/policy/copies.h"

/* In extents. The hot set comes first, and the rest is a data set. */
enum { RAM = 3000, ALLOWED = 1500, HOT = 1000, EXTENTS = HOT + 4000, EXTENT_PAGES = 64 };

static struct model {
	struct copies copies;
	struct test_extent {
		bool cached;
		struct copy_use use;
	} extents[EXTENTS];
	uint64_t random;
} model;

static struct copy_use use_of(const void *self, const struct copy *copy)
{
	return ((const struct model *)self)->extents[copy->extent].use;
}

static void start(bool hot_open, bool rest_open)
{
	memset(&model, 0, sizeof(model));
	copies_init(&model.copies);
	model.copies.ram = (uint64_t)RAM * EXTENT_PAGES;
	model.copies.allowed = (uint64_t)ALLOWED * EXTENT_PAGES;
	for (unsigned i = 0; i < EXTENTS; i++)
		model.extents[i].use.open = i < HOT ? hot_open : rest_open;
}

static enum copies_step settle(void)
{
	const struct copies_owner owner = { use_of, &model, true };
	for (uint64_t steps = 1;; steps++) {
		struct copy copy;
		enum copies_step step = copies_next(&model.copies, &owner, &copy);
		if (step == COPIES_REST || step == COPIES_WAIT)
			return step;
		if (step == COPIES_DROP)
			model.extents[copy.extent].cached = false;
		assert_true(steps < 10000000);
	}
}

static void fill(uint64_t number, uint64_t pages)
{
	model.extents[number].cached = true;
	copies_filled(&model.copies,
		      (struct copy){ number, number, pages, model.extents[number].use.opens });
}

/* True for a hit. */
static bool read_one_of(unsigned first, unsigned count)
{
	uint64_t number = first + random_next(&model.random) % count;
	struct test_extent *extent = &model.extents[number];
	extent->use.opens += !extent->use.open;
	if (extent->cached)
		return true;
	fill(number, UINT64_MAX);
	settle();
	assert_true(model.copies.pages <= model.copies.allowed);
	return false;
}

/* The hot set's reader waits for a miss as long as the other takes for two reads, and is twenty
 * times as fast when it hits. Returns its misses for each thousand reads. */
static uint64_t compete(unsigned rounds)
{
	uint64_t reads = 0, misses = 0;
	for (unsigned round = 0; round < rounds; round++) {
		read_one_of(HOT, EXTENTS - HOT);
		read_one_of(HOT, EXTENTS - HOT);
		bool hit = true;
		for (unsigned i = 0; i < 20 && hit; i++, reads++)
			hit = read_one_of(0, HOT);
		misses += !hit;
	}
	return 1000 * misses / (reads ?: 1);
}

static void a_hot_set_stays_beside_a_data_set(void **state)
{
	(void)state;
	for (unsigned kind = 0; kind < 3; kind++) {
		start(kind >= 1, kind == 2);
		for (unsigned i = 0; i < 2 * EXTENTS; i++)
			read_one_of(HOT, EXTENTS - HOT);
		compete(20000);
		assert_in_range(compete(20000), 0, kind == 2 ? 50 : 10);
		copies_destroy(&model.copies);
	}
}

static void a_set_that_fits_is_read_once_in_place_of_closed_files(void **state)
{
	(void)state;
	for (unsigned open = 0; open < 2; open++) {
		start(open, false);
		for (unsigned i = 0; i < 2 * EXTENTS; i++)
			read_one_of(HOT, EXTENTS - HOT);
		unsigned misses = 0;
		for (unsigned i = 0; i < 3 * HOT; i++)
			misses += !read_one_of(i % HOT, 1);
		assert_in_range(misses, HOT, HOT + HOT / 10);
		copies_destroy(&model.copies);
	}
}

static void a_lower_allowance_is_met_though_every_extent_was_just_refilled(void **state)
{
	(void)state;
	start(true, true);
	for (unsigned i = 0; i < 1200; i++)
		fill(i, UINT64_MAX);
	for (unsigned i = 0; i < 12000; i++)
		fill(random_next(&model.random) % 1200, 1);
	model.copies.allowed = 40000;
	assert_int_equal(settle(), COPIES_REST);
	assert_in_range(model.copies.pages, 40000 - EXTENT_PAGES, 40000);
	copies_destroy(&model.copies);
}

static void what_is_being_read_is_spared_and_what_is_gone_is_not_dropped(void **state)
{
	(void)state;
	start(false, false);
	for (unsigned i = 0; i < 3; i++)
		fill(i, UINT64_MAX);
	model.extents[0].use.gone = model.extents[2].use.busy = true;
	model.copies.allowed = 0;
	assert_int_equal(settle(), COPIES_WAIT);
	assert_true(model.extents[0].cached && !model.extents[1].cached && model.extents[2].cached);
	model.extents[2].use.busy = false;
	assert_int_equal(settle(), COPIES_REST);
	assert_false(model.extents[2].cached || model.copies.pages);
	copies_destroy(&model.copies);
}

static void a_job_with_its_own_limit_is_left_to_the_kernel(void **state)
{
	(void)state;
	start(false, false);
	model.copies.allowed = 2 * model.copies.ram;
	for (unsigned i = 0; i < EXTENTS; i++)
		assert_false(read_one_of(i, 1));
	for (unsigned i = 0; i < EXTENTS; i++)
		assert_true(model.extents[i].cached);
	assert_int_equal(model.copies.pages, model.copies.ram);
	while (!copies_abandon(&model.copies))
		continue;
	assert_int_equal(model.copies.entries, 0);
	copies_destroy(&model.copies);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_hot_set_stays_beside_a_data_set),
		cmocka_unit_test(a_set_that_fits_is_read_once_in_place_of_closed_files),
		cmocka_unit_test(a_lower_allowance_is_met_though_every_extent_was_just_refilled),
		cmocka_unit_test(what_is_being_read_is_spared_and_what_is_gone_is_not_dropped),
		cmocka_unit_test(a_job_with_its_own_limit_is_left_to_the_kernel),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
