/* The policies' contract with the lender. tests/replay/ judges their hit ratios. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "base/util.h"
#include "cache/policy/hit_density.h"
#include "cache/policy/replace.h"
#include "cache/policy/replace_ghosts.h"
#include "cache/policy/replace_scan.h"

enum { SLOTS = 512, PAGES = 16 * SLOTS };

/* The slots from `first` on of a table that may be shared. Pages are their own names. */
struct test_pool {
	struct replace *replace;
	uint32_t first, held, capacity;
	uint32_t slot_of[PAGES], page_in[SLOTS];
};

static struct replace_node nodes[2 * SLOTS];

static struct test_pool *pool_create(enum replace_policy policy, uint32_t first)
{
	struct test_pool *pool = malloc(sizeof(*pool));
	assert_non_null(pool);
	memset(pool, 0xff, sizeof(*pool));
	pool->replace = replace_create(policy, nodes, 1);
	assert_non_null(pool->replace);
	pool->first = first;
	pool->held = 0;
	pool->capacity = SLOTS;
	return pool;
}

static void pool_destroy(struct test_pool *pool)
{
	replace_destroy(pool->replace);
	free(pool);
}

static bool holds(const struct test_pool *pool, uint32_t page)
{
	return pool->slot_of[page] != REPLACE_NONE;
}

static void release(struct test_pool *pool, uint32_t slot)
{
	assert_in_range(slot, pool->first, pool->first + SLOTS - 1);
	uint32_t page = pool->page_in[slot - pool->first];
	assert_int_not_equal(page, REPLACE_NONE);
	replace_remove(pool->replace, slot, page);
	pool->slot_of[page] = pool->page_in[slot - pool->first] = REPLACE_NONE;
	pool->held--;
}

static bool request(struct test_pool *pool, uint32_t page, bool stream)
{
	if (holds(pool, page)) {
		replace_hit(pool->replace, pool->slot_of[page], page);
		return true;
	}
	bool full = pool->held >= pool->capacity;
	uint32_t victim = replace_offer(pool->replace, page, stream, full);
	assert_true(full || victim == REPLACE_NONE);
	if (full && victim == REPLACE_NONE)
		return false;
	if (full)
		release(pool, victim);
	uint32_t place = full ? victim - pool->first : 0;
	while (pool->page_in[place] != REPLACE_NONE)
		place++;
	pool->page_in[place] = page;
	pool->slot_of[page] = pool->first + place;
	pool->held++;
	replace_insert(pool->replace, pool->first + place, page);
	return false;
}

static uint32_t request_range(struct test_pool *pool, uint32_t first, uint32_t count, bool stream)
{
	uint32_t hits = 0;
	for (uint32_t page = first; page < first + count; page++)
		hits += request(pool, page, stream);
	return hits;
}

static void warm(struct test_pool *pool, uint32_t pages)
{
	uint64_t random = 1;
	for (uint32_t i = 0; i < 20 * pages; i++)
		request(pool, random_next(&random) % pages, false);
}

static void lru_and_mru_evict_opposite_ends(void **state)
{
	(void)state;
	for (enum replace_policy policy = REPLACE_LRU; policy <= REPLACE_MRU; policy++) {
		struct test_pool *pool = pool_create(policy, 0);
		request_range(pool, 0, SLOTS, false);
		assert_true(request(pool, 0, false));
		request(pool, SLOTS, false);
		assert_int_equal(holds(pool, 0), policy == REPLACE_LRU);
		assert_int_equal(holds(pool, 1), policy == REPLACE_MRU);
		pool_destroy(pool);
	}
}

static void act_at_random(struct test_pool *pool, uint64_t *random)
{
	uint32_t page = random_next(random) % (1 + random_next(random) % PAGES);
	uint64_t choice = random_next(random) % 1000;
	if (choice < 900) {
		request(pool, page, choice < 200);
	} else if (choice < 998) {
		if (holds(pool, page))
			release(pool, pool->slot_of[page]);
	} else if (choice == 998) {
		replace_pass(pool->replace, random_next(random) >> random_next(random) % 64);
	} else {
		pool->capacity = random_next(random) % (SLOTS + 1);
		while (pool->held > pool->capacity)
			release(pool, replace_victim(pool->replace));
	}
}

static void policies_that_share_a_table_give_up_exactly_their_own_slots(void **state)
{
	(void)state;
	for (enum replace_policy policy = REPLACE_AUTO; policy <= REPLACE_RANDOM; policy++) {
		uint64_t random = policy;
		struct test_pool *pools[] = { pool_create(policy, 0),
					      pool_create(REPLACE_AUTO, SLOTS) };
		for (unsigned step = 0; step < 60000; step++)
			act_at_random(pools[step % 2], &random);
		for (unsigned i = 0; i < 2; i++) {
			while (pools[i]->held)
				release(pools[i], replace_victim(pools[i]->replace));
			assert_int_equal(replace_victim(pools[i]->replace), REPLACE_NONE);
			pool_destroy(pools[i]);
		}
	}
}

static void a_loop_keeps_what_fits_of_itself(void **state)
{
	(void)state;
	struct test_pool *pool = pool_create(REPLACE_AUTO, 0);
	for (unsigned pass = 0; pass < 12; pass++) {
		uint32_t hits = request_range(pool, 0, 3 * SLOTS, false);
		assert_true(pass < 2 || hits >= SLOTS * 9 / 10);
	}
	pool_destroy(pool);
}

static void a_scan_spares_the_pages_that_hit(void **state)
{
	(void)state;
	struct test_pool *pool = pool_create(REPLACE_AUTO, 0);
	warm(pool, SLOTS / 2);
	request_range(pool, SLOTS, 8 * SLOTS, false);
	assert_int_equal(request_range(pool, 0, SLOTS / 2, false), SLOTS / 2);
	pool_destroy(pool);
}

static void a_stream_displaces_pages_only_once_they_stop_hitting(void **state)
{
	(void)state;
	struct test_pool *pool = pool_create(REPLACE_AUTO, 0);
	warm(pool, SLOTS);
	for (uint32_t i = 0; i < 8 * SLOTS; i++) {
		request(pool, SLOTS + i % SLOTS, true);
		assert_true(request(pool, i % SLOTS, false));
	}
	for (unsigned pass = 0; pass < 4; pass++)
		request_range(pool, SLOTS, SLOTS, true);
	assert_int_equal(request_range(pool, SLOTS, SLOTS, true), SLOTS);
	pool_destroy(pool);
}

static void ghosts_recall_the_newest_once(void **state)
{
	(void)state;
	struct replace_ghosts ghosts = { 0 };
	replace_ghosts_add(&ghosts, 1, 1);
	assert_int_equal(replace_ghosts_take(&ghosts, 1), GHOST_UNKNOWN);

	replace_ghosts_fit(&ghosts, 4);
	for (unsigned name = 1; name <= 5; name++)
		replace_ghosts_add(&ghosts, name, GHOST_NOTES - name);
	assert_int_equal(replace_ghosts_take(&ghosts, 1), GHOST_UNKNOWN);
	const unsigned order[] = { 3, 2, 5, 4 };
	for (unsigned i = 0; i < COUNT_OF(order); i++) {
		assert_int_equal(replace_ghosts_take(&ghosts, order[i]), GHOST_NOTES - order[i]);
		assert_int_equal(replace_ghosts_take(&ghosts, order[i]), GHOST_UNKNOWN);
	}

	replace_ghosts_fit(&ghosts, UINT32_MAX);
	assert_in_range(ghosts.row_count * sizeof(*ghosts.rows), 1, 16 * MIB);
	replace_ghosts_fit(&ghosts, 0);
	assert_null(ghosts.rows);
}

/* A pool of a TiB, of whose requests only those for the sampled pages are made. */
static void hit_density_find_the_period_of_a_vast_loop(void **state)
{
	(void)state;
	const uint64_t period = 1ULL << 29;
	const unsigned pages = 1024;
	struct hit_density *density =
		hit_density_create((struct hit_density_config){ 4096, 128, 128 }, 1, 0);
	assert_non_null(density);
	uint64_t now = 0;
	for (unsigned i = 0; i < 2 * pages; i++, now += period / pages)
		hit_density_request(density, i % pages, 0, now);
	hit_density_advance(density, now, period / 2);
	assert_true(hit_density_favour_age(density, period * 3 / 4));
	assert_true(hit_density_of_held(density, 0, period * 3 / 4) >
		    2 * hit_density_of_offered(density, 0, period / 2));
	assert_int_equal(hit_density_reach(density, 1), 2 * period);
	hit_density_destroy(density);
}

static bool scan_for(struct replace_scan *scan, unsigned pages)
{
	for (unsigned i = 0; i < pages; i++)
		replace_scan_note_new(scan, SLOTS, true);
	bool running = scan->running;
	for (unsigned i = 0; i < 16; i++)
		replace_scan_note_return(scan, SLOTS);
	assert_false(scan->running);
	return running;
}

static void false_alarms_are_not_heeded_until_a_real_scan(void **state)
{
	(void)state;
	struct replace_scan scan = { 0 };
	assert_false(scan_for(&scan, 8));
	assert_true(scan_for(&scan, SLOTS / 2));
	assert_true(scan_for(&scan, SLOTS / 2));
	assert_false(scan_for(&scan, SLOTS / 2));
	assert_false(scan_for(&scan, 2 * SLOTS));
	assert_true(scan_for(&scan, SLOTS / 2));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(lru_and_mru_evict_opposite_ends),
		cmocka_unit_test(policies_that_share_a_table_give_up_exactly_their_own_slots),
		cmocka_unit_test(a_loop_keeps_what_fits_of_itself),
		cmocka_unit_test(a_scan_spares_the_pages_that_hit),
		cmocka_unit_test(a_stream_displaces_pages_only_once_they_stop_hitting),
		cmocka_unit_test(ghosts_recall_the_newest_once),
		cmocka_unit_test(hit_density_find_the_period_of_a_vast_loop),
		cmocka_unit_test(false_alarms_are_not_heeded_until_a_real_scan),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
