#include "tests/sim/daemon.h"

#include <string.h>

#include "tests/sim/fibers.h"
#include "tests/sim/world.h"

#define STAT_PROBE_NS (100 * MILLISECOND)
#define READ_PROBE_NS (5 * SECOND)

/* Odd, so that no stamp looks like one of a store that counts in seconds. */
#define EPOCH (1700000000 * SECOND + 1)

enum { STATS_BEFORE_CHOWN = 4 };

struct model_store store;

static struct {
	struct coherence file;
	struct store_clock clock;
	struct coherence_totals *totals;
	unsigned helpers;
	bool removal_queued;
} mount;

static struct coherence *const file = &mount.file;

/* ---- The store ---- */

static void stamp_change(void)
{
	store.changed_at = fibers_now();
	note("store changes", store.size, store.writes, 0);
	if (store.on_change)
		store.on_change();
}

void store_invent(struct span span, cell *out)
{
	store.writes++;
	for (uint64_t at = span.start; at < span.end; at++)
		*out++ = (cell)(store.writes * FILE_CELLS + at);
}

void store_write(struct span span, const cell *cells)
{
	require(span.start <= store.size, "a write would leave a hole");
	memcpy(store.cells + span.start, cells, (span.end - span.start) * sizeof(cell));
	store.size = max_u64(store.size, span.end);
	stamp_change();
}

void store_truncate(uint64_t size)
{
	store.size = size;
	stamp_change();
}

static struct clocks clocks(void)
{
	return (struct clocks){ fibers_now(), EPOCH + fibers_now() };
}

static struct observation stat_store(void)
{
	struct observation observed = { .began_at = fibers_now() };
	dawdle();
	uint64_t time = EPOCH + store.changed_at - store.changed_at % STORE_TICK_NS;
	observed.stamp = (struct file_stamp){ store.size, time, time };
	dawdle();
	racy_stamp_learn_clock(&mount.clock, time, clocks().now, clocks().today);
	return observed;
}

/* ---- Removing pages ---- */

static void start_helper(void (*run)(void *), void *argument)
{
	mount.helpers++;
	fiber_start(run, argument);
}

static void await_rounds(uint64_t size)
{
	dawdle();
	uint64_t needed = coherence_round_needed(file);
	while (file->rounds_done < needed || !coherence_may_report(file, size)) {
		bool only_size = file->rounds_done >= needed;
		struct span span = { 0 };
		AWAIT((only_size ? coherence_may_report(file, size)
				 : file->rounds_done >= needed) ||
		      coherence_round_begin(file, &span));
		if (!span_empty(span)) {
			mount.totals->rounds++;
			dawdle();
			kernel_invalidate(span);
			dawdle();
			coherence_round_end(file);
		}
		if (only_size)
			needed = coherence_round_needed(file);
	}
	dawdle();
}

static void remove_stale(void *unused)
{
	(void)unused;
	do
		await_rounds(0);
	while (!span_empty(file->stale));
	mount.removal_queued = false;
	mount.helpers--;
}

/* As the lock is let go. */
static void carry_out(void)
{
	mount.totals->outside_changes += file->effects.outside_changes;
	file->effects = (struct coherence_effects){ 0 };
	if (span_empty(file->stale) || mount.removal_queued)
		return;
	mount.removal_queued = true;
	start_helper(remove_stale, NULL);
}

static void observe(enum occasion occasion)
{
	struct observation seen = stat_store();
	note("observes", seen.stamp.size, occasion, 0);
	coherence_observe(file, seen, occasion, clocks());
	carry_out();
}

static void await_pages(void)
{
	if (!coherence_pages_allow(file, file->size))
		await_rounds(file->size);
}

static void remove_now(struct span span)
{
	if (span_empty(span))
		return;
	coherence_removal_begin(file);
	dawdle();
	kernel_invalidate(span);
	coherence_removal_end(file);
}

void daemon_drop(struct span span)
{
	if (list_empty(&file->probes))
		remove_now(span);
}

/* ---- Probes ---- */

struct prober {
	struct probe probe;
	bool open, ended, taken;
	unsigned users;
};

static uint64_t report(void *argument)
{
	return coherence_probe_report(file, &((struct prober *)argument)->probe);
}

static uint64_t report_locked(void *argument)
{
	coherence_writes_returned(file);
	return report(argument);
}

static bool has_ended(struct prober *prober)
{
	if (prober->open && !prober->ended &&
	    coherence_probe_saw(file, &prober->probe, kernel_size()))
		prober->ended = prober->taken = true;
	return prober->ended;
}

static void prober_put(struct prober *prober)
{
	if (--prober->users)
		return;
	coherence_probe_end(&prober->probe);
	return_memory(prober);
}

static void insist(void *argument)
{
	struct prober *prober = argument;
	dawdle();
	kernel_expire_attributes();
	dawdle();
	prober->open = true;
	for (unsigned tries = 0; !has_ended(prober); tries++) {
		bool chowns = tries >= STATS_BEFORE_CHOWN || coherence_needs_chown(file);
		mount.totals->chowns += chowns;
		kernel_probe(chowns, chowns ? report_locked : report, prober);
		coherence_probe_returned(file, &prober->probe);
		carry_out();
	}
	prober_put(prober);
	mount.helpers--;
}

static bool probe_size(uint64_t deadline)
{
	struct prober *prober = take_memory(sizeof(*prober));
	prober->users = 2;
	coherence_probe_begin(file, &prober->probe);
	mount.totals->probes++;
	start_helper(insist, prober);
	AWAIT(has_ended(prober) || fibers_now() >= deadline);
	prober->ended = true;
	bool taken = prober->taken;
	prober_put(prober);
	return taken;
}

/* ---- Handlers ---- */

uint64_t daemon_getattr(void)
{
	observe(SEEN_IN_PASSING);
	await_pages();
	if (!coherence_size_is_known(file))
		probe_size(fibers_now() + STAT_PROBE_NS);
	uint64_t size = coherence_size_to_report(file);
	if (!coherence_size_is_known(file))
		kernel_expire_attributes();
	return size;
}

void daemon_revalidate(enum occasion occasion)
{
	observe(occasion);
	await_pages();
	if (!coherence_size_is_known(file))
		probe_size(NEVER);
	uint64_t replies = file->probe_replies;
	AWAIT(coherence_probes_returned(file, replies));
}

/* Returns false if the read is to fail. */
static bool confirm_end(uint64_t end, uint64_t *deadline)
{
	mount.totals->early_ends++;
	if (file->max_size == UINT64_MAX) {
		AWAIT(file->max_size != UINT64_MAX);
		*deadline = 0;
		return true;
	}
	if (*deadline && fibers_now() > *deadline)
		return false;
	*deadline = *deadline ?: fibers_now() + READ_PROBE_NS;
	observe(SEEN_IN_PASSING);
	return file->size > end || coherence_may_end_at(file, end) || probe_size(*deadline);
}

int daemon_read(struct span span, cell *out)
{
	for (uint64_t deadline = 0;;) {
		struct page_read read = { 0 };
		if (coherence_watches_reads(file, true))
			read = coherence_read_begin(file, span, fibers_now());
		carry_out();
		dawdle();
		uint64_t end = clamp_u64(store.size, span.start, span.end);
		memset(out, 0, PAGE_CELLS * sizeof(cell));
		memcpy(out, store.cells + span.start, (end - span.start) * sizeof(cell));
		dawdle();
		bool answered = end == span.end || coherence_may_end_at(file, end);
		coherence_read_end(file, read, span);
		carry_out();
		note("reads", span.start, end, answered);
		if (answered)
			return (int)(end - span.start);
		if (!confirm_end(end, &deadline)) {
			require(kernel_write_is_extending(),
				"hang: a read failed, and no extending write blocked its probe");
			mount.totals->failed_reads++;
			return READ_FAILED;
		}
	}
}

static void begin_change(struct file_change *change)
{
	if (coherence_wants_stat(file))
		observe(SEEN_IN_PASSING);
	coherence_change_begin(file, change);
	carry_out();
	dawdle();
}

static void end_change(struct file_change *change)
{
	dawdle();
	if (!coherence_change_end(file, change, fibers_now()))
		return;
	struct observation after = stat_store();
	coherence_stamped(file, &after, clocks());
	carry_out();
}

static void remove_last_page(void *argument)
{
	remove_now(*(struct span *)argument);
	return_memory(argument);
	mount.helpers--;
}

static void repair(const struct file_change *write, struct span meant, struct span wrong)
{
	if (span_empty(wrong))
		return;
	mount.totals->repairs += write->path == WRITE_CACHED;
	uint64_t last = meant.end - 1 - (meant.end - 1) % PAGE_CELLS;
	bool held = kernel_write_has_locked(last) && wrong.end > last;
	remove_now((struct span){ wrong.start, held ? last : wrong.end });
	if (held) {
		struct span *page = take_memory(sizeof(*page));
		*page = (struct span){ last, meant.end };
		start_helper(remove_last_page, page);
		AWAIT(file->removals && !file->rereading_early);
	}
}

static void finish_write(struct file_change *write, struct span meant, struct span stored)
{
	struct span wrong = coherence_written(file, write, meant, stored);
	carry_out();
	do {
		AWAIT(coherence_probes_returned(file, write->probe_replies));
		repair(write, meant, wrong);
	} while (!coherence_write_answer(file, write, &wrong));
}

void daemon_write(struct span meant, const cell *cells)
{
	struct file_change change = {
		.writes = true, .path = WRITE_CACHED, .max_size = meant.end, .size = meant.end
	};
	begin_change(&change);
	store_write(meant, cells);
	end_change(&change);
	finish_write(&change, meant, meant);
}

void daemon_append(struct span meant)
{
	struct file_change change = { .writes = true,
				      .path = WRITE_UNCACHED,
				      .max_size = UINT64_MAX };
	begin_change(&change);
	cell cells[FILE_CELLS];
	struct span stored = { store.size, store.size + (meant.end - meant.start) };
	store_invent(stored, cells);
	store_write(stored, cells);
	change.size = change.old_size + (meant.end - meant.start);
	end_change(&change);
	finish_write(&change, meant, stored);
}

uint64_t daemon_truncate(uint64_t size)
{
	struct file_change change = { .max_size = UINT64_MAX, .size = size, .resizes = true };
	begin_change(&change);
	store_truncate(size);
	end_change(&change);
	remove_now(coherence_extended(file, size));
	return coherence_size_to_report(file);
}

void daemon_close(void)
{
	if (file->unstamped && !file->changing)
		observe(SEEN_IN_PASSING);
}

void daemon_start(bool remote, struct coherence_totals *totals)
{
	memset(&mount, 0, sizeof(mount));
	mount.totals = totals;
	mount.clock.ours = !remote;
	const struct coherence_rules rules = { .checks = true,
					       .remote = remote,
					       .clock = &mount.clock };
	struct observation first = stat_store();
	coherence_init(file, rules, first, clocks());
	kernel_reset(store.size);
}

void daemon_stop(void)
{
	AWAIT(!mount.helpers);
	require(list_empty(&file->probes) && !file->removals && !file->rereading &&
			!file->rereading_early && !file->changing && !file->stamping &&
			coherence_size_to_report(file) == file->size,
		"leak: the coherence machine has not come to rest");
}
