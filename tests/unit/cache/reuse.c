/* Reuse distances, and LRU curves both exact and sampled. */
#include <errno.h>
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "base/util.h"
#include "cache/mrc/lru_stack.h"
#include "cache/mrc/reuse.h"
#include "cache/mrc/sample.h"

static void distances_count_the_other_pages_in_between(void **state)
{
	(void)state;
	static const char pages[] = "abcdaadb";
	static const uint32_t distances[] = {
		LRU_STACK_NEW, LRU_STACK_NEW, LRU_STACK_NEW, LRU_STACK_NEW, 3, 0, 1, 3
	};
	struct lru_stack recency = { 0 };
	assert_int_equal(lru_stack_grow(&recency, 8), 0);
	for (size_t i = 0; i < COUNT_OF(distances); i++)
		assert_int_equal(lru_stack_touch(&recency, (uint64_t)pages[i]), distances[i]);
	lru_stack_destroy(&recency);
}

enum { KEYS = 300 };

/* The plain way: an array, the latest first. */
struct plain {
	uint64_t keys[KEYS];
	uint32_t count;
};

static uint32_t plain_touch(struct plain *plain, uint64_t key)
{
	uint32_t depth = 0;
	while (depth < plain->count && plain->keys[depth] != key)
		depth++;
	memmove(plain->keys + 1, plain->keys, depth * sizeof(key));
	plain->keys[0] = key;
	if (depth < plain->count)
		return depth;
	plain->count++;
	return LRU_STACK_NEW;
}

static void plain_keep(struct plain *plain, uint32_t depth, uint64_t limit)
{
	uint32_t kept = 0;
	for (uint32_t i = 0; i < min_u64(depth, plain->count); i++)
		if (plain->keys[i] <= limit)
			plain->keys[kept++] = plain->keys[i];
	plain->count = kept;
}

static void the_stack_agrees_with_a_plain_one_as_it_grows_and_is_cut(void **state)
{
	(void)state;
	struct lru_stack recency = { 0 };
	struct plain plain = { 0 };
	uint64_t random = 1;
	for (unsigned i = 1; i <= 100000; i++) {
		if (recency.count == recency.room)
			assert_int_equal(lru_stack_grow(&recency, recency.room + 7), 0);
		uint64_t key = random_next(&random) % (1 + random_next(&random) % KEYS);
		assert_int_equal(lru_stack_touch(&recency, key), plain_touch(&plain, key));
		if (i % 2500)
			continue;
		uint32_t depth = (uint32_t)(random_next(&random) % (KEYS + 50));
		uint64_t limit = random_next(&random) % (KEYS + 50);
		lru_stack_keep(&recency, depth, limit);
		plain_keep(&plain, depth, limit);
		assert_int_equal(recency.count, plain.count);
	}
	lru_stack_destroy(&recency);
}

static void a_loop_hits_from_its_own_size_up(void **state)
{
	(void)state;
	struct reuse *reuse = reuse_create_exact(1000);
	for (unsigned i = 0; i < 100 * 100; i++)
		assert_int_equal(reuse_read(reuse, i % 100), 0);
	double misses[4];
	reuse_misses(reuse, (const uint64_t[]){ 0, 99, 100, 1 << 30 }, 4, misses);
	assert_true(misses[0] == 10000 && misses[1] == 10000);
	assert_true(misses[2] == 100 && misses[3] == 100);
	assert_int_equal(reuse_summary(reuse).first_touches, 100);
	assert_int_equal(reuse_summary(reuse).working_set, 100);
	reuse_destroy(reuse);
}

static void an_exact_curve_stops_at_its_bound(void **state)
{
	(void)state;
	struct reuse *reuse = reuse_create_exact(10000);
	for (unsigned page = 0; page < 10000; page++)
		assert_int_equal(reuse_read(reuse, page), 0);
	assert_int_equal(reuse_read(reuse, 10000), -ENOSPC);
	assert_int_equal(reuse_summary(reuse).reads, 10000);
	reuse_destroy(reuse);
}

static void each_aligned_run_has_one_page_in_the_sample(void **state)
{
	(void)state;
	unsigned at_the_start = 0;
	for (uint64_t run = 0; run < 4096; run++) {
		unsigned sampled = 0;
		for (uint64_t page = 64 * run; page < 64 * run + 64; page++)
			sampled += sample_hash(page) <= SAMPLE_ALL / 64;
		assert_int_equal(sampled, 1);
		at_the_start += sample_hash(64 * run) <= SAMPLE_ALL / 64;
	}
	assert_in_range(at_the_start, 40, 88);
}

enum { READS = 300000, LOOP_PAGES = 70000, SIZES = 40 };

typedef uint64_t pattern(uint64_t read, double chance);

static uint64_t loop(uint64_t read, double chance)
{
	(void)chance;
	return mix64(read % LOOP_PAGES);
}

static uint64_t zipf(uint64_t read, double chance)
{
	(void)read;
	return mix64((uint64_t)pow(1e7, chance));
}

static uint64_t one_hot_page_in_a_scan(uint64_t read, double chance)
{
	return chance < 0.6 ? 0 : read;
}

static struct reuse *play(struct reuse *reuse, pattern *page_at)
{
	uint64_t random = 1;
	for (uint64_t i = 0; i < READS; i++)
		if (reuse_read(reuse, page_at(i, (double)random_next(&random) * 0x1p-64)))
			fail();
	return reuse;
}

static void check_sampled(pattern *page_at)
{
	struct reuse *exact = play(reuse_create_exact(READS), page_at);
	struct reuse *sampled = play(reuse_create_sampled(), page_at);
	uint64_t sizes[SIZES];
	double truth[SIZES], estimate[SIZES], error = 0;
	for (unsigned i = 0; i < SIZES; i++)
		sizes[i] = 1 + 77 * (uint64_t)i * i;
	reuse_misses(exact, sizes, SIZES, truth);
	reuse_misses(sampled, sizes, SIZES, estimate);
	for (unsigned i = 0; i < SIZES; i++)
		error += fabs(truth[i] - estimate[i]) / READS / SIZES;
	assert_true(error <= 0.005);
	assert_true(reuse_summary(sampled).bytes <= 1000000);
	if (page_at == loop) {
		assert_int_equal(reuse_summary(exact).working_set, LOOP_PAGES);
		assert_in_range(reuse_summary(sampled).working_set, LOOP_PAGES * 98 / 100,
				LOOP_PAGES * 102 / 100);
	}
	reuse_destroy(exact);
	reuse_destroy(sampled);
}

static void sampling_finds_a_loop(void **state)
{
	(void)state;
	check_sampled(loop);
}

static void sampling_is_not_misled_by_hot_pages(void **state)
{
	(void)state;
	check_sampled(zipf);
	check_sampled(one_hot_page_in_a_scan);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(distances_count_the_other_pages_in_between),
		cmocka_unit_test(the_stack_agrees_with_a_plain_one_as_it_grows_and_is_cut),
		cmocka_unit_test(a_loop_hits_from_its_own_size_up),
		cmocka_unit_test(an_exact_curve_stops_at_its_bound),
		cmocka_unit_test(each_aligned_run_has_one_page_in_the_sample),
		cmocka_unit_test(sampling_finds_a_loop),
		cmocka_unit_test(sampling_is_not_misled_by_hot_pages),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
