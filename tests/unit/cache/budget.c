/* The lending policy, run against a model of a machine in steps of a millisecond. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/util.h"
#include "cache/policy/budget.h"

#define TOTAL (512 * MIB)
#define LEND (460 * MIB)
#define DAEMON (10 * MIB)

/* Rates are in bytes a millisecond. */
#define DISK_RATE (256 * KIB)
#define ALLOCATION_RATE (2 * MIB)

struct fake_machine {
	uint64_t total, programs, lent;
	uint64_t discarded;	   /* of the loan, unknown to the lender */
	uint64_t inactive, active; /* cache that no one reads */
	uint64_t hot;		   /* the cached part of the owner's file */
	uint64_t copies, told;	   /* of a volume's pages, and how many the lender has heard of */
	bool firm, reads_volume;

	uint64_t wanted;	   /* what the owner's programs grow or shrink to */
	uint64_t file, read_rate;  /* the file that it rereads */
	bool no_refaults;	   /* as when inodes are evicted with their pages */
	uint64_t push_rate;	   /* the borrowers' */
	uint64_t fill_rate;	   /* of the copies */
	uint64_t foreign_refaults; /* the rate in some other, capped cgroup */

	struct budget budget;
	struct budget_decision decision;
	uint64_t now, update_at, leave_at, refaulted, stalled_ns;
	uint64_t updates, evicted, given_back, given_back_at_once, owner_read, out_of_memory;
};

static uint64_t free_bytes(const struct fake_machine *m)
{
	return m->total - m->programs - m->lent - m->inactive - m->active - m->hot - m->copies;
}

static uint64_t take(uint64_t *from, uint64_t *wanted)
{
	uint64_t taken = min_u64(*from, *wanted);
	*from -= taken;
	*wanted -= taken;
	return taken;
}

/* In the kernel's order. Returns what could not be had. */
static uint64_t reclaim(struct fake_machine *m, uint64_t bytes, bool lazy_too)
{
	take(&m->inactive, &bytes);
	take(&m->copies, &bytes);
	if (lazy_too)
		take(&m->lent, &bytes);
	take(&m->active, &bytes);
	take(&m->hot, &bytes);
	return bytes;
}

static void charge(struct fake_machine *m, uint64_t *account, uint64_t bytes)
{
	uint64_t before = free_bytes(m);
	if (bytes > before && reclaim(m, bytes - before, !m->firm))
		m->out_of_memory++;
	*account += min_u64(bytes, free_bytes(m));
	uint64_t threshold = m->decision.headroom_bytes * 3 / 4;
	if (bytes && (bytes > before || (before >= threshold && free_bytes(m) < threshold)))
		m->update_at = min_u64(m->update_at, m->now + 10 * MILLISECOND);
}

static void update(struct fake_machine *m)
{
	const struct budget_input input = {
		.memory = { .total = m->total,
			    .free = free_bytes(m),
			    .active_file = m->active + m->hot,
			    .inactive_file = m->inactive + m->copies + (m->firm ? 0 : m->lent),
			    .cache = m->inactive + m->active + m->hot + m->copies,
			    .refaulted = m->refaulted,
			    .stalled_ns = m->stalled_ns },
		.lent = m->lent,
		.discarded = m->discarded,
		.borrowers = m->push_rate > 0,
		.copies = { .bytes = m->told,
			    .staying = min_u64(m->told, m->decision.copies_allowed),
			    .filling = m->fill_rate > 0,
			    .reads_volume = m->reads_volume },
	};
	m->decision = budget_update(&m->budget, &input, m->now);
	assert_true(m->decision.bytes <= m->budget.limit);
	assert_in_range(m->decision.wait_ns, MILLISECOND, SECOND);
	m->updates++;
	m->update_at = m->now + m->decision.wait_ns;
	m->leave_at = m->lent <= m->decision.bytes
			      ? NEVER
			      : min_u64(m->leave_at, m->now + m->decision.grace_ns);
	m->evicted += m->decision.evict_bytes - reclaim(m, m->decision.evict_bytes, false);
}

/* A mount hears its allowance, and tells its count, only now and then. */
static void fill_copies(struct fake_machine *m)
{
	charge(m, &m->copies, m->fill_rate);
	if (m->now % (25 * MILLISECOND))
		return;
	m->copies = min_u64(m->copies, m->decision.copies_allowed);
	m->told = m->decision.copies_allowed == UINT64_MAX ? 0 : m->copies;
}

static void step(struct fake_machine *m)
{
	m->now += MILLISECOND;
	if (m->now >= m->update_at)
		update(m);
	if (m->now >= m->leave_at && m->lent > m->decision.bytes) {
		m->given_back += m->lent - m->decision.bytes;
		m->given_back_at_once += m->decision.grace_ns ? 0 : m->lent - m->decision.bytes;
		m->lent = m->decision.bytes;
	}
	m->programs = min_u64(m->programs, m->wanted);
	charge(m, &m->programs, min_u64(m->wanted - m->programs, ALLOCATION_RATE));

	uint64_t missed = min_u64(m->file - m->hot, m->read_rate);
	charge(m, &m->hot, missed);
	m->owner_read += missed;
	m->refaulted += (m->no_refaults ? 0 : missed) + m->foreign_refaults;
	m->stalled_ns += m->foreign_refaults ? MILLISECOND / 2 : 0;

	fill_copies(m);

	uint64_t held = m->lent + m->discarded;
	if (held < m->decision.bytes)
		charge(m, &m->lent, min_u64(m->decision.bytes - held, m->push_rate));
}

static void run(struct fake_machine *m, uint64_t seconds)
{
	for (uint64_t i = 0; i < seconds * 1000; i++)
		step(m);
}

static struct fake_machine boot(struct fake_machine m, uint64_t limit)
{
	m.total = m.total ? m.total : TOTAL;
	m.programs = m.wanted = DAEMON;
	m.read_rate = DISK_RATE;
	m.now = 1000 * SECOND;
	m.leave_at = NEVER;
	budget_init(&m.budget, limit, m.firm);
	update(&m);
	return m;
}

static struct fake_machine full_lender(bool firm)
{
	struct fake_machine m =
		boot((struct fake_machine){ .firm = firm, .push_rate = DISK_RATE }, LEND);
	run(&m, 5);
	return m;
}

static void stop_reading(struct fake_machine *m)
{
	m->active += m->hot;
	m->hot = m->file = 0;
}

static void an_idle_machine_lends_all_but_the_headroom_and_sleeps(void **state)
{
	(void)state;
	for (int firm = 0; firm < 2; firm++) {
		struct fake_machine m = full_lender(firm);
		assert_in_range(m.lent, 400 * MIB, LEND);
		assert_true(free_bytes(&m) >= budget_headroom(TOTAL, firm));
		assert_int_equal(m.decision.reason, firm ? BUDGET_IDLE : BUDGET_LIMIT);
		m.updates = 0;
		run(&m, 60);
		assert_in_range(m.updates, 59, 65);
		assert_int_equal(m.given_back, 0);
	}
}

static void a_limit_that_fits_is_lent_whole_from_the_start(void **state)
{
	(void)state;
	for (int firm = 0; firm < 2; firm++) {
		struct fake_machine m = boot((struct fake_machine){ .firm = firm }, 256 * MIB);
		assert_int_equal(m.decision.bytes, 256 * MIB);
	}
}

static void thrashing_in_another_cgroup_changes_nothing(void **state)
{
	(void)state;
	const struct fake_machine roomy = { .total = 16 * GIB,
					    .push_rate = DISK_RATE,
					    .foreign_refaults = MIB };
	struct fake_machine m = boot(roomy, 2 * GIB);
	for (unsigned i = 0; i < 60000; i++) {
		assert_int_equal(m.decision.bytes, 2 * GIB);
		step(&m);
	}
	assert_int_equal(m.lent, 2 * GIB);
	assert_int_equal(m.evicted, 0);
}

static void cache_that_was_cold_at_the_start_is_lent_at_once(void **state)
{
	(void)state;
	for (int firm = 0; firm < 2; firm++) {
		struct fake_machine m =
			boot((struct fake_machine){ .firm = firm, .inactive = 500 * MIB }, LEND);
		assert_true(m.decision.bytes >= 300 * MIB);
		run(&m, 30);
		assert_int_equal(m.evicted, 0); /* no one has asked for it */
		m.push_rate = DISK_RATE;
		run(&m, 3);
		assert_true(m.lent >= 300 * MIB);
	}
}

static void stale_active_cache_is_lent_too(void **state)
{
	(void)state;
	for (int firm = 0; firm < 2; firm++) {
		struct fake_machine m = boot((struct fake_machine){ .firm = firm,
								    .active = 480 * MIB,
								    .push_rate = DISK_RATE },
					     LEND);
		run(&m, 20);
		assert_true(m.lent >= 300 * MIB);
	}
}

static void a_node_that_does_not_lend_leaves_its_cache_alone(void **state)
{
	(void)state;
	struct fake_machine m =
		boot((struct fake_machine){ .active = 500 * MIB, .push_rate = DISK_RATE }, 0);
	run(&m, 60);
	assert_int_equal(m.evicted, 0);
}

static void an_allocation_gets_its_memory_at_once(void **state)
{
	(void)state;
	for (int firm = 0; firm < 2; firm++) {
		struct fake_machine m = full_lender(firm);
		m.wanted = 410 * MIB;
		run(&m, 1);
		assert_int_equal(m.programs, m.wanted);
		assert_int_equal(m.out_of_memory, 0);
		assert_int_equal(m.given_back, m.given_back_at_once);
		m.wanted = DAEMON;
		run(&m, 6);
		assert_true(m.lent >= 400 * MIB);
	}
}

static void a_volumes_reader_lends_a_little_of_its_cache_but_nothing_of_its_programs(void **state)
{
	(void)state;
	struct fake_machine m = full_lender(false);
	m.file = 2 * TOTAL;
	run(&m, 5);
	assert_int_equal(m.decision.bytes, 0);
	m.reads_volume = true;
	run(&m, 20);
	assert_in_range(m.decision.bytes, TOTAL / 10, TOTAL / 8);
	m.wanted = TOTAL - 32 * MIB;
	run(&m, 2);
	assert_int_equal(m.decision.bytes, 0);
	assert_int_equal(m.out_of_memory, 0);
}

static struct fake_machine busy_reader(bool firm, uint64_t limit, uint64_t stale_cache)
{
	struct fake_machine m = boot((struct fake_machine){ .firm = firm,
							    .inactive = stale_cache,
							    .reads_volume = true,
							    .fill_rate = DISK_RATE,
							    .push_rate = DISK_RATE / 2 },
				     limit);
	run(&m, 10);
	return m;
}

static void copies_of_a_volume_do_not_shrink_the_loan(void **state)
{
	(void)state;
	for (unsigned kind = 0; kind < 4; kind++) {
		struct fake_machine m = busy_reader(kind & 1, TOTAL / 2, kind & 2 ? 400 * MIB : 0);
		m.given_back = 0;
		run(&m, 120);
		assert_int_equal(m.lent, TOTAL / 2);
		assert_int_equal(m.given_back, 0);
		assert_true(m.copies >= 100 * MIB);
	}
}

static void the_owner_comes_before_both_the_copies_and_the_loan(void **state)
{
	(void)state;
	for (unsigned kind = 0; kind < 4; kind++) {
		struct fake_machine m = busy_reader(kind & 1, LEND, 0);
		assert_true(m.lent >= 380 * MIB);
		if (kind & 2)
			m.file = TOTAL / 2;
		else
			m.wanted = TOTAL / 2;
		run(&m, 10);
		m.owner_read = 0;
		run(&m, 60);
		assert_int_equal(m.programs, m.wanted);
		assert_int_equal(m.out_of_memory, 0);
		assert_in_range(m.owner_read, 0, 16 * MIB);
		assert_in_range(m.lent, 100 * MIB, TOTAL / 2);
	}
}

static void copies_that_a_program_has_locked_are_not_asked_back(void **state)
{
	(void)state;
	struct budget budget;
	budget_init(&budget, TOTAL / 2, true);
	const struct budget_input input = {
		.memory = { .total = TOTAL, .free = 100 * MIB, .cache = 400 * MIB },
		.copies = { .bytes = 400 * MIB, .staying = 400 * MIB, .reads_volume = true },
	};
	struct budget_decision decision = budget_update(&budget, &input, SECOND);
	assert_true(decision.copies_allowed >= 400 * MIB && decision.bytes <= 100 * MIB);
}

static void slow_growth_leaves_borrowers_time_to_move(void **state)
{
	(void)state;
	struct fake_machine m = full_lender(false);
	for (unsigned i = 0; i < 100; i++) {
		m.wanted += MIB;
		run(&m, 1);
	}
	assert_true(m.given_back >= 80 * MIB);
	assert_int_equal(m.given_back_at_once, 0);
	assert_int_equal(m.decision.reason, BUDGET_PROGRAMS);
}

static void the_owners_file_is_cached_kept_and_then_lent_again(void **state)
{
	(void)state;
	for (int firm = 0; firm < 2; firm++) {
		struct fake_machine m = full_lender(firm);
		m.file = 400 * MIB;
		run(&m, 3);
		assert_int_equal(m.hot, m.file);
		assert_int_equal(m.decision.reason, firm ? BUDGET_SHORT : BUDGET_CACHE);

		run(&m, 3);
		m.owner_read = m.given_back = 0;
		run(&m, 600);
		assert_in_range(m.owner_read, firm, 14 * MIB);
		assert_int_equal(m.given_back, 0);

		/* A trial would evict a lazy loan of this size, and not the file. */
		stop_reading(&m);
		run(&m, 50);
		assert_true(m.lent >= (firm ? 300 : 60) * MIB);
	}
}

static void pages_that_the_kernel_took_do_not_stop_the_trials(void **state)
{
	(void)state;
	struct fake_machine m = full_lender(false);
	m.file = 400 * MIB;
	run(&m, 5);
	m.discarded = m.lent;
	m.lent = 0;
	stop_reading(&m);
	run(&m, 50);
	assert_true(m.lent >= 300 * MIB);
}

static void a_slow_reader_keeps_its_file_too(void **state)
{
	(void)state;
	struct fake_machine m = full_lender(false);
	m.file = 300 * MIB;
	run(&m, 3);
	m.read_rate = 200; /* 200 KB/s from the disk */
	for (unsigned i = 0; i < 300; i++) {
		run(&m, 1);
		assert_true(m.hot >= m.file / 100 * 98);
	}
}

static void a_node_that_thrashes_lends_nothing(void **state)
{
	(void)state;
	for (unsigned kind = 0; kind < 4; kind++) {
		struct fake_machine m = full_lender(kind & 1);
		m.no_refaults = kind & 2;
		m.file = 4 * TOTAL;
		run(&m, 4);
		for (unsigned i = 0; i < 120000; i++) {
			step(&m);
			assert_int_equal(m.lent, 0);
		}
		assert_int_equal(m.decision.reason, BUDGET_SHORT);
	}
}

static void an_owner_that_comes_and_goes_is_not_chased(void **state)
{
	(void)state;
	struct fake_machine m = full_lender(false);
	for (unsigned i = 0; i < 40; i++) {
		m.wanted = 400 * MIB;
		run(&m, 1);
		m.wanted = DAEMON;
		run(&m, 5);
		if (i == 5)
			m.given_back = 0;
	}
	assert_true(m.given_back < 100 * MIB);
}

static void any_history_is_safe_and_ends_in_a_steady_loan(void **state)
{
	(void)state;
	for (uint64_t seed = 0; seed < 24; seed++) {
		uint64_t random = seed;
		struct fake_machine m = full_lender(seed & 1);
		for (unsigned phase = 0; phase < 8; phase++) {
			stop_reading(&m);
			m.wanted = DAEMON + random_next(&random) % (250 * MIB);
			m.file = random_next(&random) % (150 * MIB);
			m.push_rate = 32 * KIB + random_next(&random) % MIB;
			m.foreign_refaults = random_next(&random) % 2 * MIB;
			run(&m, 1 + random_next(&random) % 20);
		}
		run(&m, 150);
		m.given_back = 0;
		run(&m, 100);
		uint64_t idle = TOTAL - m.programs - m.file - (m.firm ? 0 : m.active);
		if (m.out_of_memory || m.given_back > 32 * MIB || m.hot < m.file / 100 * 95 ||
		    m.lent + 150 * MIB < idle)
			fail_msg("seed %lu: %lu OOM; MiB: %lu idle, %lu lent, %lu called back",
				 seed, m.out_of_memory, idle / MIB, m.lent / MIB,
				 m.given_back / MIB);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(an_idle_machine_lends_all_but_the_headroom_and_sleeps),
		cmocka_unit_test(a_limit_that_fits_is_lent_whole_from_the_start),
		cmocka_unit_test(thrashing_in_another_cgroup_changes_nothing),
		cmocka_unit_test(cache_that_was_cold_at_the_start_is_lent_at_once),
		cmocka_unit_test(stale_active_cache_is_lent_too),
		cmocka_unit_test(a_node_that_does_not_lend_leaves_its_cache_alone),
		cmocka_unit_test(an_allocation_gets_its_memory_at_once),
		cmocka_unit_test(
			a_volumes_reader_lends_a_little_of_its_cache_but_nothing_of_its_programs),
		cmocka_unit_test(copies_of_a_volume_do_not_shrink_the_loan),
		cmocka_unit_test(the_owner_comes_before_both_the_copies_and_the_loan),
		cmocka_unit_test(copies_that_a_program_has_locked_are_not_asked_back),
		cmocka_unit_test(slow_growth_leaves_borrowers_time_to_move),
		cmocka_unit_test(the_owners_file_is_cached_kept_and_then_lent_again),
		cmocka_unit_test(pages_that_the_kernel_took_do_not_stop_the_trials),
		cmocka_unit_test(a_slow_reader_keeps_its_file_too),
		cmocka_unit_test(a_node_that_thrashes_lends_nothing),
		cmocka_unit_test(an_owner_that_comes_and_goes_is_not_chased),
		cmocka_unit_test(any_history_is_safe_and_ends_in_a_steady_loan),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
