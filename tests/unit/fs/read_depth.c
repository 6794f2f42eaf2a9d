/* The depth that a stream settles on, against stores of a given delay and bandwidth. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/util.h"
#include "fs/policy/read_depth.h"

#define PAGES(bytes) ((bytes) / PAGE_BYTES)

struct path {
	uint64_t delay;
	uint64_t bandwidth, appetite; /* the store's and the reader's, in pages a second */
	uint64_t rivals;	      /* pages that other streams keep queued at the store */
};

struct outcome {
	uint64_t rate, deepest;
};

static struct read_depth depth;
static uint64_t now, seed;

/* Each window's time varies by a tenth. */
static struct outcome stream(struct path path, uint64_t bytes)
{
	uint64_t began = now, deepest = 0;
	for (uint64_t done = 0; done < PAGES(bytes); done += WINDOW_PAGES_LEAST) {
		uint64_t supply =
			min_u64(depth.pages * SECOND / path.delay,
				path.bandwidth * depth.pages / (depth.pages + path.rivals));
		uint64_t own = WINDOW_PAGES_LEAST * SECOND / path.appetite;
		uint64_t arrives =
			WINDOW_PAGES_LEAST * SECOND / supply * (90 + random_next(&seed) % 21) / 100;
		now += max_u64(own, arrives);
		read_depth_served(&depth, WINDOW_PAGES_LEAST, less(arrives, own), DEPTH_MOST, now);
		deepest = max_u64(deepest, depth.pages);
	}
	return (struct outcome){ PAGES(bytes) * SECOND / (now - began), deepest };
}

static int start(void **state)
{
	(void)state;
	now = SECOND;
	seed = 1;
	read_depth_init(&depth, DEPTH_FIRST);
	return 0;
}

static void it_finds_bandwidth_times_delay(void **state)
{
	for (uint64_t delay = MILLISECOND; delay <= 32 * MILLISECOND; delay *= 2) {
		start(state);
		const struct path path = { delay, PAGES(2 * GIB), PAGES(20 * GIB), 0 };
		stream(path, GIB);
		struct outcome settled = stream(path, 16 * GIB);
		assert_true(settled.rate > path.bandwidth * 9 / 10);
		assert_true(settled.deepest <= 4 * path.bandwidth * delay / SECOND);
	}
}

static void a_reader_that_never_waits_gets_no_more(void **state)
{
	(void)state;
	const struct path path = { MILLISECOND, PAGES(2 * GIB), PAGES(100 * MIB), 0 };
	assert_int_equal(stream(path, GIB).deepest, DEPTH_FIRST);
}

static void it_follows_a_delay_that_changes(void **state)
{
	(void)state;
	struct path path = { 20 * MILLISECOND, PAGES(GIB), PAGES(20 * GIB), 0 };
	stream(path, 2 * GIB);
	assert_true(depth.pages > PAGES(16 * MIB));
	path.delay = MILLISECOND;
	stream(path, 8 * GIB);
	assert_true(depth.pages < PAGES(4 * MIB));
}

static void it_does_not_outbid_others_at_a_saturated_store(void **state)
{
	(void)state;
	const struct path path = { MILLISECOND, PAGES(250 * MIB), PAGES(GIB), PAGES(126 * MIB) };
	assert_int_equal(stream(path, GIB).deepest, DEPTH_FIRST);
}

static void unused_windows_shrink_it_to_one(void **state)
{
	(void)state;
	read_depth_unused(&depth);
	assert_int_equal(depth.pages, DEPTH_FIRST / 2);
	for (int i = 0; i < 10; i++)
		read_depth_unused(&depth);
	assert_int_equal(depth.pages, WINDOW_PAGES_LEAST);
}

static void the_limit_follows_the_run_the_budget_and_spare_processors(void **state)
{
	(void)state;
	assert_int_equal(read_depth_limit(100, 4096, 1, 2, false), 400);
	assert_int_equal(read_depth_limit(1 << 20, 4096, 3, 2, false), 1024);
	assert_true(read_depth_limit(1 << 20, 4096, 1, 2, true) > 0);
	assert_int_equal(read_depth_limit(1 << 20, 4096, 2, 2, true), 0);
	assert_true(read_depth_limit(1 << 20, 1 << 20, 16, 64, true) > 0);
}

static void windows_grow_with_the_depth_and_the_requests(void **state)
{
	(void)state;
	assert_int_equal(read_depth_window(256, 32), WINDOW_PAGES_LEAST);
	assert_int_equal(read_depth_window(4096, 32), WINDOW_PAGES_MOST);
	assert_int_equal(read_depth_window(0, 257), WINDOW_PAGES_MOST);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(it_finds_bandwidth_times_delay),
		cmocka_unit_test_setup(a_reader_that_never_waits_gets_no_more, start),
		cmocka_unit_test_setup(it_follows_a_delay_that_changes, start),
		cmocka_unit_test_setup(it_does_not_outbid_others_at_a_saturated_store, start),
		cmocka_unit_test_setup(unused_windows_shrink_it_to_one, start),
		cmocka_unit_test(the_limit_follows_the_run_the_budget_and_spare_processors),
		cmocka_unit_test(windows_grow_with_the_depth_and_the_requests),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
