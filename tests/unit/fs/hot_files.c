/* The table of the busiest files. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <stdio.h>

#include "base/clock.h"
#include "fs/inode/hot_files.h"

static const char *prefix;
static unsigned namings;

static bool name_file(void *id, char *out, size_t size)
{
	namings++;
	return prefix && snprintf(out, size, "%s%u", prefix, *(unsigned *)id) > 0;
}

static struct hot_files *create(void)
{
	prefix = "file";
	namings = 0;
	return hot_files_create();
}

static void count(struct hot_files *table, unsigned id, unsigned pages, uint64_t now)
{
	hot_files_count(table, &(struct file_read){ id, name_file, &id, pages, pages / 2 }, now);
}

struct leader {
	char path[32];
	struct hot_file file;
};

static void keep(void *self, const struct hot_file *file)
{
	struct leader *leader = self;
	snprintf(leader->path, sizeof(leader->path), "%s", file->path);
	leader->file = *file;
}

static struct leader leader_at(struct hot_files *table, uint64_t now)
{
	struct leader leader = { 0 };
	hot_files_visit(table, 1, now, keep, &leader);
	return leader;
}

static void a_busy_file_is_found_among_many_that_are_never_named(void **state)
{
	(void)state;
	struct hot_files *table = create();
	for (unsigned i = 0; i < 100000; i++)
		count(table, i % 40 == 39 ? 7 : 1000 + i, 2, SECOND);
	struct leader leader = leader_at(table, SECOND);
	assert_string_equal(leader.path, "file7");
	assert_int_equal(leader.file.pages, 5000);
	assert_int_equal(leader.file.hits, 2500);
	assert_in_range(namings, 1, HOT_FILES_MAX + 1);
	hot_files_destroy(table);
}

static void the_rate_follows_the_load(void **state)
{
	(void)state;
	struct hot_files *table = create();
	count(table, 1, 1000000, 0);
	uint64_t now = 0;
	for (; now < 61 * SECOND; now += 10 * MILLISECOND)
		count(table, 2, 10, now);
	struct leader leader = leader_at(table, now);
	assert_string_equal(leader.path, "file2");
	assert_in_range((uint64_t)leader.file.pages_per_second, 980, 1020);

	leader = leader_at(table, now + 3600 * SECOND);
	assert_string_equal(leader.path, "file1");
	assert_true(leader.file.pages_per_second == 0);
	hot_files_destroy(table);
}

static void a_rename_shows_soon_and_a_deleted_file_keeps_its_name(void **state)
{
	(void)state;
	struct hot_files *table = create();
	count(table, 1, 1, 0);
	prefix = "renamed";
	count(table, 1, 1, 10 * SECOND);
	prefix = NULL;
	count(table, 1, 1, 20 * SECOND);
	assert_string_equal(leader_at(table, 20 * SECOND).path, "renamed1");
	hot_files_destroy(table);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_busy_file_is_found_among_many_that_are_never_named),
		cmocka_unit_test(the_rate_follows_the_load),
		cmocka_unit_test(a_rename_shows_soon_and_a_deleted_file_keeps_its_name),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
