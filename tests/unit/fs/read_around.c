/* Which orders of reading have a file fetched all around. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/util.h"
#include "fs/policy/read_around.h"

enum { FILE_PAGES = 1 << 18, FAULT_PAGES = 32 };

/* Reads each run of `run_pages` once, shuffled. Returns the percentage of the file that had been
 * read when it was first found dense. */
static uint64_t found_dense_at(unsigned run_pages, unsigned fault_pages, uint64_t between_reads)
{
	static unsigned order[FILE_PAGES / FAULT_PAGES];
	uint64_t seed = run_pages, now = SECOND, done = 0;
	unsigned runs = FILE_PAGES / run_pages;
	for (unsigned i = 0; i < runs; i++) {
		unsigned other = (unsigned)(random_next(&seed) % (i + 1));
		order[i] = order[other];
		order[other] = i;
	}
	struct read_around *around = read_around_create(FILE_PAGES, fault_pages);
	for (; done < FILE_PAGES; done += FAULT_PAGES) {
		uint64_t first = (uint64_t)order[done / run_pages] * run_pages + done % run_pages;
		if (read_around_note_read(around, first, first + FAULT_PAGES, now += between_reads))
			break;
	}
	free(around);
	return 100 * done / FILE_PAGES;
}

static void tensors_in_any_order_show_early(void **state)
{
	(void)state;
	assert_int_equal(found_dense_at(2048, FAULT_PAGES, MILLISECOND), 6);
	assert_in_range(found_dense_at(1024, 640, MILLISECOND), 6, 10);
	assert_int_equal(found_dense_at(128, FAULT_PAGES, MILLISECOND), 6);
}

static void random_faults_must_cover_half_without_a_pause(void **state)
{
	(void)state;
	assert_int_equal(found_dense_at(FAULT_PAGES, FAULT_PAGES, MILLISECOND), 49);
	assert_int_equal(found_dense_at(512, 512, MILLISECOND), 49);
	assert_int_equal(found_dense_at(FAULT_PAGES, FAULT_PAGES, 2 * SECOND), 100);
}

static void a_stream_is_left_to_readahead(void **state)
{
	(void)state;
	assert_int_equal(found_dense_at(FILE_PAGES, FAULT_PAGES, MILLISECOND), 100);
}

static void only_a_large_file_that_fits_is_followed(void **state)
{
	(void)state;
	assert_true(read_around_suits(GIB, 2 * GIB));
	assert_false(read_around_suits(GIB, GIB));
	assert_false(read_around_suits(MIB, GIB));
}

static void no_page_is_asked_for_twice(void **state)
{
	(void)state;
	struct read_around *around = read_around_create(5000, FAULT_PAGES);
	read_around_note_asked(around, 0, 2048);
	read_around_note_asked(around, 2100, 4900);
	uint64_t page = 100;
	assert_int_equal(read_around_next(around, &page, 256), 48);
	assert_int_equal(page, 2048);
	page = 2096;
	assert_int_equal(read_around_next(around, &page, 256), 5000 - 4912);
	read_around_note_asked(around, page, 5000);
	assert_int_equal(read_around_next(around, &page, 256), 0);
	free(around);
}

static void what_was_read_is_avoided_until_it_is_read_again(void **state)
{
	(void)state;
	struct read_around *around = read_around_create(5000, FAULT_PAGES);
	read_around_note_read(around, 1024, 2048, SECOND);
	assert_int_equal(read_around_unread_until(around, 900, 1156), 1024);
	read_around_note_read(around, 1500, 1532, SECOND);
	assert_int_equal(read_around_unread_until(around, 900, 1156), 1156);
	free(around);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(tensors_in_any_order_show_early),
		cmocka_unit_test(random_faults_must_cover_half_without_a_pause),
		cmocka_unit_test(a_stream_is_left_to_readahead),
		cmocka_unit_test(only_a_large_file_that_fits_is_followed),
		cmocka_unit_test(no_page_is_asked_for_twice),
		cmocka_unit_test(what_was_read_is_avoided_until_it_is_read_again),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
