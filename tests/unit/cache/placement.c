/* Which lender gets a private page. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/clock.h"
#include "cache/policy/placement.h"

/* The first candidate's part of a thousand. */
static unsigned share_of(struct placement_candidate first, struct placement_candidate second)
{
	struct placement_candidate both[] = { first, second };
	both[1].peer = 1;
	unsigned wins = 0;
	for (uint64_t name = 0; name < 10000 * PLACEMENT_PAGES; name += PLACEMENT_PAGES) {
		const struct placement_candidate *chosen = placement_choose(both, 2, name);
		assert_ptr_equal(placement_choose(both, 2, name + PLACEMENT_PAGES - 1), chosen);
		wins += chosen == both;
	}
	return wins / 10;
}

static void pages_are_placed_by_room_then_by_capacity(void **state)
{
	(void)state;
	assert_in_range(share_of((struct placement_candidate){ .room = 300, .capacity = 300 },
				 (struct placement_candidate){ .room = 100, .capacity = 900 }),
			730, 770);
	assert_int_equal(share_of((struct placement_candidate){ .capacity = 900 },
				  (struct placement_candidate){ .room = 1, .capacity = 1 }),
			 0);
	assert_in_range(share_of((struct placement_candidate){ .capacity = 100 },
				 (struct placement_candidate){ .capacity = 300 }),
			230, 270);
	assert_null(placement_choose(&(struct placement_candidate){ 0 }, 1, 0));
}

static void a_slow_lender_gets_fewer_pages_but_jitter_does_not_count(void **state)
{
	(void)state;
	struct placement_candidate fast = { .room = 100, .latency = 30 * MICROSECOND },
				   other = fast;
	other.latency = 150 * MICROSECOND;
	assert_in_range(share_of(other, fast), 480, 520);
	other.latency = 800 * MICROSECOND;
	assert_in_range(share_of(other, fast), 100, 300);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(pages_are_placed_by_room_then_by_capacity),
		cmocka_unit_test(a_slow_lender_gets_fewer_pages_but_jitter_does_not_count),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
