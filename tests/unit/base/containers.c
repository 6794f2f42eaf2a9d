/* Queues, tables, escaping and bells. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/queue.h"
#include "base/table.h"
#include "base/text.h"
#include "base/thread.h"
#include "base/util.h"

static void queue_keeps_its_order_while_it_grows_and_shrinks(void **state)
{
	(void)state;
	struct queue queue;
	queue_init(&queue, sizeof(uint64_t));
	uint64_t seed = 1, pushed = 0, popped = 0, item;
	for (int round = 0; round < 200; round++) {
		for (uint64_t n = random_next(&seed) % 3000; n; n--, pushed++)
			assert_true(queue_push(&queue, &pushed));
		for (uint64_t n = random_next(&seed) % 3000; n && queue_take(&queue, &item, 1); n--)
			assert_int_equal(item, popped++);
		assert_int_equal(queue.length, pushed - popped);
		assert_true(queue.block_count <= queue.length / 512 + 2);
		if (queue.length)
			assert_int_equal(*(uint64_t *)queue_at(&queue, queue.length - 1),
					 pushed - 1);
	}
	queue_clear(&queue);
}

static void table_finds_every_item_of_a_key_and_shrinks_back(void **state)
{
	(void)state;
	static struct table_item items[5000];
	struct table table;
	assert_int_equal(table_init(&table), 0);
	size_t empty_size = table.size;
	for (size_t i = 0; i < COUNT_OF(items); i++)
		table_insert(&table, &items[i], i / 2);
	for (size_t i = 0; i < COUNT_OF(items); i += 2) {
		assert_non_null(table_find_next(table_find(&table, i / 2)));
		table_remove(&table, &items[i]);
		assert_ptr_equal(table_find(&table, i / 2), &items[i + 1]);
		table_remove(&table, &items[i + 1]);
		assert_null(table_find(&table, i / 2));
	}
	assert_int_equal(table.size, empty_size);
	table_destroy(&table);
}

static void escaping_keeps_text_and_disarms_the_rest(void **state)
{
	(void)state;
	char out[64];
	assert_string_equal(text_escape(out, sizeof(out), "caf\xc3\xa9 \"1\""),
			    "caf\xc3\xa9 \"1\"");
	assert_string_equal(text_escape(out, sizeof(out), "a\n\033[2J"), "a\\x0a\\x1b[2J");
	assert_string_equal(text_escape(out, sizeof(out), "\xc2\x9b\xff\xc3"),
			    "\\xc2\\x9b\\xff\\xc3");
	assert_string_equal(text_escape(out, 3, "a\xc3\xa9"), "a");
}

static void *ring(void *wakeup)
{
	event_signal(wakeup);
	return NULL;
}

static void a_ring_ends_one_wait_whenever_it_comes(void **state)
{
	(void)state;
	struct event wakeup = { 0 };
	for (int i = 0; i < 100; i++) {
		pthread_t thread;
		assert_int_equal(thread_start(&thread, "ring", ring, &wakeup), 0);
		assert_true(event_wait(&wakeup, clock_now() + 60 * SECOND));
		pthread_join(thread, NULL);
		assert_false(event_wait(&wakeup, 0));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(queue_keeps_its_order_while_it_grows_and_shrinks),
		cmocka_unit_test(table_finds_every_item_of_a_key_and_shrinks_back),
		cmocka_unit_test(escaping_keeps_text_and_disarms_the_rest),
		cmocka_unit_test(a_ring_ends_one_wait_whenever_it_comes),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
