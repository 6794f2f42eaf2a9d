#include "tests/sim/fibers.h"

#include <err.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "base/clock.h"
#include "base/util.h"

enum { FIBERS_MAX = 8192, STACK_BYTES = 1024 * 1024 };

struct fiber {
	ucontext_t context;
	void *stack;
	void (*run)(void *);
	void *argument;
	uint64_t wakes_at, turn;
	bool ended;
};

static struct {
	uint64_t now, turns;
	struct fiber scheduler, *current;
	unsigned count;
	struct fiber *heap[FIBERS_MAX];
} all = { .now = SECOND };

uint64_t fibers_now(void)
{
	return all.now;
}

static bool precedes(const struct fiber *a, const struct fiber *b)
{
	return a->wakes_at != b->wakes_at ? a->wakes_at < b->wakes_at : a->turn < b->turn;
}

static void schedule(struct fiber *fiber, uint64_t when)
{
	if (all.count == FIBERS_MAX)
		errx(1, "too many fibers");
	fiber->wakes_at = when;
	fiber->turn = all.turns++;
	unsigned at = all.count++;
	for (; at && precedes(fiber, all.heap[(at - 1) / 2]); at = (at - 1) / 2)
		all.heap[at] = all.heap[(at - 1) / 2];
	all.heap[at] = fiber;
}

static struct fiber *take_next(void)
{
	struct fiber *next = all.heap[0], *last = all.heap[--all.count];
	unsigned at = 0;
	for (unsigned child; (child = 2 * at + 1) < all.count; at = child) {
		child += child + 1 < all.count && precedes(all.heap[child + 1], all.heap[child]);
		if (!precedes(all.heap[child], last))
			break;
		all.heap[at] = all.heap[child];
	}
	all.heap[at] = last;
	return next;
}

static void switch_to(struct fiber *next)
{
	struct fiber *previous = all.current;
	all.current = next;
	swapcontext(&previous->context, &next->context);
}

static void enter(void)
{
	all.current->run(all.current->argument);
	all.current->ended = true;
	switch_to(&all.scheduler);
}

void fiber_start(void (*run)(void *), void *argument)
{
	struct fiber *fiber = calloc(1, sizeof(*fiber));
	void *stack = mmap(NULL, STACK_BYTES, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
	if (!fiber || stack == MAP_FAILED || getcontext(&fiber->context))
		err(1, "cannot start a fiber");
	fiber->stack = stack;
	fiber->run = run;
	fiber->argument = argument;
	fiber->context.uc_stack = (stack_t){ .ss_sp = stack, .ss_size = STACK_BYTES };
	makecontext(&fiber->context, enter, 0);
	fiber->context.uc_stack = (stack_t){ 0 }; /* or ASan clears all of it at every switch */
	schedule(fiber, all.now);
}

void fiber_sleep(uint64_t ns)
{
	schedule(all.current, all.now + ns);
	switch_to(&all.scheduler);
}

void fibers_run(void (*first)(void *), void *argument)
{
	all.now = SECOND;
	all.current = &all.scheduler;
	fiber_start(first, argument);
	while (all.count) {
		struct fiber *fiber = take_next();
		all.now = fiber->wakes_at;
		switch_to(fiber);
		if (fiber->ended) {
			munmap(fiber->stack, STACK_BYTES);
			free(fiber);
		}
	}
}
