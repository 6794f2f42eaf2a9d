/* A worker steps when it is due or woken, and stops from any kind of wait. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/worker.h"

struct stepper {
	struct event wakeup, stepped;
	atomic_uint steps;
	uint64_t interval; /* NEVER for none */
	int fd;
};

static uint64_t count_step(void *self)
{
	struct stepper *stepper = self;
	stepper->steps++;
	event_signal(&stepper->stepped);
	return stepper->interval == NEVER ? NEVER : clock_now() + stepper->interval;
}

static void start(struct worker *worker, struct stepper *stepper)
{
	const struct worker_loop loop = { "test", count_step, stepper, .wakeup = &stepper->wakeup };
	assert_int_equal(worker_start(worker, loop, NULL), 0);
}

static void await_steps(struct stepper *stepper, unsigned steps)
{
	while (stepper->steps < steps)
		assert_true(event_wait(&stepper->stepped, clock_now() + 60 * SECOND));
}

static void it_steps_at_the_start_and_once_for_each_wakeup(void **state)
{
	(void)state;
	struct stepper stepper = { .interval = NEVER };
	struct worker worker = { 0 };
	start(&worker, &stepper);
	for (unsigned steps = 1; steps < 100; steps++) {
		await_steps(&stepper, steps);
		event_signal(&stepper.wakeup);
	}
	await_steps(&stepper, 100);
	worker_stop(&worker);
	assert_int_equal(stepper.steps, 100);
}

static void it_steps_when_it_is_due_and_no_sooner(void **state)
{
	(void)state;
	struct stepper stepper = { .interval = 2 * MILLISECOND };
	struct worker worker = { 0 };
	uint64_t began = clock_now();
	start(&worker, &stepper);
	await_steps(&stepper, 6);
	assert_true(clock_now() - began >= 5 * stepper.interval);
	worker_stop(&worker);
}

static void it_can_be_stopped_unstarted_or_twice_and_started_again(void **state)
{
	(void)state;
	struct stepper stepper = { .interval = NEVER };
	struct worker worker = { 0 };
	for (unsigned round = 0; round < 3; round++) {
		worker_stop(&worker);
		unsigned before = stepper.steps;
		start(&worker, &stepper);
		await_steps(&stepper, before + 1);
		worker_stop(&worker);
		assert_false(worker.running);
	}
}

static void workers_that_share_a_wakeup_all_stop(void **state)
{
	(void)state;
	enum { WORKERS = 8 };
	for (unsigned round = 0; round < 20; round++) {
		struct stepper stepper = { .interval = NEVER };
		struct worker workers[WORKERS] = { 0 };
		for (unsigned i = 0; i < WORKERS; i++)
			start(&workers[i], &stepper);
		await_steps(&stepper, WORKERS);
		workers_stop(workers, WORKERS);
		assert_int_equal(stepper.steps, WORKERS);
	}
}

static uint64_t wait_on_descriptor(void *self)
{
	struct stepper *stepper = self;
	count_step(stepper);
	poll(&(struct pollfd){ stepper->fd, POLLIN, 0 }, 1, -1);
	return 0;
}

static void a_step_that_waits_by_itself_is_woken_by_its_descriptor(void **state)
{
	(void)state;
	struct stepper stepper = { .fd = eventfd(0, EFD_CLOEXEC) };
	struct worker worker = { 0 };
	const struct worker_loop loop = { "test", wait_on_descriptor, &stepper,
					  .wake_fd = stepper.fd };
	assert_int_equal(worker_start(&worker, loop, NULL), 0);
	await_steps(&stepper, 1);
	worker_stop(&worker);
	assert_int_equal(stepper.steps, 1);
	close(stepper.fd);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(it_steps_at_the_start_and_once_for_each_wakeup),
		cmocka_unit_test(it_steps_when_it_is_due_and_no_sooner),
		cmocka_unit_test(it_can_be_stopped_unstarted_or_twice_and_started_again),
		cmocka_unit_test(workers_that_share_a_wakeup_all_stop),
		cmocka_unit_test(a_step_that_waits_by_itself_is_woken_by_its_descriptor),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
