/* A mount's live curves. tests/replay/test_forecast.py sets them beside pools of full size. */
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/thread.h"
#include "base/util.h"
#include "cache/mrc/curves.h"

#define assert_near(value, wanted, margin) \
	assert_in_range(1000 + 1000 * (double)(value), 1000 + 1000 * ((wanted) - (margin)), \
			1000 + 1000 * ((wanted) + (margin)))

enum { RUN = 8, PAGES = 40000 };

static uint64_t time_now;

static uint64_t now(void)
{
	return time_now;
}

static int set_up(void **state)
{
	time_now = SECOND;
	*state = curves_create(now);
	return !*state;
}

static int tear_down(void **state)
{
	curves_destroy(*state);
	return 0;
}

static void loop(struct curves *curves, struct curve_usage usage, uint64_t pages, unsigned turns)
{
	usage.count = RUN;
	for (uint64_t i = 0; i < turns * pages; i += RUN) {
		usage.first = i % pages;
		curves_note(curves, &usage);
	}
}

static struct curve curve_of(struct curves *curves, unsigned class)
{
	struct curve curve;
	curves_get(curves, class, now(), &curve);
	return curve;
}

static double ratio_at(struct curves *curves, unsigned class, uint64_t pages)
{
	struct curve curve = curve_of(curves, class);
	assert_int_not_equal(curve.count, 0);
	return curve_at(&curve, pages);
}

static void a_few_reads_give_no_curve(void **state)
{
	assert_int_equal(curve_of(*state, CURVE_MOUNT).count, 0);
	loop(*state, (struct curve_usage){ 0 }, 64, 2);
	assert_int_equal(curve_of(*state, CURVE_MOUNT).count, 0);
	assert_int_equal(curve_of(*state, CURVE_MOUNT).reads, 128);
}

static void on_a_loop_the_curve_is_a_slope_and_not_lrus_cliff(void **state)
{
	loop(*state, (struct curve_usage){ 0 }, PAGES, 4);
	for (uint64_t pages = 0; pages <= PAGES; pages += PAGES / 8)
		assert_near(ratio_at(*state, CURVE_MOUNT, pages), 1 - (double)pages / PAGES, 0.03);
	assert_near(ratio_at(*state, CURVE_MOUNT, UINT64_MAX), 0, 0);
	assert_near((double)curve_of(*state, CURVE_MOUNT).working_set / PAGES, 1, 0.02);
}

static void a_loop_over_small_files_is_measured_too(void **state)
{
	for (uint64_t i = 0; i < 3 * (uint64_t)PAGES; i++)
		curves_note(*state, &(struct curve_usage){ .file = i % PAGES, .count = 1 });
	assert_near((double)curve_of(*state, CURVE_MOUNT).working_set / PAGES, 1, 0.05);
	assert_near(ratio_at(*state, CURVE_MOUNT, PAGES / 2), 0.5, 0.05);
}

static void each_class_has_the_curve_of_its_own_policy(void **state)
{
	loop(*state, (struct curve_usage){ .file = 1, .class = 1, .policy = REPLACE_LRU }, PAGES,
	     3);
	loop(*state, (struct curve_usage){ .file = 2, .class = 2, .use.offer = OFFER_NONE }, PAGES,
	     3);
	assert_near(ratio_at(*state, 1, PAGES * 95 / 100), 1, 0.02);
	assert_near(ratio_at(*state, 1, PAGES * 105 / 100), 0, 0.02);
	assert_near(ratio_at(*state, 2, UINT32_MAX), 1, 0.02);
	assert_int_equal(curve_of(*state, 0).reads, 0);
	assert_int_equal(curve_of(*state, CURVE_MOUNT).reads, 6 * PAGES);

	loop(*state, (struct curve_usage){ .file = 1, .class = 1, .policy = REPLACE_MRU }, PAGES,
	     3);
	assert_near(ratio_at(*state, 1, PAGES / 2), 0.5, 0.03);
	curves_reset(*state, 1);
	assert_int_equal(curve_of(*state, 1).reads, 0);
	assert_int_equal(curve_of(*state, 2).reads, 3 * PAGES);
}

static void written_pages_hit_but_are_no_reads(void **state)
{
	loop(*state, (struct curve_usage){ .use.write = true }, PAGES, 1);
	loop(*state, (struct curve_usage){ 0 }, PAGES, 1);
	assert_int_equal(curve_of(*state, CURVE_MOUNT).reads, PAGES);
	assert_near(ratio_at(*state, CURVE_MOUNT, 2 * (uint64_t)PAGES), 0, 0.01);
}

static void the_curve_follows_the_workload_down_and_up(void **state)
{
	loop(*state, (struct curve_usage){ .file = 1 }, 25 * (uint64_t)PAGES, 2);
	assert_near(ratio_at(*state, CURVE_MOUNT, PAGES), 0.96, 0.03);

	loop(*state, (struct curve_usage){ .file = 2 }, PAGES / 10, 40);
	assert_near(ratio_at(*state, CURVE_MOUNT, PAGES), 0, 0.02);
	assert_near(curve_of(*state, CURVE_MOUNT).working_set / (PAGES / 10.0), 1, 0.05);

	loop(*state, (struct curve_usage){ .file = 3 }, 2 * (uint64_t)PAGES, 6);
	assert_near(ratio_at(*state, CURVE_MOUNT, PAGES), 0.5, 0.05);
	assert_near(curve_of(*state, CURVE_MOUNT).working_set / (2.0 * PAGES), 1, 0.05);
}

static void the_rate_is_that_of_the_last_seconds(void **state)
{
	for (unsigned i = 0; i < 300; i++, time_now += SECOND / 10)
		loop(*state, (struct curve_usage){ 0 }, 200, 1);
	assert_near(curve_of(*state, CURVE_MOUNT).reads_per_second / 2000, 1, 0.03);
	time_now += 60 * SECOND;
	assert_near(curve_of(*state, CURVE_MOUNT).reads_per_second / 2000, 0, 0.01);
	assert_int_not_equal(curve_of(*state, CURVE_MOUNT).count, 0);
}

static void assert_profile(struct curves *curves, enum profile_state state, uint64_t reads)
{
	const struct profile *profile = curves_hold_profile(curves);
	assert_int_equal(profile->state, state);
	assert_int_equal(profile->reuse ? reuse_summary(profile->reuse).reads : 0, reads);
	curves_release_profile(curves);
}

static void a_profile_counts_its_class_while_it_runs(void **state)
{
	const struct curve_usage ours = { .class = 1 };
	loop(*state, ours, 80, 1);
	assert_profile(*state, PROFILE_NONE, 0);
	assert_int_equal(curves_start_profile(*state, 1), 0);
	loop(*state, ours, 80, 1);
	loop(*state, (struct curve_usage){ .class = 2 }, 80, 1);
	curves_stop_profile(*state);
	loop(*state, ours, 80, 1);
	assert_profile(*state, PROFILE_STOPPED, 80);
	assert_int_equal(curves_start_profile(*state, 1), 0);
	loop(*state, ours, 80, 1);
	assert_profile(*state, PROFILE_RUNNING, 160);
	assert_int_equal(curves_reset_profile(*state), 0);
	assert_profile(*state, PROFILE_RUNNING, 0);
	curves_stop_profile(*state);
	assert_int_equal(curves_reset_profile(*state), 0);
	assert_profile(*state, PROFILE_NONE, 0);
}

static void *read_a_while(void *curves)
{
	loop(curves, (struct curve_usage){ .class = 1 }, PAGES, 2);
	return NULL;
}

static void no_read_is_lost_between_threads(void **state)
{
	pthread_t threads[3];
	assert_int_equal(curves_start_profile(*state, CURVE_MOUNT), 0);
	for (size_t i = 0; i < COUNT_OF(threads); i++)
		assert_int_equal(thread_start(&threads[i], "reader", read_a_while, *state), 0);
	for (size_t i = 0; i < COUNT_OF(threads); i++) {
		curve_of(*state, CURVE_MOUNT);
		pthread_join(threads[i], NULL);
	}
	assert_int_equal(curve_of(*state, CURVE_MOUNT).reads, 6 * PAGES);
	assert_profile(*state, PROFILE_RUNNING, 6 * (uint64_t)PAGES);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(a_few_reads_give_no_curve),
		TEST(on_a_loop_the_curve_is_a_slope_and_not_lrus_cliff),
		TEST(a_loop_over_small_files_is_measured_too),
		TEST(each_class_has_the_curve_of_its_own_policy),
		TEST(written_pages_hit_but_are_no_reads),
		TEST(the_curve_follows_the_workload_down_and_up),
		TEST(the_rate_is_that_of_the_last_seconds),
		TEST(a_profile_counts_its_class_while_it_runs),
		TEST(no_read_is_lost_between_threads),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
