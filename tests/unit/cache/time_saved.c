/* The estimate of the time saved, against jobs whose true saving is known. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/util.h"
#include "cache/policy/time_saved.h"

static struct counters counters;
static struct time_saved saved;
static struct backing_speed backing_speed;

static void start(void)
{
	counters = (struct counters){ 0 };
	saved = (struct time_saved){ 0 };
	backing_speed = (struct backing_speed){ 0 };
}

static void time_store(unsigned pages, uint64_t took, uint64_t now)
{
	backing_speed_sample(&backing_speed, pages, took, now);
	time_saved_store(&saved, pages, took, now);
}

static uint64_t avoided_ms(uint64_t gets, uint64_t each_took)
{
	return less(counter_read(&counters, COUNTER_gets_avoided_ns), gets * each_took) /
	       MILLISECOND;
}

/* Each thread makes 1,000 reads of 100 us that would have taken 500, and so ends 400 ms sooner. */
static void threads_save_what_one_of_them_does(void **state)
{
	(void)state;
	for (unsigned threads = 1; threads <= 16; threads *= 4) {
		for (uint64_t period = 100 * MICROSECOND; period < 4 * MILLISECOND; period *= 30) {
			start();
			time_store(1, 500 * MICROSECOND, SECOND);
			for (uint64_t i = 0; i < 1000ULL * threads; i++) {
				uint64_t now = SECOND + i * period / threads;
				time_saved_note_reader(&saved, (pid_t)(i % threads), now);
				time_saved_get(&saved, &counters, &backing_speed, 1,
					       100 * MICROSECOND, now);
			}
			assert_in_range(avoided_ms(1000ULL * threads, 100 * MICROSECOND), 380, 420);
		}
	}
}

/* Eight windows are in flight. The store ends one each millisecond, and the pool four. */
static void a_stream_saves_the_difference_in_throughput(void **state)
{
	(void)state;
	start();
	for (uint64_t i = 0; i < 1000; i++)
		time_store(64, 8 * MILLISECOND, SECOND + i * MILLISECOND);
	for (uint64_t i = 0; i < 1000; i++) {
		uint64_t now = 3 * SECOND + i * MILLISECOND / 4;
		time_saved_note_reader(&saved, 1, now);
		time_saved_get(&saved, &counters, &backing_speed, 64, 2 * MILLISECOND, now);
	}
	assert_in_range(avoided_ms(1000, 2 * MILLISECOND), 720, 780);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(threads_save_what_one_of_them_does),
		cmocka_unit_test(a_stream_saves_the_difference_in_throughput),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
