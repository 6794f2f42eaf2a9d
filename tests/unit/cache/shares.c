/* Shipped borrowers, with their live curves, share one shipped lender on a simulated clock. The
 * baseline is the lender's own replacement policy, replayed at every fixed split. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include <errno.h>
#include <math.h>

#include "base/clock.h"
#include "cache/borrower/classes.h"
#include "cache/borrower/fill.h"
#include "cache/lender/lender.h"
#include "cache/mrc/curves.h"
#include "cache/wire/messages.h"
#include "tests/sim/direct_call.h"

enum { BORROWERS = 3, SPLITS = 20, WARMING_ROUNDS = 26000, SCORED_ROUNDS = 9000 };
#define LENT_BYTES (31 * MIB)
#define ROUND (MILLISECOND / 2)

struct read_pattern {
	enum { UNIFORM, LOOP, SKEWED } pattern;
	uint32_t pages;
	unsigned rate; /* reads in a round */
	enum replace_policy policy;
};

struct test_borrower {
	struct read_pattern workload;
	uint64_t id, random, position;
	struct borrower *borrower;
	struct cached_file *file;
	uint64_t misses;
};

static uint64_t now, seed = 1;
static struct counters counters;
static struct lender *lender;
static struct rpc_service service;

static uint64_t fake_now(void)
{
	return now;
}

static uint32_t next_page(struct test_borrower *reader)
{
	uint32_t pages = reader->workload.pages;
	double draw = (double)(random_next(&reader->random) >> 11) * 0x1p-53;
	if (reader->workload.pattern == LOOP)
		return (uint32_t)(reader->position++ % pages);
	return (uint32_t)(pages * (reader->workload.pattern == SKEWED ? pow(draw, 3) : draw));
}

static struct test_borrower reader_of(const struct read_pattern *workloads, unsigned index)
{
	return (struct test_borrower){ .workload = workloads[index],
				       .random = mix64(seed * 8 + index) };
}

/* ---- The baseline ---- */

static uint64_t misses_with(struct test_borrower reader, uint32_t slots)
{
	struct replace_node *nodes = calloc(slots + 1, sizeof(*nodes));
	uint32_t *page_in = calloc(slots + 1, sizeof(*page_in));
	uint32_t *slot_of = calloc(reader.workload.pages, sizeof(*slot_of)); /* 0 for none */
	struct replace *replace = replace_create(reader.workload.policy, nodes, seed);
	uint32_t used = 0;
	for (unsigned i = 0; i < (WARMING_ROUNDS + SCORED_ROUNDS) * reader.workload.rate; i++) {
		uint32_t page = next_page(&reader);
		if (slot_of[page]) {
			replace_hit(replace, slot_of[page], page + 1);
			continue;
		}
		reader.misses += i >= WARMING_ROUNDS * reader.workload.rate;
		uint32_t slot = replace_offer(replace, page + 1, false, used == slots);
		if (used < slots) {
			slot = ++used;
		} else if (slot != REPLACE_NONE) {
			replace_remove(replace, slot, page_in[slot] + 1);
			slot_of[page_in[slot]] = 0;
		} else {
			continue;
		}
		replace_insert(replace, slot, page + 1);
		slot_of[page] = slot;
		page_in[slot] = page;
	}
	replace_destroy(replace);
	free(nodes);
	free(page_in);
	free(slot_of);
	return reader.misses;
}

static uint64_t misses_at_the_best_split(const struct read_pattern *workloads, uint32_t capacity)
{
	uint64_t misses[BORROWERS][SPLITS + 1], best = UINT64_MAX;
	for (unsigned i = 0; i < BORROWERS; i++)
		for (unsigned part = 0; part <= SPLITS; part++)
			misses[i][part] =
				misses_with(reader_of(workloads, i), capacity * part / SPLITS);
	for (unsigned a = 0; a <= SPLITS; a++)
		for (unsigned b = 0; a + b <= SPLITS; b++)
			best = min_u64(best,
				       misses[0][a] + misses[1][b] + misses[2][SPLITS - a - b]);
	return best;
}

/* ---- The shipped code ---- */

static void start_lender(void)
{
	struct lender_options options = {
		.limit_bytes = LENT_BYTES, .counters = &counters, .now = fake_now, .seed = seed
	};
	struct error why;
	now = SECOND;
	assert_int_equal(lender_create(&options, &lender, &why), 0);
	service = lender_service(lender);
}

/* A link that answers at once. */
static struct rpc_client client_of(const struct test_borrower *reader)
{
	struct rpc_client client = { .name = "reader" };
	memcpy(client.id, &reader->id, sizeof(reader->id));
	return client;
}

static struct rpc_link describe(void *self, unsigned peer_id)
{
	(void)self, (void)peer_id;
	return (struct rpc_link){ LINK_UP, "tcp", .session = 1 };
}

static void watch(void *self, struct event *wakeup)
{
	struct rpc_client client = client_of(self);
	service.presence(service.self, &client, wakeup);
}

static int start(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)deadline;
	struct rpc_client client = client_of(self);
	static struct call_buffers buffers;
	return direct_call(&service, &client, call, &buffers);
}

static int finish(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self, (void)call, (void)deadline;
	return 0;
}

static const struct rpc_ops ops = {
	.link = describe, .watch = watch, .start = start, .finish = finish
};

static void start_reader(struct test_borrower *reader)
{
	struct borrower_options options = { .filter = FILTER_OFF,
					    .rpc = { &ops, reader },
					    .has_own_lender = true,
					    .memory_bytes = 64 * MIB,
					    .counters = &counters,
					    .now = fake_now,
					    .seed = reader->random | 1 };
	struct error why;
	reader->id = reader->random;
	assert_int_equal(borrower_create(&options, &reader->borrower, &why), 0);
	borrower_maintain(reader->borrower);
	struct class_rule rule = { .name = DEFAULT_CLASS,
				   .max_bytes = NO_MAXIMUM,
				   .policy = reader->workload.policy };
	uint8_t number;
	borrower_set_classes(reader->borrower, &rule, rule.policy != REPLACE_AUTO, &number);
	struct file_stamp stamp = { .size = reader->workload.pages * PAGE_BYTES };
	reader->file = borrower_attach(reader->borrower,
				       &(struct file_key){ .inode = reader->random }, &stamp, 1);
}

/* The job has no RAM of its own, so every read comes to the borrower. */
static bool read_a_page(struct test_borrower *reader)
{
	static uint64_t bytes[PAGE_BYTES / 8];
	uint64_t page = next_page(reader);
	struct read_request request = { .first = page,
					.count = 1,
					.file_size = reader->workload.pages * PAGE_BYTES,
					.job = { .id = 1, .apart = true } };
	struct fill fill = { reader->file, page, 1, .pages = (uint8_t *)bytes };
	borrower_observe(reader->borrower, reader->file, &request);
	fills_fetch(reader->borrower, &(struct fill *){ &fill }, 1);
	if (fill.hit[0])
		assert_int_equal(bytes[0], page);
	bytes[0] = page;
	fill_served(reader->borrower, &fill, &request, page, 1);
	fill_end(reader->borrower, &fill);
	reader->misses += !fill.hit[0];
	return fill.hit[0];
}

static void end_round(struct test_borrower *readers, unsigned count)
{
	now += ROUND;
	for (unsigned i = 0; i < count; i++)
		while (borrower_send(readers[i].borrower, 0) <= now)
			continue;
	lender_maintain(lender);
}

static uint64_t run(struct test_borrower *readers, unsigned rounds)
{
	uint64_t misses = 0;
	for (unsigned round = 0; round < rounds; round++) {
		for (unsigned i = 0; i < BORROWERS; i++)
			for (unsigned read = 0; read < readers[i].workload.rate; read++)
				misses += !read_a_page(&readers[i]);
		end_round(readers, BORROWERS);
	}
	return misses;
}

static uint32_t pages_of(const struct test_borrower *reader)
{
	return (uint32_t)borrower_report(reader->borrower).pooled_pages;
}

static void stop(struct test_borrower *readers, unsigned count)
{
	for (unsigned i = 0; i < count; i++)
		borrower_destroy(readers[i].borrower);
	lender_destroy(lender);
}

static void assert_near_the_best_split(const struct read_pattern *workloads)
{
	struct test_borrower readers[BORROWERS];
	start_lender();
	for (unsigned i = 0; i < BORROWERS; i++) {
		readers[i] = reader_of(workloads, i);
		start_reader(&readers[i]);
	}
	run(readers, WARMING_ROUNDS);
	uint64_t misses = run(readers, SCORED_ROUNDS), equal = 0;
	uint32_t capacity = (uint32_t)lender_report(lender).pages;
	uint64_t best = misses_at_the_best_split(workloads, capacity);
	for (unsigned i = 0; i < BORROWERS; i++)
		equal += misses_with(reader_of(workloads, i), capacity / BORROWERS);
	print_message(
		"shares %u, %u, %u: misses %.3f of the best split's, %.3f of an equal one's\n",
		pages_of(&readers[0]), pages_of(&readers[1]), pages_of(&readers[2]),
		(double)misses / (double)best, (double)misses / (double)equal);
	stop(readers, BORROWERS);
	assert_in_range(misses, 0, best * 105 / 100);
	assert_true(equal > best * 110 / 100); /* or the above would prove nothing */
}

static void three_curves_come_near_the_best_split(void **state)
{
	(void)state;
	assert_near_the_best_split((struct read_pattern[]){ { UNIFORM, 5000, 2, REPLACE_AUTO },
							    { SKEWED, 12000, 1, REPLACE_AUTO },
							    { UNIFORM, 40000, 1, REPLACE_AUTO } });
}

static void a_cliff_is_climbed(void **state)
{
	(void)state;
	assert_near_the_best_split((struct read_pattern[]){ { LOOP, 4500, 1, REPLACE_LRU },
							    { SKEWED, 12000, 1, REPLACE_AUTO },
							    { UNIFORM, 16000, 1, REPLACE_AUTO } });
}

/* Each waits for its reads, so the one that came first and hits more also reads faster. */
static void a_like_borrower_that_comes_late_gets_an_equal_share(void **state)
{
	(void)state;
	const struct read_pattern like[] = { { .pages = 11000 }, { .pages = 11000 } };
	struct test_borrower readers[] = { reader_of(like, 0), reader_of(like, 1) };
	start_lender();
	start_reader(&readers[0]);
	start_reader(&readers[1]);
	for (unsigned round = 0; round < 34000; round++) {
		for (unsigned i = 0; i < (round < 9000 ? 1 : 2); i++)
			while (read_a_page(&readers[i]))
				continue;
		end_round(readers, 2);
		for (unsigned i = 0; i < 2 && round > 15000 && round % 500 == 0; i++)
			assert_in_range(pages_of(&readers[i]), lender_report(lender).pages * 2 / 5,
					UINT32_MAX);
	}
	stop(readers, 2);
}

static void of_like_borrowers_the_faster_gets_more_until_it_stops(void **state)
{
	(void)state;
	const struct read_pattern like[BORROWERS] = { { .pages = 7000, .rate = 3 },
						      { .pages = 7000, .rate = 1 },
						      { .pages = 1 } };
	struct test_borrower readers[BORROWERS];
	start_lender();
	for (unsigned i = 0; i < BORROWERS; i++) {
		readers[i] = reader_of(like, i);
		start_reader(&readers[i]);
	}
	run(readers, 10 * SECOND / ROUND);
	for (unsigned second = 0; second < 5; second++) {
		run(readers, SECOND / ROUND);
		assert_in_range(pages_of(&readers[0]), 6500, 7000);
	}
	readers[0].workload.rate = 0;
	run(readers, 30 * SECOND / ROUND);
	assert_in_range(pages_of(&readers[1]), 6500, 7000);
	stop(readers, BORROWERS);
}

static void read_and_maintain(struct test_borrower *readers, unsigned count, uint64_t time)
{
	for (uint64_t end = now + time; now < end; end_round(readers, count)) {
		for (unsigned i = 0; i < count; i++) {
			for (unsigned read = 0; read < readers[i].workload.rate; read++)
				read_a_page(&readers[i]);
			borrower_maintain(readers[i].borrower);
		}
	}
}

static void set_quota(struct test_borrower *reader, uint64_t pages)
{
	struct class_rule rule = { .name = "index",
				   .min_bytes = pages * PAGE_BYTES,
				   .max_bytes = pages * PAGE_BYTES };
	uint8_t number;
	borrower_set_classes(reader->borrower, &rule, 1, &number);
	borrower_classify(reader->borrower, reader->file, number);
}

/* What is above the new quota goes from here and there, which leaves every chunk partly filled. */
static void a_class_with_a_lowered_quota_frees_its_memory_and_keeps_its_minimum(void **state)
{
	(void)state;
	const struct read_pattern workloads[] = { { .pages = 4000, .rate = 20 },
						  { .pages = 40000 } };
	struct test_borrower readers[] = { reader_of(workloads, 0), reader_of(workloads, 1) };
	start_lender();
	start_reader(&readers[0]);
	start_reader(&readers[1]);
	set_quota(&readers[0], 3000);
	read_and_maintain(readers, 2, SECOND / 2);
	readers[0].workload.rate = 0;
	set_quota(&readers[0], 2000);
	read_and_maintain(readers, 2, 5 * SECOND);
	assert_int_equal(pages_of(&readers[0]), 2000);
	assert_in_range(lender_report(lender).bytes, 0, 2100 * PAGE_BYTES);

	readers[1].workload.rate = 10;
	read_and_maintain(readers, 2, SECOND / 2);
	set_quota(&readers[0], 1000);
	read_and_maintain(readers, 2, 2 * SECOND);
	assert_int_equal(pages_of(&readers[0]), 1000);
	assert_in_range(pages_of(&readers[1]), 6000, UINT32_MAX);

	lender_set_budget(lender, 0, 0);
	assert_int_equal(lender_report(lender).bytes, 0);
	stop(readers, 2);
}

/* Two files are read side by side, so every chunk has pages of both. */
static void assert_pages_survive_a_new_class(uint64_t min_bytes)
{
	struct test_borrower reader =
		reader_of(&(struct read_pattern){ .pattern = LOOP, .pages = 3750 }, 0);
	start_lender();
	start_reader(&reader);
	struct file_stamp stamp = { .size = reader.workload.pages * PAGE_BYTES };
	struct test_borrower other = reader;
	other.file = borrower_attach(reader.borrower, &(struct file_key){ .inode = 1 }, &stamp, 1);
	while (lender_report(lender).pages < 7500) {
		read_a_page(&reader);
		read_a_page(&other);
		end_round(&reader, 1);
	}
	lender_set_budget(lender, lender_report(lender).bytes, 0);

	struct class_rule rule = { .name = "new", .min_bytes = min_bytes, .max_bytes = NO_MAXIMUM };
	uint8_t number;
	borrower_set_classes(reader.borrower, &rule, 1, &number);
	borrower_classify(reader.borrower, reader.file, number);
	read_and_maintain(&reader, 1, 4 * SECOND);
	assert_in_range(pages_of(&reader), 7350, 7500);

	lender_set_budget(lender, min_bytes + MIB / 2, 0);
	reader.misses = 0;
	for (unsigned i = 0; min_bytes && i < reader.workload.pages; i++)
		read_a_page(&reader);
	assert_in_range(reader.misses, 0, reader.workload.pages / 50);
	stop(&reader, 1);
}

static void a_class_that_is_added_to_a_full_pool_keeps_the_pages(void **state)
{
	(void)state;
	assert_pages_survive_a_new_class(0);
	assert_pages_survive_a_new_class(3750 * PAGE_BYTES);
}

static void a_class_never_passes_its_maximum(void **state)
{
	(void)state;
	enum { MOST = 300 };
	struct test_borrower reader = reader_of(&(struct read_pattern){ .pages = 1000 }, 0);
	start_lender();
	start_reader(&reader);
	struct class_rule rule = { .name = "capped", .max_bytes = MOST * PAGE_BYTES };
	uint8_t number;
	borrower_set_classes(reader.borrower, &rule, 1, &number);
	borrower_classify(reader.borrower, reader.file, number);
	for (unsigned round = 0; round < 1000; round++) {
		for (unsigned read = 0; read < 10; read++)
			read_a_page(&reader);
		end_round(&reader, 1);
		assert_in_range(lender_report(lender).pages, 0, MOST);
	}
	assert_int_equal(pages_of(&reader), MOST);
	assert_in_range(reader.misses, 6500, 7500);
	stop(&reader, 1);
}

int main(int count, char **arguments)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(three_curves_come_near_the_best_split),
		cmocka_unit_test(a_cliff_is_climbed),
		cmocka_unit_test(a_like_borrower_that_comes_late_gets_an_equal_share),
		cmocka_unit_test(of_like_borrowers_the_faster_gets_more_until_it_stops),
		cmocka_unit_test(
			a_class_with_a_lowered_quota_frees_its_memory_and_keeps_its_minimum),
		cmocka_unit_test(a_class_that_is_added_to_a_full_pool_keeps_the_pages),
		cmocka_unit_test(a_class_never_passes_its_maximum),
	};
#ifdef __SANITIZE_THREAD__
	/* There is one thread, and the long runs would be ten times slower. */
	cmocka_set_test_filter("a_class_*");
#endif
	if (count > 1)
		seed = strtoull(arguments[1], NULL, 10) ?: 1;
	return cmocka_run_group_tests(tests, NULL, NULL);
}
