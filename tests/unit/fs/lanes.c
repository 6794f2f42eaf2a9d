#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/util.h"
#include "fs/policy/lanes.h"

enum { THREADS = 192, ENTRIES = 1000, STORE_KEYS = 1 << 20 };

static struct lanes lanes;
static struct lane_entry entries[ENTRIES];

static int set_up(void **state)
{
	(void)state;
	return lanes_init(&lanes, THREADS);
}

static int tear_down(void **state)
{
	(void)state;
	for (struct lane_entry *entry = entries; entry < entries + ENTRIES; entry++)
		if (entry->file)
			lanes_leave(&lanes, entry);
	bool empty = !lanes.taken && list_empty(&lanes.waiting);
	lanes_destroy(&lanes);
	return !empty;
}

/* Returns whether it got a thread. */
static bool arrive(struct lane_entry *entry, uint64_t store, uint64_t file, uint64_t order)
{
	*entry = (struct lane_entry){ .file_key = file,
				      .store_key = STORE_KEYS + store,
				      .order = order };
	assert_true(lanes_join(&lanes, entry));
	return lanes_admit(&lanes, entry);
}

static void one_file_takes_a_third_of_the_threads(void **state)
{
	(void)state;
	for (unsigned i = 1; i < ENTRIES; i++)
		arrive(&entries[i], 0, 0, 0);
	assert_int_equal(lanes.taken, THREADS / 3);
	assert_true(arrive(entries, 0, 1, 0));
}

static void one_store_leaves_room_for_another(void **state)
{
	(void)state;
	enum { OTHERS = 20 };
	for (unsigned i = OTHERS; i < ENTRIES; i++)
		arrive(&entries[i], 0, i, 0);
	assert_in_range(lanes.taken, THREADS * 3 / 4, THREADS * 5 / 6);
	for (unsigned i = 0; i < OTHERS; i++)
		assert_true(arrive(&entries[i], 1, i, 0));
}

static void a_file_s_ordered_parts_run_one_at_a_time_and_lowest_first(void **state)
{
	(void)state;
	assert_true(arrive(&entries[0], 0, 0, 1));
	assert_false(arrive(&entries[2], 0, 0, 3));
	assert_false(arrive(&entries[1], 0, 0, 2));
	for (unsigned i = 1; i < 3; i++) {
		assert_null(lanes_next(&lanes, true));
		lanes_leave(&lanes, &entries[i - 1]);
		assert_null(lanes_next(&lanes, false));
		assert_ptr_equal(lanes_next(&lanes, true), &entries[i]);
	}
}

static void all_are_served_in_their_file_s_order(void **state)
{
	(void)state;
	enum { FILES = 7 };
	uint64_t random = 1;
	const struct lane_entry *last[FILES] = { 0 };
	struct lane_entry *running[ENTRIES];
	unsigned arrived = 0, active = 0, served = 0;
	while (served < ENTRIES) {
		struct lane_entry *admitted = lanes_next(&lanes, true);
		if (!admitted && arrived < ENTRIES && random_next(&random) % 4) {
			uint64_t file = random_next(&random) % FILES;
			struct lane_entry *entry = &entries[arrived++];
			admitted = arrive(entry, file % 2, file, 0) ? entry : NULL;
		} else if (!admitted && active) {
			struct lane_entry **ending = &running[random_next(&random) % active];
			lanes_leave(&lanes, *ending);
			*ending = running[--active];
			served++;
		}
		if (admitted) {
			assert_true(admitted > last[admitted->file_key]);
			last[admitted->file_key] = running[active++] = admitted;
		}
		assert_true(active || served == arrived || lanes_have_next(&lanes, true));
		assert_int_equal(lanes.taken, active);
		assert_in_range(active, 0, THREADS);
	}
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(one_file_takes_a_third_of_the_threads),
		TEST(one_store_leaves_room_for_another),
		TEST(a_file_s_ordered_parts_run_one_at_a_time_and_lowest_first),
		TEST(all_are_served_in_their_file_s_order),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
