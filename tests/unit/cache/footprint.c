/* When a job is taken to read more than its RAM holds. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/util.h"
#include "cache/policy/footprint.h"

enum { RAM_FILES = 1024, FILE_PAGES = 25 };

static uint64_t now = SECOND;

static bool is_short_after(struct footprint *footprint, uint64_t file, bool uncached)
{
	const struct footprint_read read = { (file + 1) << 36, FILE_PAGES, uncached,
					     (uint64_t)RAM_FILES * FILE_PAGES };
	footprint_note(footprint, &read, now += MILLISECOND);
	return footprint_exceeds_ram(footprint, now);
}

static void a_job_is_short_once_it_has_filled_its_ram(void **state)
{
	(void)state;
	struct footprint footprint = { 0 };
	for (uint64_t file = 1; file <= 2ULL * RAM_FILES; file++)
		assert_int_equal(is_short_after(&footprint, file, false), file >= RAM_FILES);
	now += 3600 * SECOND;
	assert_false(footprint_exceeds_ram(&footprint, now));
	assert_false(is_short_after(&footprint, 0, false));
}

static void a_job_that_has_gone_direct_stays_short_through_shuffled_epochs(void **state)
{
	(void)state;
	struct footprint footprint = { 0 };
	uint64_t order[2 * RAM_FILES], seed = 1;
	for (unsigned epoch = 0; epoch < 50; epoch++, now += 60 * SECOND) {
		for (size_t i = 0; i < COUNT_OF(order); i++) {
			size_t other = random_next(&seed) % (i + 1);
			order[i] = other == i ? i : order[other];
			order[other] = i;
		}
		for (size_t i = 0; i < COUNT_OF(order); i++)
			assert_true(is_short_after(&footprint, order[i], true));
		assert_true(is_short_after(&footprint, 0, false));
	}
}

static void a_job_that_turns_to_data_that_fits_is_short_no_longer(void **state)
{
	(void)state;
	for (uint64_t files = 1; files <= RAM_FILES / 4; files *= 4) {
		struct footprint footprint = { 0 };
		for (uint64_t file = 0; file < 2ULL * RAM_FILES; file++)
			is_short_after(&footprint, RAM_FILES + file, file > RAM_FILES);
		for (uint64_t i = 0; i < RAM_FILES; i++)
			is_short_after(&footprint, i % files, true);
		assert_false(footprint_exceeds_ram(&footprint, now));

		for (uint64_t file = 0; file < RAM_FILES; file++)
			is_short_after(&footprint, RAM_FILES + file, true);
		assert_true(footprint_exceeds_ram(&footprint, now));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_job_is_short_once_it_has_filled_its_ram),
		cmocka_unit_test(a_job_that_has_gone_direct_stays_short_through_shuffled_epochs),
		cmocka_unit_test(a_job_that_turns_to_data_that_fits_is_short_no_longer),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
