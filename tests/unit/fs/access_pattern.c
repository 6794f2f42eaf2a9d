#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fs/policy/access_pattern.h"

#define SHARD (128 * MIB)

/* Reads in order, up to `end`, in pieces of two sizes by turns. */
static struct access_tally in_order(uint64_t end, uint64_t size, bool paged, uint64_t first,
				    uint64_t second)
{
	struct access_tally tally = { 0 };
	for (uint64_t at = 0; at < end; at += first + second) {
		access_note(&tally, at, first, paged, size);
		access_note(&tally, at + first, second, paged, size);
	}
	return tally;
}

static enum access_pattern direct(uint64_t size, uint64_t first, uint64_t second)
{
	struct access_tally tally = in_order(size, size, false, first, second);
	return access_pattern_of(&tally, size);
}

static void direct_reads_show_their_size(void **state)
{
	(void)state;
	assert_int_equal(direct(SHARD, LARGE_PIECE_BYTES, LARGE_PIECE_BYTES), ACCESS_LARGE_PIECES);
	assert_int_equal(direct(SHARD, 8 * KIB, 8 * KIB), ACCESS_SMALL_PIECES);
	assert_int_equal(direct(SHARD, 12, 115000), ACCESS_LARGE_PIECES);
	assert_int_equal(direct(40 * KIB, 40 * KIB + 1, 1),
			 ACCESS_LARGE_PIECES); /* and one at EOF */
	assert_int_equal(direct(40 * KIB, 4 * KIB, 4 * KIB), ACCESS_SMALL_PIECES);
}

static void a_header_tells_nothing_and_many_small_reads_do(void **state)
{
	(void)state;
	struct access_tally tally = in_order(8 * KIB, SHARD, false, KIB, KIB);
	assert_int_equal(access_pattern_of(&tally, SHARD), ACCESS_UNKNOWN);
	tally = in_order(16 * KIB, SHARD, false, KIB, KIB);
	assert_int_equal(access_pattern_of(&tally, SHARD), ACCESS_SMALL_PIECES);
}

static void the_first_window_tells_of_a_small_file(void **state)
{
	(void)state;
	struct access_tally tally = in_order(1, 100 * KIB, true, 100 * KIB, 0);
	assert_int_equal(access_pattern_of(&tally, 100 * KIB), ACCESS_LARGE_PIECES);
	tally = in_order(1, 100 * KIB, true, 16 * KIB, 84 * KIB);
	assert_int_equal(access_pattern_of(&tally, 100 * KIB), ACCESS_SMALL_PIECES);
}

static enum access_pattern sampled(uint64_t end, struct thread_io done)
{
	const struct thread_io before = { 5 * MIB, 1000, 3 };
	struct access_tally tally = in_order(end, SHARD, true, 16 * KIB, 112 * KIB);
	access_note_thread(&tally, before,
			   (struct thread_io){ before.bytes + done.bytes, before.calls + done.calls,
					       before.major_faults + done.major_faults });
	return access_pattern_of(&tally, SHARD);
}

static void the_thread_s_counts_tell_of_a_large_one(void **state)
{
	(void)state;
	assert_int_equal(sampled(4 * MIB, (struct thread_io){ 4 * KIB, 1, 0 }),
			 ACCESS_LARGE_PIECES);
	assert_int_equal(sampled(4 * MIB, (struct thread_io){ 4 * MIB, 16, 1 }),
			 ACCESS_LARGE_PIECES);
	assert_int_equal(sampled(4 * MIB, (struct thread_io){ MIB, 128, 0 }), ACCESS_SMALL_PIECES);
	const struct thread_io faults = { 100, 1, 2 };
	assert_int_equal(sampled(4 * MIB, faults), ACCESS_UNKNOWN);
	assert_int_equal(sampled(SHARD / 4, faults), ACCESS_SCATTERED);
	assert_int_equal(sampled(SHARD / 2, faults), ACCESS_MAPPED);
}

static void random_reads_are_scattered_whatever_their_size(void **state)
{
	(void)state;
	uint64_t seed = 1;
	for (uint64_t piece = 4 * KIB; piece <= MIB; piece *= 4) {
		struct access_tally tally = { 0 };
		while (access_bytes(&tally) < 16 * MIB)
			access_note(&tally, random_next(&seed) % SHARD, piece, false, SHARD);
		assert_int_equal(access_pattern_of(&tally, SHARD), ACCESS_SCATTERED);
	}
}

static void an_archive_s_members_may_be_read_in_any_order(void **state)
{
	(void)state;
	struct access_tally tally = { 0 };
	for (uint64_t member = 0; member < SHARD / MIB; member++)
		access_note(&tally, member * 37 * MIB % SHARD, MIB, false, SHARD);
	assert_int_equal(access_pattern_of(&tally, SHARD), ACCESS_LARGE_PIECES);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(direct_reads_show_their_size),
		cmocka_unit_test(a_header_tells_nothing_and_many_small_reads_do),
		cmocka_unit_test(the_first_window_tells_of_a_small_file),
		cmocka_unit_test(the_thread_s_counts_tell_of_a_large_one),
		cmocka_unit_test(random_reads_are_scattered_whatever_their_size),
		cmocka_unit_test(an_archive_s_members_may_be_read_in_any_order),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
