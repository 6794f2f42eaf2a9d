/* The division of a lender by curves, against a search of every split. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include <math.h>

#include "base/util.h"
#include "cache/policy/partition.h"
#include "cache/policy/utility.h"

static uint64_t random_state = 1;

static double draw(void)
{
	return (double)(random_next(&random_state) >> 11) * 0x1p-53;
}

/* Hits rise as a power of the share up to `fit`: a cliff if the power is large. */
static struct bid bid_of(double weight, double fit, double power)
{
	struct bid bid = { .weight = weight, .reads = weight, .most = 1 };
	for (unsigned i = 0; i < CURVE_POINTS; i++)
		bid.hits[i] = (float)pow(fmin(curve_fraction(i) / fit, 1), power);
	return bid;
}

/* As if moving cost nothing. */
static void divide(struct bid *bids, unsigned count)
{
	assert_int_equal(partition(bids, count, 1, &(struct regret){ .seconds = 1 }), 0);
}

static double misses(const struct bid *bid, double share)
{
	return bid->weight * (1 - curve_between(bid->hits, share));
}

static double fewest_misses(const struct bid *bids)
{
	double fewest = INFINITY;
	for (int a = 0; a <= CURVE_STEPS; a++)
		for (int b = 0; a + b <= CURVE_STEPS; b++)
			fewest = fmin(fewest,
				      misses(&bids[0], (double)a / CURVE_STEPS) +
					      misses(&bids[1], (double)b / CURVE_STEPS) +
					      misses(&bids[2], 1 - (double)(a + b) / CURVE_STEPS));
	return fewest;
}

static void unlike_curves_with_cliffs_get_the_best_split(void **state)
{
	(void)state;
	for (unsigned trial = 0; trial < 300; trial++) {
		const struct bid given[] = { bid_of(0.2 + draw(), 0.1 + draw(), 1000),
					     bid_of(0.2 + draw(), 0.1 + draw(), 2 + 4 * draw()),
					     bid_of(0.2 + draw(), 0.5 + 2 * draw(), 0.2 + draw()) };
		struct bid bids[] = { given[0], given[1], given[2] };
		divide(bids, 3);
		double total = 0;
		for (unsigned i = 0; i < 3; i++)
			total += misses(&given[i], bids[i].share);
		assert_float_equal(bids[0].share + bids[1].share + bids[2].share, 1, 1e-4);
		assert_true(total <= 1.02 * fewest_misses(given) + 0.001);
	}
}

static void floors_and_maximums_hold(void **state)
{
	(void)state;
	struct bid bids[] = { bid_of(100, 1, 1), bid_of(10, 1, 0.5), bid_of(0, 9, 1) };
	bids[0].most = 0.25;
	bids[2].least = 0.125;
	divide(bids, 3);
	assert_float_equal(bids[0].share, 0.25, 1e-4);
	assert_float_equal(bids[1].share, 0.625, 1e-4);
	assert_float_equal(bids[2].share, 0.125, 1e-4);
}

static void like_bids_get_equal_shares_unless_a_cliff_wastes_both(void **state)
{
	(void)state;
	struct bid slopes[] = { bid_of(1.3, 1.9, 1), bid_of(1, 2.1, 1) };
	slopes[0].share = 1;
	divide(slopes, 2);
	assert_float_equal(slopes[1].share, 0.5, 1e-4);

	struct bid cliffs[] = { bid_of(1, 0.7, 1000), bid_of(1, 0.7, 1000) };
	divide(cliffs, 2);
	assert_true(fmax(cliffs[0].share, cliffs[1].share) > 0.7);
}

static void shares_stay_unless_moving_is_worth_it(void **state)
{
	(void)state;
	struct bid bids[] = { bid_of(1, 1.5, 1), bid_of(3.03, 4.5, 1) };
	bids[0].share = 0.75;
	bids[1].share = 0.25;
	divide(bids, 2);
	assert_float_equal(bids[0].share, 0.75, 1e-4);
	bids[1].weight = 4;
	divide(bids, 2);
	assert_float_equal(bids[0].share, 0, 1e-4);
}

/* Either the first two fit, or the third. */
static void noise_does_not_swing_a_tie_and_a_lasting_gain_does(void **state)
{
	(void)state;
	struct regret regret = { .seconds = 0.5, .capacity = 8000 };
	struct bid bids[3] = { { .share = 0.4375 }, { .share = 0.5625 } };
	for (unsigned plan = 0; plan < 40; plan++) {
		const double weights[] = { 2000, 2000, plan < 20 ? 3800 + 400 * draw() : 5000 };
		const double fits[] = { 0.25, 0.5, 0.8 };
		for (unsigned i = 0; i < 3; i++) {
			double share = bids[i].share;
			bids[i] = bid_of(weights[i], fits[i], 1000);
			bids[i].share = share;
		}
		assert_int_equal(partition(bids, 3, 1, &regret), 0);
		assert_true(plan >= 20 || bids[2].share < 0.25);
	}
	assert_true(bids[2].share > 0.8);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(unlike_curves_with_cliffs_get_the_best_split),
		cmocka_unit_test(floors_and_maximums_hold),
		cmocka_unit_test(like_bids_get_equal_shares_unless_a_cliff_wastes_both),
		cmocka_unit_test(shares_stay_unless_moving_is_worth_it),
		cmocka_unit_test(noise_does_not_swing_a_tie_and_a_lasting_gain_does),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
