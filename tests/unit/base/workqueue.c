#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <pthread.h>
#include <stdatomic.h>

#include "base/workqueue.h"

enum { ITEMS = 16, REPEATS = 1000 };

static struct workqueue *queue;
static struct work items[ITEMS];
static pthread_barrier_t meeting;
static atomic_uint met, runs, running, crowded;

static void meet(struct work *work)
{
	(void)work;
	pthread_barrier_wait(&meeting);
	met++;
}

static void no_item_waits_behind_one_that_blocks(void **state)
{
	(void)state;
	assert_int_equal(workqueue_create("test", ITEMS, &queue), 0);
	pthread_barrier_init(&meeting, NULL, ITEMS + 1);
	for (unsigned i = 0; i < ITEMS; i++)
		workqueue_add(queue, &items[i], meet);
	assert_int_equal(met, 0);
	pthread_barrier_wait(&meeting);
	workqueue_flush(queue);
	assert_int_equal(met, ITEMS);
	workqueue_destroy(queue);
	pthread_barrier_destroy(&meeting);
}

static void repeat(struct work *work)
{
	crowded += ++running > 2;
	sched_yield();
	running--;
	if (++runs <= REPEATS)
		workqueue_add(queue, work, repeat);
}

static void the_limit_holds_and_destroying_waits_for_work_that_adds_itself(void **state)
{
	(void)state;
	assert_int_equal(workqueue_create("test", 2, &queue), 0);
	for (unsigned i = 0; i < ITEMS; i++)
		workqueue_add(queue, &items[i], repeat);
	workqueue_destroy(queue);
	assert_int_equal(runs, REPEATS + ITEMS);
	assert_int_equal(crowded, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(no_item_waits_behind_one_that_blocks),
		cmocka_unit_test(the_limit_holds_and_destroying_waits_for_work_that_adds_itself),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
