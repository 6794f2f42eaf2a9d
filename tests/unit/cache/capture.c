/* The capture policy, over a model kernel that evicts in the order of filling. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "base/clock.h"
#include "cache/policy/capture.h"

struct kernel {
	struct capture capture;
	uint64_t room, hot; /* the first `hot` pages are never evicted */
	uint64_t filled, oldest;
	uint64_t sent, lost, now;
};

static bool is_resident(const struct kernel *kernel, uint64_t page)
{
	return page < kernel->hot || page >= kernel->oldest;
}

static void obey(struct kernel *kernel)
{
	struct capture *capture = &kernel->capture;
	size_t at;
	for (enum capture_step step; (step = capture_next(capture, true, kernel->now, &at));) {
		uint64_t page = *(uint64_t *)queue_at(&capture->order, at);
		if (step != CAPTURE_PROBE)
			queue_pop(&capture->order);
		if (!is_resident(kernel, page)) {
			kernel->lost += step != CAPTURE_PROBE;
			capture_lost(capture, 1, kernel->now);
			capture_follow_up(capture, at);
		} else if (step == CAPTURE_SWEEP) {
			kernel->sent++;
			capture_saved(capture, 1);
			kernel->oldest = capture->exclusive ? page + 1 : kernel->oldest;
		}
	}
}

static void fill(struct kernel *kernel, uint64_t pages)
{
	for (; pages; pages--) {
		kernel->now += 100 * MICROSECOND;
		assert_true(queue_push(&kernel->capture.order, &kernel->filled));
		kernel->oldest = kernel->oldest > kernel->hot ? kernel->oldest : kernel->hot;
		if (++kernel->filled + kernel->hot > kernel->oldest + kernel->room)
			kernel->oldest++;
		capture_filled(&kernel->capture, 1, kernel->now);
		if (capture_wants_attention(&kernel->capture, true, kernel->now))
			obey(kernel);
	}
}

static void nothing_is_sent_while_all_fits_and_little_is_lost_when_it_does_not(void **state)
{
	(void)state;
	for (uint64_t hot = 0; hot <= 30000; hot += 30000) {
		struct kernel kernel = { .room = 65536, .hot = hot };
		capture_init(&kernel.capture, false, 1);
		fill(&kernel, 65536);
		assert_int_equal(kernel.sent, 0);
		fill(&kernel, 3 * 65536);
		assert_true(kernel.sent > 4 * 65536 * 95 / 100);
		capture_destroy(&kernel.capture);
	}
}

static void a_few_evictions_are_not_pressure(void **state)
{
	(void)state;
	struct kernel kernel = { .room = 65536 };
	capture_init(&kernel.capture, false, 1);
	fill(&kernel, 60000);
	capture_lost(&kernel.capture, 100, kernel.now);
	fill(&kernel, 1000);
	assert_int_equal(kernel.sent, 0);
	capture_destroy(&kernel.capture);
}

static void calm_returns_when_evictions_stop(void **state)
{
	(void)state;
	struct kernel kernel = { .room = 8192 };
	capture_init(&kernel.capture, false, 1);
	fill(&kernel, 10000);
	assert_true(kernel.capture.pressed);
	kernel.room = UINT32_MAX;
	fill(&kernel, 50000);
	assert_false(kernel.capture.pressed);
	capture_destroy(&kernel.capture);
}

static void the_exclusive_depth_follows_the_room_both_ways(void **state)
{
	(void)state;
	static const uint64_t rooms[] = { 16384, 4096, 16384 };
	struct kernel kernel = { 0 };
	capture_init(&kernel.capture, true, 1);
	for (size_t i = 0; i < 3; i++) {
		kernel.room = rooms[i];
		if (kernel.filled > kernel.oldest + kernel.room)
			kernel.oldest = kernel.filled - kernel.room;
		fill(&kernel, 200000);
		kernel.lost = 0;
		fill(&kernel, 100000);
		assert_in_range(kernel.capture.depth, rooms[i] * 9 / 10, rooms[i] * 11 / 10);
		assert_in_range(kernel.lost, 0, 2000);
	}
	capture_destroy(&kernel.capture);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(
			nothing_is_sent_while_all_fits_and_little_is_lost_when_it_does_not),
		cmocka_unit_test(a_few_evictions_are_not_pressure),
		cmocka_unit_test(calm_returns_when_evictions_stop),
		cmocka_unit_test(the_exclusive_depth_follows_the_room_both_ways),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
