#include "tests/sim/coherence.h"

#include <inttypes.h>
#include <string.h>

#include "tests/sim/fibers.h"
#include "tests/sim/world.h"

enum { READERS = 3, STEPS = 12 };

/* What a program may no longer be shown, since it opened or locked the file. */
struct promise {
	cell oldest[FILE_CELLS];
	uint64_t least_size;
};

static struct {
	struct promise promises[READERS + 1];
	unsigned running;
	bool is_log; /* it grows a cell at a time, and is read at its end */
	bool writing, cut_behind;
	struct model_store returned; /* as the last call of the writer's left it */
	uint64_t ours_at;	     /* the last change through the mount */
} story;

static void note_change(void)
{
	for (struct promise *at = story.promises; at < story.promises + COUNT_OF(story.promises);
	     at++)
		at->least_size = min_u64(at->least_size, store.size);
}

/* A change through the mount counts once its call has returned, though it may show before. */
static void take_promise(struct promise *promise)
{
	const struct model_store *past = story.writing ? &story.returned : &store;
	for (uint64_t at = 0; at < FILE_CELLS; at++)
		promise->oldest[at] =
			at < past->size ? past->cells[at] : (cell)((past->writes + 1) * FILE_CELLS);
	promise->least_size = min_u64(past->size, store.size);
}

static void check_read(const struct promise *promise, uint64_t at)
{
	int64_t got = kernel_read(at);
	note("program reads", at, (uint64_t)got, 0);
	if (got == READ_FAILED) {
		require(story.cut_behind,
			"hang: a read failed, and nothing cut the file behind the mount");
		return;
	}
	if (got == READ_EOF) {
		require(!promise || at >= promise->least_size,
			"wrong size: the file ends before %" PRIu64 ", not at %" PRIu64, at,
			promise->least_size);
		return;
	}
	require(got, "wrong bytes: zeros at %" PRIu64, at);
	require(cell_offset((cell)got) == at, "wrong bytes: misplaced ones at %" PRIu64, at);
	require(!promise || got >= promise->oldest[at], "wrong bytes: old ones at %" PRIu64, at);
}

static void read_and_stat(void *argument)
{
	struct promise *promise = argument;
	for (int step = 0; step < STEPS; step++) {
		bool promised = one_in(2);
		if (promised) {
			take_promise(promise);
			daemon_revalidate(one_in(2) ? SEEN_AT_OPEN : SEEN_AT_LOCK);
			require(kernel_size() >= promise->least_size,
				"wrong size: the kernel's is old");
		}
		for (uint64_t reads = draw(6); reads; reads--) {
			dawdle();
			if (one_in(6))
				kernel_stat();
			uint64_t tail = min_u64(less(kernel_size(), draw(3)), FILE_CELLS - 1);
			check_read(promised ? promise : NULL,
				   story.is_log ? tail : draw(FILE_CELLS));
		}
	}
	story.running--;
}

static struct span choose_write(void)
{
	uint64_t start = min_u64(one_in(2) ? store.size : draw(store.size + 1), FILE_CELLS - 1);
	return (struct span){ start, draw_between(start + 1, min_u64(start + 7, FILE_CELLS)) };
}

/* A change in the same tick as one of ours is beyond what a stamp can show. */
static void write_behind(void *unused)
{
	(void)unused;
	for (int step = 0; step < STEPS; step++) {
		dawdle();
		fiber_sleep(story.is_log ? draw(4 * MILLISECOND) : 0);
		AWAIT(!story.writing && fibers_now() > story.ours_at + STORE_TICK_NS);
		cell cells[FILE_CELLS];
		struct span span = choose_write();
		if (story.is_log)
			span = (struct span){ min_u64(store.size, FILE_CELLS - 1),
					      min_u64(store.size + 1, FILE_CELLS) };
		if (!story.is_log && one_in(3)) {
			story.cut_behind = true;
			store_truncate(draw(store.size + 1));
		} else {
			store_invent(span, cells);
			store_write(span, cells);
		}
	}
	story.running--;
}

static void change_locked(struct promise *promise)
{
	daemon_revalidate(SEEN_AT_LOCK);
	require(kernel_size() == store.size,
		"wrong size: the kernel has %" PRIu64 ", the store %" PRIu64, kernel_size(),
		store.size);
	cell cells[FILE_CELLS];
	for (uint64_t changes = draw_between(1, 3); changes; changes--) {
		struct span span = choose_write();
		if (one_in(5)) {
			kernel_truncate(draw(store.size + 1));
		} else {
			store_invent(span, cells);
			kernel_write(span.start, cells, span.end - span.start);
		}
		story.returned = store;
		take_promise(promise);
		check_read(promise, draw_between(span.start, span.end - 1));
	}
}

static void write_through(void *argument)
{
	for (int step = 0; step < STEPS / 2; step++) {
		fiber_sleep(draw(20 * MILLISECOND));
		story.writing = true;
		story.returned = store;
		if (one_in(3) && store.size < FILE_CELLS)
			kernel_append(draw_between(1, min_u64(3, FILE_CELLS - store.size)));
		else
			change_locked(argument);
		daemon_close();
		story.ours_at = fibers_now();
		story.writing = false;
	}
	story.running--;
}

static void take_pages(void *unused)
{
	(void)unused;
	for (int step = 0; step < 2 * STEPS; step++) {
		fiber_sleep(draw(5 * MILLISECOND));
		uint64_t start = draw(FILE_CELLS);
		if (one_in(2))
			kernel_reclaim();
		else
			daemon_drop((struct span){ start, start + 1 + draw(FILE_CELLS) });
	}
	story.running--;
}

static void start(void (*run)(void *), void *argument)
{
	story.running++;
	fiber_start(run, argument);
}

static void tell_story(void *totals)
{
	memset(&story, 0, sizeof(story));
	store = (struct model_store){ .on_change = note_change };
	cell cells[FILE_CELLS];
	story.is_log = one_in(3);
	struct span first = { 0, draw(story.is_log ? PAGE_CELLS : FILE_CELLS + 1) };
	store_invent(first, cells);
	store_write(first, cells);
	fiber_sleep(one_in(2) ? SECOND : 0);
	daemon_start(one_in(2), totals);

	for (uint64_t readers = draw_between(1, READERS); readers; readers--)
		start(read_and_stat, &story.promises[readers]);
	if (!one_in(4))
		start(write_behind, NULL);
	if (!one_in(4))
		start(write_through, &story.promises[0]);
	start(take_pages, NULL);
	AWAIT(!story.running);

	take_promise(&story.promises[0]);
	daemon_revalidate(SEEN_AT_OPEN);
	for (uint64_t at = 0; at < FILE_CELLS; at++)
		check_read(&story.promises[0], at);
	daemon_stop();
}

void coherence_story(struct coherence_totals *totals)
{
	fibers_run(tell_story, totals);
}
