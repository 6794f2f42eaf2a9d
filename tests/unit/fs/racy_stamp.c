#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/util.h"
#include "fs/policy/racy_stamp.h"

#define HOUR (3600 * SECOND)
#define UPTIME (100 * SECOND)
#define WHOLE_SECOND (1700000000 * SECOND)
#define CTIME (WHOLE_SECOND + 123456789)

static uint64_t wait_for(const struct store_clock *clock, uint64_t ctime, uint64_t now,
			 uint64_t today)
{
	return racy_stamp_settles_at(clock, ctime, now, today) - now;
}

static void a_wall_clock_that_is_ahead_hastens_nothing(void **state)
{
	(void)state;
	struct store_clock clock = { 0 };
	uint64_t today = CTIME + 1000 * HOUR;
	assert_int_equal(wait_for(&clock, CTIME, UPTIME, today), FINE_TICK_NS);
	racy_stamp_learn_clock(&clock, CTIME, UPTIME, today);
	assert_int_equal(wait_for(&clock, CTIME, UPTIME, today), FINE_TICK_NS);
	assert_int_equal(wait_for(NULL, CTIME, UPTIME, today), FINE_TICK_NS);
}

static void a_wall_clock_that_is_behind_costs_one_tick(void **state)
{
	(void)state;
	struct store_clock clock = { 0 };
	assert_int_equal(wait_for(&clock, CTIME, UPTIME, CTIME - HOUR), FINE_TICK_NS);
	assert_in_range(wait_for(&clock, WHOLE_SECOND, UPTIME, CTIME - HOUR), 2 * SECOND,
			3 * SECOND);
}

static void a_later_ctime_settles_earlier_ones(void **state)
{
	(void)state;
	struct store_clock clock = { 0 };
	uint64_t today = CTIME + HOUR;
	racy_stamp_learn_clock(&clock, CTIME + FINE_TICK_NS, UPTIME, today);
	racy_stamp_learn_clock(&clock, CTIME - HOUR, UPTIME, today);
	assert_int_equal(wait_for(&clock, CTIME, UPTIME, today), 0);
	assert_int_equal(wait_for(&clock, CTIME + 1, UPTIME, today), 1);
	assert_true(wait_for(&clock, WHOLE_SECOND, UPTIME, today) > SECOND);
}

static void the_store_s_clock_is_taken_to_run_on_but_slowly(void **state)
{
	(void)state;
	struct store_clock clock = { 0 };
	uint64_t later = UPTIME + HOUR, today = CTIME + 2 * HOUR;
	racy_stamp_learn_clock(&clock, CTIME, UPTIME, today);
	assert_int_equal(wait_for(&clock, CTIME + HOUR - 60 * SECOND, later, today), 0);
	assert_int_equal(wait_for(&clock, CTIME + HOUR - SECOND, later, today), FINE_TICK_NS);
}

static void a_ctime_in_the_future_proves_nothing(void **state)
{
	(void)state;
	struct store_clock clock = { 0 };
	racy_stamp_learn_clock(&clock, CTIME + HOUR, UPTIME, CTIME);
	assert_int_equal(wait_for(&clock, CTIME, UPTIME, CTIME), FINE_TICK_NS);
}

static void where_clients_stamp_one_file_says_nothing_of_another(void **state)
{
	(void)state;
	struct store_clock clock = { .many = true };
	racy_stamp_learn_clock(&clock, CTIME + HOUR, UPTIME, CTIME + HOUR);
	assert_int_equal(wait_for(&clock, CTIME, UPTIME, CTIME + 24 * HOUR), FINE_TICK_NS);
	assert_int_equal(wait_for(&clock, CTIME, UPTIME, CTIME + 48 * HOUR), 0);
}

static void only_a_large_file_is_waited_for_if_it_looks_new(void **state)
{
	(void)state;
	struct store_clock clock = { 0 };
	uint64_t today = CTIME + 1;
	assert_true(
		racy_stamp_is_worth_waiting(&clock, CTIME, 4 * MIB, FINE_TICK_NS, UPTIME, today));
	assert_false(racy_stamp_is_worth_waiting(&clock, CTIME, MIB, FINE_TICK_NS, UPTIME, today));
	assert_false(racy_stamp_is_worth_waiting(&clock, WHOLE_SECOND, GIB, SECOND, UPTIME, today));
	assert_true(racy_stamp_is_worth_waiting(&clock, WHOLE_SECOND, GIB, SECOND, UPTIME,
						today + HOUR));
}

static void old_small_files_are_waited_for_once_a_second(void **state)
{
	(void)state;
	struct store_clock clock = { 0 };
	static const struct {
		uint64_t after;
		bool waits;
	} reads[] = {
		{ 0, true },	       { MILLISECOND, true }, { FINE_TICK_NS, false },
		{ SECOND - 1, false }, { SECOND, true },
	};
	for (size_t i = 0; i < COUNT_OF(reads); i++)
		assert_int_equal(racy_stamp_is_worth_waiting(&clock, CTIME, 1, FINE_TICK_NS,
							     UPTIME + reads[i].after, CTIME + HOUR),
				 reads[i].waits);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_wall_clock_that_is_ahead_hastens_nothing),
		cmocka_unit_test(a_wall_clock_that_is_behind_costs_one_tick),
		cmocka_unit_test(a_later_ctime_settles_earlier_ones),
		cmocka_unit_test(the_store_s_clock_is_taken_to_run_on_but_slowly),
		cmocka_unit_test(a_ctime_in_the_future_proves_nothing),
		cmocka_unit_test(where_clients_stamp_one_file_says_nothing_of_another),
		cmocka_unit_test(only_a_large_file_is_waited_for_if_it_looks_new),
		cmocka_unit_test(old_small_files_are_waited_for_once_a_second),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
