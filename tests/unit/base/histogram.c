/* Histograms of times. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/histogram.h"

static void a_bucket_holds_its_bound_and_nothing_longer(void **state)
{
	(void)state;
	assert_int_equal(histogram_bucket(0), 0);
	assert_int_equal(histogram_bucket(UINT64_MAX), HISTOGRAM_BUCKETS - 1);
	for (unsigned i = 0; i < HISTOGRAM_BUCKETS - 1; i++) {
		assert_int_equal(histogram_bucket(histogram_bound(i)), i);
		assert_int_equal(histogram_bucket(histogram_bound(i) + 1), i + 1);
	}
}

static void quantiles_of_an_even_spread_are_close(void **state)
{
	(void)state;
	struct histogram histogram = { 0 };
	for (uint64_t i = 1; i <= 10000; i++)
		histogram_add(&histogram, i * MICROSECOND);
	struct distribution times = histogram_read(&histogram);
	assert_int_equal(times.count, 10000);
	assert_int_equal(times.sum_ns, 10001 * 5000 * MICROSECOND);
	assert_in_range(distribution_quantile(&times, 0.45), 4490 * MICROSECOND,
			4510 * MICROSECOND);
	assert_in_range(distribution_quantile(&times, 0.99), 9890 * MICROSECOND,
			9910 * MICROSECOND);
}

static void a_difference_shows_only_what_was_added(void **state)
{
	(void)state;
	struct histogram histogram = { 0 };
	for (int i = 0; i < 1000; i++)
		histogram_add(&histogram, 30 * MICROSECOND);
	struct distribution then = histogram_read(&histogram);
	histogram_add(&histogram, 60 * SECOND);
	struct distribution now = histogram_read(&histogram);

	struct distribution added = distribution_since(&now, &then);
	assert_int_equal(added.count, 1);
	assert_int_equal(distribution_quantile(&added, 0.5), 10 * SECOND);
	struct distribution none = distribution_since(&then, &now);
	assert_int_equal(none.count + none.sum_ns + distribution_quantile(&none, 0.5), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_bucket_holds_its_bound_and_nothing_longer),
		cmocka_unit_test(quantiles_of_an_even_spread_are_close),
		cmocka_unit_test(a_difference_shows_only_what_was_added),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
