/* The catalog against a model, and what it costs. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "cache/borrower/core/catalog.h"

static struct catalog_budget *budget_of(uint64_t byte_limit)
{
	static struct catalog_budget budget;
	budget = (struct catalog_budget){ .byte_limit = byte_limit, .shards = 1 };
	return &budget;
}

static struct cached_file *attach(struct catalog *catalog, uint64_t inode)
{
	struct cached_file *file = catalog_file(catalog, &(struct file_key){ .inode = inode });
	assert_non_null(file);
	file->node = inode;
	return file;
}

static bool track(struct catalog *catalog, struct cached_file *file, uint64_t index, uint64_t hash)
{
	struct entry *entry;
	catalog_add_run(catalog, file, index, 1, &entry);
	if (entry) {
		entry->queued = true;
		entry->hash = hash;
	}
	return entry;
}

static void let_go(void *context, struct entry *entry, uint64_t name)
{
	(void)context;
	(void)name;
	entry->queued = false;
}

static void remove_range(struct catalog *catalog, struct cached_file *file, uint64_t first,
			 uint64_t end)
{
	while (first < end)
		first = catalog_visit(catalog, file, first, end, let_go, NULL);
}

static void it_agrees_with_a_model_on_dense_and_sparse_files(void **state)
{
	(void)state;
	enum { PAGES = 3000 };
	static const uint64_t strides[] = { 1, 37, 1 << 20 };
	for (uint64_t i = 0, seed = 7; i < COUNT_OF(strides); i++) {
		uint64_t model[PAGES] = { 0 }, stride = strides[i];
		struct catalog catalog;
		assert_int_equal(catalog_init(&catalog, budget_of(GIB)), 0);
		struct cached_file *file = attach(&catalog, 1);
		for (int step = 0; step < 20000; step++) {
			uint64_t page = random_next(&seed) % PAGES;
			if (step % 200) {
				model[page] = random_next(&seed);
				assert_true(track(&catalog, file, page * stride, model[page]));
			} else {
				uint64_t count = min_u64(random_next(&seed) % 1200, PAGES - page);
				remove_range(&catalog, file, page * stride,
					     (page + count) * stride);
				memset(&model[page], 0, count * sizeof(*model));
			}
			page = random_next(&seed) % PAGES;
			const struct entry *entry =
				catalog_find(&catalog, page_name(file, page * stride));
			assert_int_equal(entry ? entry->hash : 0, model[page]);
		}
		remove_range(&catalog, file, 0, UINT64_MAX);
		assert_int_equal(catalog.entries, 0);
		assert_int_equal(catalog.budget->bytes, 0);
		catalog_destroy(&catalog);
	}
}

static void runs_keep_the_entries_that_they_overlap(void **state)
{
	(void)state;
	enum { PAGES = 2 * BLOCK_PAGES, RUN = 64 };
	uint64_t model[PAGES + RUN] = { 0 }, seed = 9;
	struct entry *entries[RUN];
	struct catalog catalog;
	assert_int_equal(catalog_init(&catalog, budget_of(GIB)), 0);
	struct cached_file *file = attach(&catalog, 1);
	for (int step = 0; step < 5000; step++) {
		uint64_t first = random_next(&seed) % PAGES;
		unsigned count = (unsigned)min_u64(1 + random_next(&seed) % RUN,
						   BLOCK_PAGES - first % BLOCK_PAGES);
		uint64_t odds = step / 1000 % 2 ? 1 : 3;
		catalog_add_run(&catalog, file, first, count, entries);
		for (unsigned i = 0; i < count; i++) {
			assert_int_equal(entries[i]->hash, model[first + i]);
			model[first + i] = random_next(&seed) % odds ? 0 : random_next(&seed);
			*entries[i] =
				(struct entry){ model[first + i], .queued = model[first + i] != 0 };
		}
		catalog_prune(&catalog, page_name(file, first), count);

		first = random_next(&seed) % PAGES;
		catalog_find_run(&catalog, page_name(file, first), RUN, entries);
		for (unsigned i = 0; i < RUN; i++)
			assert_int_equal(entries[i] ? entries[i]->hash : 0, model[first + i]);
	}
	remove_range(&catalog, file, 0, UINT64_MAX);
	assert_int_equal(catalog.entries + catalog.budget->bytes, 0);
	catalog_destroy(&catalog);
}

static void one_page_in_a_hundred_costs_under_32_bytes(void **state)
{
	(void)state;
	struct catalog catalog;
	assert_int_equal(catalog_init(&catalog, budget_of(GIB)), 0);
	struct cached_file *file = attach(&catalog, 1);
	for (uint64_t i = 0, seed = 1; i < 50000; i++)
		track(&catalog, file, random_next(&seed) % 5000000, 1);
	assert_true(catalog.budget->bytes < 32 * catalog.entries);
	catalog_destroy(&catalog);
}

static void a_page_of_a_large_file_costs_under_16_bytes(void **state)
{
	(void)state;
	enum { PAGES = 1 << 16 };
	struct catalog catalog;
	assert_int_equal(catalog_init(&catalog, budget_of(GIB)), 0);
	struct cached_file *file = attach(&catalog, 1);
	for (uint64_t i = 1; i <= PAGES; i++) {
		track(&catalog, file, i * 40503 % PAGES, 1);
		if (i >= PAGES / 2)
			assert_true(catalog.budget->bytes < 16 * catalog.entries);
	}
	catalog_destroy(&catalog);
}

static void it_refuses_pages_past_its_limits(void **state)
{
	(void)state;
	struct catalog catalog;
	assert_int_equal(catalog_init(&catalog, budget_of(64 * KIB)), 0);
	struct cached_file *file = attach(&catalog, 1);
	assert_true(track(&catalog, file, INDEX_LIMIT - 1, 1));
	assert_false(track(&catalog, file, INDEX_LIMIT, 1));
	uint64_t pages = 0;
	while (pages < 10000 && track(&catalog, file, pages, 1))
		pages++;
	assert_in_range(pages, 3000, 64 * KIB / sizeof(struct entry));
	catalog_destroy(&catalog);
}

static void a_detached_file_goes_with_its_last_page_and_comes_back_by_the_same_name(void **state)
{
	(void)state;
	struct catalog catalog;
	assert_int_equal(catalog_init(&catalog, budget_of(GIB)), 0);
	struct cached_file *file = attach(&catalog, 5);
	uint64_t name = page_name(file, 9);
	track(&catalog, file, 9, 1);
	file->node = 0;
	catalog_prune_file(&catalog, file);
	assert_ptr_equal(catalog_file_of(&catalog, name), file);

	catalog_visit_some(&catalog, let_go, NULL);
	assert_null(catalog_file_of(&catalog, name));
	attach(&catalog, 6);
	assert_int_equal(page_name(attach(&catalog, 5), 9), name);
	catalog_destroy(&catalog);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(it_agrees_with_a_model_on_dense_and_sparse_files),
		cmocka_unit_test(runs_keep_the_entries_that_they_overlap),
		cmocka_unit_test(one_page_in_a_hundred_costs_under_32_bytes),
		cmocka_unit_test(a_page_of_a_large_file_costs_under_16_bytes),
		cmocka_unit_test(it_refuses_pages_past_its_limits),
		cmocka_unit_test(
			a_detached_file_goes_with_its_last_page_and_comes_back_by_the_same_name),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
