/* Which side serves streams, given the throughput of each. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "cache/policy/step_aside.h"
#include "cache/policy/volume_readers.h"

enum { FILL_PAGES = 256, PROCESSORS = 2 };

struct speeds {
	uint64_t pool, store; /* MiB a second; a pool of 0 has none of the pages */
	unsigned pool_queue, store_queue;
};

static struct step_aside policy;
static uint64_t now, page;

static int start(void **state)
{
	(void)state;
	step_aside_init(&policy, PROCESSORS);
	now = SECOND;
	page = 0;
	return 0;
}

/* Returns the percentage that passed the pool by. Fills end as many at once as are queued. */
static uint64_t stream(struct speeds speeds, uint64_t mib)
{
	uint64_t passed = 0;
	for (uint64_t done = 0; done < mib;) {
		bool passes = step_aside_passes(&policy, 7, page, now);
		bool hits = !passes && speeds.pool;
		unsigned queue = (hits ? speeds.pool_queue : speeds.store_queue) ?: 1;
		uint64_t took = queue * SECOND / (hits ? speeds.pool : speeds.store);
		now += took;
		for (unsigned i = 0; i < queue; i++)
			(hits ? step_aside_note_pool : step_aside_note_store)(&policy, FILL_PAGES,
									      took, now);
		page += (uint64_t)queue * FILL_PAGES;
		done += queue;
		passed += passes ? queue : 0;
	}
	return 100 * passed / mib;
}

static void a_slow_store_is_pooled_from_the_start(void **state)
{
	(void)state;
	assert_int_equal(stream((struct speeds){ .store = 250 }, 4096), 0);
	assert_int_equal(stream((struct speeds){ .pool = 1500, .store = 250 }, 1 << 20), 0);
}

static void a_fast_store_gets_all_but_a_sample_until_it_slows(void **state)
{
	(void)state;
	stream((struct speeds){ .store = 2000 }, 256);
	assert_int_equal(stream((struct speeds){ .store = 2000 }, 4096), 98);
	assert_true(step_aside_is_due(&policy, now));
	stream((struct speeds){ .store = 250 }, 128);
	assert_false(step_aside_is_due(&policy, now));
}

static void a_deep_queue_makes_neither_side_look_slow(void **state)
{
	stream((struct speeds){ .store = 2000, .store_queue = 64 }, 512);
	assert_true(step_aside_is_due(&policy, now));
	start(state);
	stream((struct speeds){ .store = 250 }, 512);
	assert_int_equal(stream((struct speeds){ 1000, 250, .pool_queue = 64 }, 4096), 0);
}

static void the_sample_shows_whether_the_pool_is_clearly_faster(void **state)
{
	(void)state;
	stream((struct speeds){ .store = 2000 }, 256);
	stream((struct speeds){ .pool = 2600, .store = 2000 }, 4096);
	assert_true(step_aside_is_due(&policy, now));
	stream((struct speeds){ .pool = 8000, .store = 2000 }, 4096);
	assert_false(step_aside_is_due(&policy, now));
}

static void a_trial_shows_that_the_store_has_become_fast(void **state)
{
	(void)state;
	stream((struct speeds){ .store = 500 }, 512);
	stream((struct speeds){ .pool = 1500, .store = 3000 }, 4096);
	assert_false(step_aside_is_due(&policy, now));
	stream((struct speeds){ .pool = 1500, .store = 3000 }, 32768);
	assert_true(step_aside_is_due(&policy, now));
}

static void a_pool_that_stalls_is_kept_and_one_that_stays_slow_is_not(void **state)
{
	(void)state;
	stream((struct speeds){ .store = 250 }, 512);
	stream((struct speeds){ .pool = 2000, .store = 250 }, 1024);
	assert_int_equal(stream((struct speeds){ .pool = 50, .store = 250 }, 100), 0);
	stream((struct speeds){ .pool = 50, .store = 250 }, 1024);
	assert_true(step_aside_is_due(&policy, now));
}

static void a_shared_server_is_spared_even_the_trials(void **state)
{
	(void)state;
	step_aside_note_shared(&policy, now + 3600 * SECOND);
	assert_int_equal(stream((struct speeds){ .store = 4000 }, 1024), 0);
	assert_int_equal(stream((struct speeds){ .pool = 1000, .store = 4000 }, 16384), 0);
	assert_true(step_aside_is_due(&policy, now + 3600 * SECOND));
}

static void a_home_tells_each_node_of_others_that_read_its_volume(void **state)
{
	(void)state;
	static struct volume_readers home;
	assert_int_equal(volume_readers_report(&home, 1, 10, now), 0);
	assert_int_equal(volume_readers_report(&home, 1, 10, now), 0);
	assert_int_equal(volume_readers_report(&home, 2, 11, now), 0);
	assert_int_equal(volume_readers_report(&home, 1, 11, now + SECOND),
			 VOLUME_SHARED_FOR - SECOND);
	assert_int_equal(volume_readers_report(&home, 1, 10, now + SECOND), VOLUME_SHARED_FOR);
	assert_int_equal(volume_readers_report(&home, 1, 10, now + SECOND + VOLUME_SHARED_FOR), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup(a_slow_store_is_pooled_from_the_start, start),
		cmocka_unit_test_setup(a_fast_store_gets_all_but_a_sample_until_it_slows, start),
		cmocka_unit_test_setup(a_deep_queue_makes_neither_side_look_slow, start),
		cmocka_unit_test_setup(the_sample_shows_whether_the_pool_is_clearly_faster, start),
		cmocka_unit_test_setup(a_trial_shows_that_the_store_has_become_fast, start),
		cmocka_unit_test_setup(a_pool_that_stalls_is_kept_and_one_that_stays_slow_is_not,
				       start),
		cmocka_unit_test_setup(a_shared_server_is_spared_even_the_trials, start),
		cmocka_unit_test_setup(a_home_tells_each_node_of_others_that_read_its_volume,
				       start),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
