/* What the sequential filter takes for a stream. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "base/clock.h"
#include "cache/borrower/core/catalog.h"
#include "cache/policy/streams.h"

#define FILE_ONE ((uint64_t)1 << INDEX_BITS)
enum { FILE_PAGES = 262144 };

static struct streams streams;

static struct stream_verdict read_of(uint64_t file_pages, uint64_t page, unsigned count)
{
	struct stream_access access = {
		.name = FILE_ONE + page, .count = count, .file_digest = 1, .file_pages = file_pages
	};
	return streams_observe(&streams, &access, SECOND);
}

static bool is_stream(uint64_t page, unsigned count)
{
	return read_of(FILE_PAGES, page, count).kind == RUN_STREAM;
}

static void forget_all(void)
{
	memset(&streams, 0, sizeof(streams));
}

static void a_run_is_undecided_until_it_is_long(void **state)
{
	(void)state;
	forget_all();
	for (uint64_t page = 0; page < STREAM_PAGES; page += 32)
		assert_int_equal(read_of(FILE_PAGES, page, 32).kind, RUN_UNDECIDED);
	assert_true(streams_undecided(&streams, FILE_ONE + 5, SECOND));
	assert_false(streams_undecided(&streams, FILE_ONE + 5, 2 * SECOND));

	struct stream_verdict seen = read_of(FILE_PAGES, STREAM_PAGES, 32);
	assert_true(seen.kind == RUN_STREAM && seen.promoted && seen.start == FILE_ONE);
	assert_false(streams_undecided(&streams, FILE_ONE + 5, SECOND));
	assert_false(is_stream(5, 1));
}

static void a_request_that_was_overtaken_learns_what_its_run_became(void **state)
{
	(void)state;
	forget_all();
	struct stream_verdict held = read_of(FILE_PAGES, 0, STREAM_PAGES);
	assert_int_equal(streams_recall(&streams, FILE_ONE, held.began_at).kind, RUN_UNDECIDED);
	assert_true(is_stream(STREAM_PAGES, 32));
	assert_int_equal(streams_recall(&streams, FILE_ONE, held.began_at).kind, RUN_STREAM);
	assert_int_equal(streams_recall(&streams, FILE_ONE, held.began_at + 1).kind, RUN_UNDECIDED);
}

static void a_header_that_is_rewritten_for_ever_is_not_held_back_for_ever(void **state)
{
	(void)state;
	forget_all();
	struct stream_access header = {
		.name = FILE_ONE, .count = 1, .file_pages = FILE_PAGES, .write = true
	};
	uint64_t now = SECOND;
	for (; now < 3 * SECOND; now += 10 * MILLISECOND)
		streams_observe(&streams, &header, now);
	assert_false(streams_undecided(&streams, FILE_ONE, now));
}

static void a_small_file_read_whole_is_random(void **state)
{
	(void)state;
	forget_all();
	for (uint64_t page = 0; page < STREAM_PAGES; page += 32)
		assert_int_equal(read_of(STREAM_PAGES, page, 32).kind, RUN_RANDOM);
}

static void interleaved_streams_are_told_from_the_random_reads_among_them(void **state)
{
	(void)state;
	forget_all();
	uint64_t seed = 3, mistaken = 0, random_reads = 0;
	for (uint64_t page = 0; page < 4096; page += 32) {
		for (uint64_t stream = 0; stream < 16; stream++) {
			assert_int_equal(is_stream(stream * 16384 + page, 32),
					 page >= STREAM_PAGES);
			for (int i = 0; i < 2; i++, random_reads++)
				mistaken += is_stream(random_next(&seed) % FILE_PAGES, 1);
		}
	}
	assert_true(mistaken * 200 < random_reads);
}

static void requests_that_overtake_each_other_are_still_a_stream(void **state)
{
	(void)state;
	forget_all();
	is_stream(0, 32);
	for (uint64_t page = 32; page < 8192; page += 64) {
		bool later = is_stream(page + 32, 32), earlier = is_stream(page, 32);
		assert_true(page < STREAM_PAGES || (later && earlier));
	}
}

static void random_faults_on_a_mapping_are_no_stream(void **state)
{
	(void)state;
	for (uint64_t file_pages = 4096, seed = 5; file_pages <= FILE_PAGES; file_pages *= 4) {
		forget_all();
		unsigned mistaken = 0;
		for (int i = 0; i < 20000; i++)
			mistaken += read_of(file_pages, random_next(&seed) % (file_pages - 32), 32)
					    .kind == RUN_STREAM;
		assert_in_range(mistaken, 0, 200);
	}
}

static void only_a_second_pass_is_known_as_one(void **state)
{
	(void)state;
	forget_all();
	for (int pass = 0; pass < 3; pass++)
		for (uint64_t page = 0; page < FILE_PAGES; page += 32)
			assert_int_equal(read_of(FILE_PAGES, page, 32).again,
					 pass && page >= STREAM_PAGES);
}

static void an_uncached_pass_knows_from_its_first_page_whether_it_is_the_first(void **state)
{
	(void)state;
	for (uint64_t file_pages = 400; file_pages < 4000; file_pages += 300) {
		forget_all();
		struct stream_access access = { .file_pages = file_pages, .uncached = true };
		for (int pass = 0; pass < 3; pass++) {
			for (uint64_t page = 0; page < file_pages; page += 256) {
				access.name = FILE_ONE + page;
				access.count = (unsigned)min_u64(256, file_pages - page);
				assert_int_equal(streams_observe(&streams, &access, SECOND).again,
						 pass > 0);
			}
		}
	}
}

static void a_pass_that_has_ended_has_no_say_in_the_next(void **state)
{
	(void)state;
	forget_all();
	static const uint64_t order[] = { 0, 1, 2, 3, 5, 4 };
	for (int pass = 0; pass < 2; pass++)
		for (size_t i = 0; i < COUNT_OF(order); i++)
			assert_int_equal(read_of(COUNT_OF(order) * 256, order[i] * 256, 256).again,
					 pass && i);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_run_is_undecided_until_it_is_long),
		cmocka_unit_test(a_request_that_was_overtaken_learns_what_its_run_became),
		cmocka_unit_test(a_header_that_is_rewritten_for_ever_is_not_held_back_for_ever),
		cmocka_unit_test(a_small_file_read_whole_is_random),
		cmocka_unit_test(interleaved_streams_are_told_from_the_random_reads_among_them),
		cmocka_unit_test(requests_that_overtake_each_other_are_still_a_stream),
		cmocka_unit_test(random_faults_on_a_mapping_are_no_stream),
		cmocka_unit_test(only_a_second_pass_is_known_as_one),
		cmocka_unit_test(a_pass_that_has_ended_has_no_say_in_the_next),
		cmocka_unit_test(
			an_uncached_pass_knows_from_its_first_page_whether_it_is_the_first),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
