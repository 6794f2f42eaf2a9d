#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "fs/policy/ways.h"

#define RAM (256 * MIB)
#define SHARD (16 * MIB)

enum { FILES = 4096, EPOCH = 64, HABITS = 256 };

static struct ways *ways;
static struct file_history files[FILES];
static struct way_opener opener;
static struct way_choices choices;
static uint64_t now;

static int set_up(void **state)
{
	(void)state;
	memset(files, 0, sizeof(files));
	opener =
		(struct way_opener){ .job = 1, .ram_bytes = RAM, .program = 1, .file_size = SHARD };
	choices = (struct way_choices){ 0 };
	now = 1000 * SECOND;
	ways = ways_create(HABITS);
	return !ways;
}

static int tear_down(void **state)
{
	(void)state;
	free(ways);
	return 0;
}

/* The kernel has whatever the policy believes it has, unless `evicted`. */
static enum way read_once(unsigned file, enum access_pattern pattern, bool evicted)
{
	struct way_ticket ticket = { .opener = opener };
	enum way way = ways_choose(ways, &ticket, &files[file], choices, now += MILLISECOND);
	struct way_report report = { .way = way, .closed = true };
	if (way == WAY_DIRECT || (way == WAY_CACHED && (evicted || !ticket.resident))) {
		report.pattern = pattern;
		report.bytes = pattern == ACCESS_UNKNOWN ? PAGE_BYTES : opener.file_size;
		report.paged_bytes = way == WAY_CACHED ? report.bytes : 0;
	}
	ways_learn(ways, &ticket, &files[file], report, now);
	return way;
}

static enum way stream(unsigned file)
{
	return read_once(file, ACCESS_LARGE_PIECES, false);
}

static unsigned count_way(enum way way, unsigned first, unsigned count, enum access_pattern pattern)
{
	unsigned found = 0;
	for (unsigned file = first; file < first + count; file++)
		found += read_once(file, pattern, false) == way;
	return found;
}

static unsigned direct_in_epoch(unsigned first, unsigned count)
{
	return count_way(WAY_DIRECT, first, count, ACCESS_LARGE_PIECES);
}

static void what_fits_stays_cached_and_the_rest_goes_direct(void **state)
{
	(void)state;
	for (int epoch = 0; epoch < 4; epoch++)
		assert_int_equal(direct_in_epoch(0, EPOCH), EPOCH - RAM / SHARD);
}

static void data_that_fits_is_never_direct(void **state)
{
	(void)state;
	for (int epoch = 0; epoch < 100; epoch++)
		assert_int_equal(direct_in_epoch(0, RAM / SHARD), 0);
}

static void shuffled_epochs_stay_mostly_direct(void **state)
{
	(void)state;
	uint64_t seed = 7;
	opener.file_size = 256 * KIB;
	direct_in_epoch(0, FILES);
	unsigned direct = 0;
	for (unsigned i = 0; i < 10 * FILES; i++)
		direct += stream(random_next(&seed) % FILES) == WAY_DIRECT;
	assert_in_range(direct, 10 * FILES / 2, 10 * FILES * 3 / 4);
}

static void only_large_pieces_of_files_that_are_not_tiny_go_direct(void **state)
{
	(void)state;
	choices.short_of_ram = true;
	assert_int_equal(count_way(WAY_DIRECT, 0, 100, ACCESS_SMALL_PIECES), 0);
	assert_int_equal(count_way(WAY_DIRECT, 100, 100, ACCESS_SCATTERED), 0);
	assert_int_equal(count_way(WAY_DIRECT, 200, 100, ACCESS_MAPPED), 0);
	opener.file_size = TINY_FILE_BYTES;
	assert_int_equal(direct_in_epoch(300, 100), 0);
	opener.file_size++;
	assert_int_equal(direct_in_epoch(400, 100), 100);
}

static void evictions_count_only_once_the_job_has_read_a_fair_amount(void **state)
{
	(void)state;
	choices.short_of_ram = true;
	opener.file_size = RAM / 256;
	assert_int_equal(direct_in_epoch(0, 8), 0);
	assert_int_equal(direct_in_epoch(8, 8), 8);
}

static void a_hot_file_is_cached_from_its_second_open(void **state)
{
	(void)state;
	direct_in_epoch(1, EPOCH);
	assert_int_equal(stream(0), WAY_DIRECT);
	for (unsigned i = 0; i < 200; i++) {
		assert_int_equal(stream(0), WAY_CACHED);
		assert_int_equal(stream(EPOCH + 1 + i), WAY_DIRECT);
	}
}

static void files_that_the_kernel_keeps_evicting_go_direct(void **state)
{
	(void)state;
	choices.short_of_ram = false;
	unsigned count = RAM / SHARD / 2, direct = 0;
	direct_in_epoch(0, count);
	choices.short_of_ram = true;
	for (unsigned i = 0; i < 2 * count; i++)
		direct += read_once(i % count, ACCESS_LARGE_PIECES, true) == WAY_DIRECT;
	assert_int_equal(direct, count);
	choices.short_of_ram = false;
	assert_int_equal(direct_in_epoch(0, count), 0);
}

static void a_new_job_starts_from_its_program_s_last(void **state)
{
	(void)state;
	direct_in_epoch(0, EPOCH);
	opener.job++;
	opener.thread++;
	assert_int_equal(stream(100), WAY_DIRECT);

	const struct way_opener same = opener;
	opener.program++;
	assert_int_equal(stream(101), WAY_CACHED);
	opener = same;
	opener.scope++;
	assert_int_equal(stream(102), WAY_CACHED);
	opener = same;
	opener.job++;
	opener.ram_bytes = 2 * SHARD * EPOCH;
	assert_int_equal(stream(103), WAY_CACHED);
	opener = same;
	opener.job += 2;
	now += 3600 * SECOND;
	assert_int_equal(stream(104), WAY_CACHED);
}

static void threads_of_one_job_keep_their_own_habits(void **state)
{
	(void)state;
	choices.short_of_ram = true;
	for (unsigned i = 0; i < 100; i++) {
		opener.thread = 1;
		assert_int_equal(stream(2 * i), i ? WAY_DIRECT : WAY_CACHED);
		opener.thread = 2;
		enum way way = read_once(2 * i + 1, ACCESS_SMALL_PIECES, false);
		assert_int_equal(way, i ? WAY_CACHED : WAY_DIRECT);
	}
}

/* As with a reader whose small requests the counts of system calls do not show. */
static void a_guess_that_keeps_failing_is_seldom_tried(void **state)
{
	(void)state;
	choices.short_of_ram = true;
	unsigned direct = 0;
	for (unsigned file = 0; file < FILES; file++) {
		struct way_ticket ticket = { .opener = opener };
		opener.thread++;
		struct way_report report = { ways_choose(ways, &ticket, &files[file], choices,
							 ++now),
					     ACCESS_LARGE_PIECES, SHARD, SHARD, true };
		if (report.way == WAY_DIRECT) {
			report.pattern = ACCESS_SMALL_PIECES;
			report.paged_bytes = 0;
			direct++;
		}
		ways_learn(ways, &ticket, &files[file], report, now);
	}
	assert_in_range(direct, 5, FILES / 256);
}

static void a_few_peeks_change_nothing_and_many_do(void **state)
{
	(void)state;
	choices.short_of_ram = true;
	for (unsigned file = 0; file < 100; file++) {
		read_once(file, ACCESS_UNKNOWN, false);
		assert_int_equal(stream(file), file ? WAY_DIRECT : WAY_CACHED);
	}
	assert_int_equal(count_way(WAY_DIRECT, 100, 100, ACCESS_UNKNOWN), 8);
}

static void streams_and_mappings_pass_but_are_measured_now_and_then(void **state)
{
	(void)state;
	choices.may_pass = true;
	assert_int_equal(count_way(WAY_PASSTHROUGH, 0, 10, ACCESS_SCATTERED), 0);
	assert_int_equal(count_way(WAY_PASSTHROUGH, 10, 100, ACCESS_MAPPED), 99);
	unsigned passed = 0;
	for (unsigned file = 200; file < 200 + 330; file++, now += SECOND)
		passed += stream(file) == WAY_PASSTHROUGH;
	assert_in_range(passed, 319, 321);
	opener.file_size = SMALL_FILE_BYTES_MOST;
	assert_int_equal(count_way(WAY_PASSTHROUGH, 1000, 10, ACCESS_LARGE_PIECES), 0);
}

static void the_kernel_s_word_on_a_file_beats_the_clocks(void **state)
{
	(void)state;
	choices.may_pass = true;
	assert_false(ways_hinges_on_residence(ways, &opener, &files[0], choices));
	assert_int_equal(stream(0), WAY_CACHED);
	assert_true(ways_hinges_on_residence(ways, &opener, &files[0], choices));
	choices.residence = NOT_RESIDENT;
	assert_int_equal(stream(0), WAY_PASSTHROUGH);
	choices.residence = RESIDENT;
	assert_int_equal(stream(1), WAY_CACHED);
}

static void a_crowd_of_other_jobs_does_not_erase_one_that_is_at_work(void **state)
{
	(void)state;
	direct_in_epoch(0, EPOCH);
	const struct way_opener steady = opener;
	for (unsigned i = EPOCH; i < FILES; i++) {
		opener.job = opener.program = opener.thread = i;
		stream(0);
		opener = steady;
		assert_int_equal(stream(i), WAY_DIRECT);
	}
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(what_fits_stays_cached_and_the_rest_goes_direct),
		TEST(data_that_fits_is_never_direct),
		TEST(shuffled_epochs_stay_mostly_direct),
		TEST(only_large_pieces_of_files_that_are_not_tiny_go_direct),
		TEST(evictions_count_only_once_the_job_has_read_a_fair_amount),
		TEST(a_hot_file_is_cached_from_its_second_open),
		TEST(files_that_the_kernel_keeps_evicting_go_direct),
		TEST(a_new_job_starts_from_its_program_s_last),
		TEST(threads_of_one_job_keep_their_own_habits),
		TEST(a_guess_that_keeps_failing_is_seldom_tried),
		TEST(a_few_peeks_change_nothing_and_many_do),
		TEST(streams_and_mappings_pass_but_are_measured_now_and_then),
		TEST(the_kernel_s_word_on_a_file_beats_the_clocks),
		TEST(a_crowd_of_other_jobs_does_not_erase_one_that_is_at_work),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
