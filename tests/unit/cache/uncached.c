/* A borrower and a lender in one process: reads that pass the page cache by, and many threads. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "base/clock.h"
#include "cache/borrower/advice.h"
#include "cache/borrower/classes.h"
#include "cache/borrower/fill.h"
#include "cache/borrower/threads.h"
#include "cache/lender/lender.h"
#include "cache/policy/pace.h"
#include "tests/sim/direct_call.h"

enum { FILES_MAX = 24, MANY_PEERS = 200, WORDS = PAGE_BYTES / sizeof(uint64_t) };

struct test_file {
	struct cached_file *cached;
	uint64_t pages;
	pthread_rwlock_t lock; /* as the kernel keeps reads from a page that is being written */
	uint64_t version;
};

struct test_read {
	struct fill fill;
	struct test_file *file;
};

static const struct job job = { .id = 1, .apart = true, .ram_bytes = 4 * MIB };
static const struct rpc_client client = { .name = "reader", .id = { 1 } };
static struct counters counters;
static struct lender *lender;
static struct rpc_service service;
static struct borrower *borrower;
static struct test_file files[FILES_MAX];
static _Atomic uint64_t now, wrong_pages;
static bool senders_are_stuck;
static unsigned peers_down; /* from id 0; all ids lead to the one lender */
static atomic_uint batches[MANY_PEERS + 1];

static uint64_t fake_now(void)
{
	return now;
}

static void send_what_is_due(void)
{
	while (!senders_are_stuck && borrower_send(borrower, 0) <= now)
		continue;
}

/* The sender gets to run only while the reader waits for it. */
static void fake_sleep(uint64_t ns)
{
	now += ns;
	send_what_is_due();
}

static void let_batches_go(void)
{
	for (int i = 0; i < 10; i++)
		fake_sleep(MILLISECOND);
}

static struct rpc_link describe(void *self, unsigned peer_id)
{
	(void)self;
	return (struct rpc_link){ peer_id < peers_down ? LINK_DOWN : LINK_UP, "tcp", .session = 1 };
}

static void watch(void *self, struct event *wakeup)
{
	(void)self;
	service.presence(service.self, &client, wakeup);
}

static int start(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self, (void)deadline;
	batches[call->peer] += call->type == MESSAGE_EXCHANGE && call->request.bulk_bytes;
	struct call_buffers *buffers = malloc(sizeof(*buffers));
	int err = buffers ? direct_call(&service, &client, call, buffers) : -ENOMEM;
	free(buffers);
	return err;
}

static int finish(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self, (void)call, (void)deadline;
	return 0;
}

static void start_pool(struct borrower_options options)
{
	static const struct rpc_ops ops = {
		.link = describe, .watch = watch, .start = start, .finish = finish
	};
	struct lender_options lent = {
		.limit_bytes = 64 * MIB, .counters = &counters, .now = options.now, .seed = 1
	};
	struct error why;
	memset(&counters, 0, sizeof(counters));
	now = SECOND;
	peers_down = 0;
	for (size_t i = 0; i < COUNT_OF(batches); i++)
		batches[i] = 0;
	assert_int_equal(lender_create(&lent, &lender, &why), 0);
	service = lender_service(lender);
	options.encrypt = options.has_own_lender = true;
	options.rpc = (struct rpc){ &ops, NULL };
	options.memory_bytes = 64 * MIB;
	options.counters = &counters;
	options.seed = 1;
	assert_int_equal(borrower_create(&options, &borrower, &why), 0);
	borrower_maintain(borrower);
	borrower_send(borrower, 0);
}

static void start_on_fake_clock(enum strategy strategy)
{
	start_pool((struct borrower_options){ .strategy = strategy,
					      .filter = FILTER_AUTO,
					      .fallback = true,
					      .processors = 1,
					      .now = fake_now,
					      .sleep = fake_sleep });
}

static int stop_pool(void **state)
{
	(void)state;
	borrower_destroy(borrower);
	lender_destroy(lender);
	senders_are_stuck = false;
	return wrong_pages != 0;
}

static void attach(unsigned index, uint64_t pages)
{
	const struct file_stamp stamp = { .size = pages * PAGE_BYTES };
	files[index] =
		(struct test_file){ borrower_attach(borrower, &(struct file_key){ .inode = index },
						    &stamp, index + 1),
				    pages, .lock = PTHREAD_RWLOCK_INITIALIZER };
}

static uint64_t word_of(const struct test_file *file, uint64_t page)
{
	return mix64((uint64_t)(file - files) << 56 | file->version << 24 | page);
}

static ssize_t read_store(struct fill *fill, void *buffer, size_t bytes, uint64_t offset,
			  uint64_t *took)
{
	const struct test_file *file = container_of(fill, struct test_read, fill)->file;
	memset(buffer, 0, bytes);
	for (size_t i = 0; i < bytes / PAGE_BYTES; i++)
		((uint64_t *)buffer)[i * WORDS] = word_of(file, offset / PAGE_BYTES + i);
	*took = 10 * MILLISECOND;
	return (ssize_t)bytes;
}

/* Returns the hits. */
static unsigned read_pages(struct test_file *file, uint64_t first, unsigned count, bool uncached)
{
	static const struct fill_store store = { .read = read_store };
	uint64_t *words = malloc(count * PAGE_BYTES);
	struct read_request request = { first, count, file->pages * PAGE_BYTES, job,
					.uncached = uncached };
	struct test_read read = { { file->cached, first, count, (uint8_t *)words, .store = &store },
				  file };
	pthread_rwlock_rdlock(&file->lock);
	borrower_observe(borrower, file->cached, &request);
	wrong_pages += fill_load(borrower, &read.fill) != 0;
	for (size_t i = 0; i < count; i++)
		wrong_pages += words[i * WORDS] != word_of(file, first + i);
	pthread_rwlock_unlock(&file->lock);
	fill_served(borrower, &read.fill, &request, first, count);
	fill_end(borrower, &read.fill);
	free(words);
	return fill_hits(&read.fill, first, count);
}

static uint64_t stream(struct test_file *file)
{
	uint64_t hits = 0;
	for (uint64_t page = 0; page < file->pages; page += FILL_PAGES_MAX)
		hits += read_pages(file, page,
				   (unsigned)min_u64(FILL_PAGES_MAX, file->pages - page), true);
	return hits;
}

static void a_stream_that_outruns_its_buffers_is_wholly_pooled_by_its_second_pass(void **state)
{
	(void)state;
	start_on_fake_clock(STRATEGY_EXCLUSIVE);
	attach(0, 6000);
	for (int pass = 1; pass <= 4; pass++) {
		assert_int_equal(stream(files), pass > 2 ? files->pages : 0);
		let_batches_go();
		assert_int_equal(counter_read(&counters, COUNTER_puts_sent),
				 pass > 1 ? files->pages : 0);
		assert_true(borrower_advise(borrower, files->cached, job).short_of_ram);

		struct action action;
		uint64_t due;
		assert_int_equal(borrower_actions(borrower, &action, 1, &due), 0);
		assert_int_equal(borrower_report(borrower).jobs_under_pressure, 0);
	}
}

static void files_read_whole_in_any_order_are_pooled(void **state)
{
	(void)state;
	start_on_fake_clock(STRATEGY_NON_INCLUSIVE);
	for (unsigned i = 0; i < FILES_MAX; i++)
		attach(i, 25 + 32 * i);
	static const unsigned strides[] = { 1, 7, 13 };
	for (unsigned pass = 0; pass < COUNT_OF(strides); pass++) {
		for (unsigned i = 0; i < FILES_MAX; i++) {
			struct test_file *file = &files[i * strides[pass] % FILES_MAX];
			bool pooled = pass >= (file->pages * PAGE_BYTES <= 3 * MIB / 2 ? 1 : 2);
			assert_int_equal(stream(file), pooled ? file->pages : 0);
		}
		let_batches_go();
	}
}

static void a_cached_stream_that_exceeds_ram_is_sent_as_its_second_pass_is_read(void **state)
{
	(void)state;
	start_on_fake_clock(STRATEGY_NON_INCLUSIVE);
	attach(0, 2048);
	for (int pass = 0; pass < 2; pass++) {
		for (uint64_t page = 0; page < files->pages; page += 32) {
			read_pages(files, page, 32, false);
			let_batches_go();
		}
		assert_int_equal(counter_read(&counters, COUNTER_puts_sent), pass * files->pages);
	}
}

static void stuck_senders_are_waited_for_only_once(void **state)
{
	(void)state;
	start_on_fake_clock(STRATEGY_NON_INCLUSIVE);
	attach(0, 6000);
	senders_are_stuck = true;
	stream(files);
	stream(files);
	assert_in_range(now - SECOND, 1, PACE_STALL + PACE_STEP);
	assert_true(counter_read(&counters, COUNTER_puts_dropped) > 0);
}

static void start_with_many_lenders(void)
{
	start_pool((struct borrower_options){ .filter = FILTER_OFF,
					      .peer_count = MANY_PEERS,
					      .processors = 1,
					      .now = fake_now,
					      .sleep = fake_sleep });
	let_batches_go();
}

static void puts_are_spread_over_those_of_many_lenders_that_are_up(void **state)
{
	(void)state;
	start_with_many_lenders();
	attach(0, 64);
	attach(1, 6400);
	stream(&files[0]);
	send_what_is_due();
	peers_down = MANY_PEERS / 2;
	for (unsigned i = 0; i < peers_down; i++)
		batches[i] = 0;
	borrower_maintain(borrower);
	stream(&files[1]);
	let_batches_go();

	unsigned used = 0;
	for (unsigned i = 0; i < MANY_PEERS; i++) {
		assert_in_range(batches[i], 0, i < peers_down ? 0 : 10);
		used += batches[i] != 0;
	}
	assert_in_range(used, 40, 100);
	assert_int_equal(stream(&files[1]), files[1].pages);
}

static void a_sender_that_leaves_puts_behind_wakes_another(void **state)
{
	(void)state;
	start_with_many_lenders();
	attach(0, 6400);
	for (uint64_t page = 0; page < files->pages; page += 640)
		read_pages(files, page, 1, true);
	now += 10 * MILLISECOND;
	struct event *wakeup = borrower_wakeup(borrower, DUTY_SEND);
	event_wait(wakeup, 0);
	borrower_send(borrower, 0);
	assert_in_range(counter_read(&counters, COUNTER_puts_sent), 1, 9);
	assert_true(event_wait(wakeup, 0));
}

static void readers_wait_for_slow_senders_a_share_of_the_time(void **state)
{
	(void)state;
	struct pace pace = { 0 };
	uint64_t waited = 0;
	for (uint64_t at = SECOND; at < 11 * SECOND; at += PACE_STEP) {
		pace.progress_at = at;
		bool waits = false;
		for (int reader = 0; reader < 8; reader++)
			waits |= pace_allows(&pace, at);
		waited += waits ? PACE_STEP : 0;
	}
	assert_in_range(waited, 10 * SECOND / PACE_SHARE,
			10 * SECOND / PACE_SHARE + 2 * PACE_BURST);
}

static void change(struct test_file *file)
{
	struct range_guard guard;
	pthread_rwlock_wrlock(&file->lock);
	borrower_change_begin(borrower, &guard, file->cached, 0, TO_THE_END);
	file->version++;
	borrower_change_end(borrower, &guard, NULL);
	pthread_rwlock_unlock(&file->lock);
}

static bool has_hit_enough(void)
{
	return counter_read(&counters, COUNTER_reads_peer_hits) >= 20000;
}

/* What the kernel hands back is of the present version, or cut short. */
static void capture_and_reclassify(uint64_t *seed)
{
	static uint64_t words[ACTION_PAGES_MAX * WORDS];
	struct action action;
	uint64_t due;
	if (borrower_actions(borrower, &action, 1, &due) && action.kind != ACTION_DROP) {
		struct test_file *file = &files[action.node - 1];
		pthread_rwlock_rdlock(&file->lock);
		for (size_t i = 0; i < action.count; i++)
			words[i * WORDS] = word_of(file, action.first + i);
		pthread_rwlock_unlock(&file->lock);
		borrower_retrieved(borrower, &action, words,
				   random_next(seed) % (action.count + 1) * PAGE_BYTES);
	}
	if (random_next(seed) % 64 == 0) {
		const struct class_rule rule = { .name = "some",
						 .max_bytes = random_next(seed) % (8 * MIB) };
		uint8_t numbers[2] = { 0 };
		borrower_set_classes(borrower, &rule, 1, numbers);
		borrower_classify(borrower, files[random_next(seed) % 3].cached,
				  numbers[random_next(seed) % 2]);
	}
	clock_sleep(100 * MICROSECOND);
}

static void *read_and_change(void *seed)
{
	while (!has_hit_enough()) {
		struct test_file *file = &files[random_next(seed) % 6];
		unsigned count = 1 + random_next(seed) % FILL_PAGES_MAX;
		uint64_t first = random_next(seed) % (file->pages - count);
		if (random_next(seed) % 64 == 0)
			change(file);
		counter_add(&counters, COUNTER_reads_peer_hits,
			    read_pages(file, first, count, random_next(seed) % 2));
	}
	return NULL;
}

static void read_and_change_in_threads(unsigned peers)
{
	start_pool((struct borrower_options){
		.filter = FILTER_OFF, .peer_count = peers, .processors = 16 });
	for (unsigned i = 0; i < 6; i++)
		attach(i, 1200);
	struct borrower_threads *background;
	struct error why;
	assert_int_equal(borrower_threads_start(borrower, false, &background, &why), 0);
	pthread_t threads[8];
	uint64_t seeds[COUNT_OF(threads)];
	for (size_t i = 0; i < COUNT_OF(threads); i++) {
		seeds[i] = mix64(i + 1);
		assert_int_equal(thread_start(&threads[i], "reader", read_and_change, &seeds[i]),
				 0);
	}
	for (uint64_t seed = 1; !has_hit_enough();)
		capture_and_reclassify(&seed);
	for (size_t i = 0; i < COUNT_OF(threads); i++)
		pthread_join(threads[i], NULL);

	for (unsigned i = 0; i < 6; i++)
		borrower_detach(borrower, files[i].cached, NULL);
	struct borrower_report report;
	while (report = borrower_report(borrower), report.tracked_pages || report.files)
		clock_sleep(MILLISECOND);
	borrower_threads_stop(background);
	assert_int_equal(borrower_report(borrower).pooled_pages, 0);
}

static void threads_that_read_and_change_files_see_only_their_present_bytes(void **state)
{
	(void)state;
	read_and_change_in_threads(0);
}

static void so_do_those_with_many_lenders(void **state)
{
	(void)state;
	read_and_change_in_threads(MANY_PEERS);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_teardown(
			a_stream_that_outruns_its_buffers_is_wholly_pooled_by_its_second_pass,
			stop_pool),
		cmocka_unit_test_teardown(files_read_whole_in_any_order_are_pooled, stop_pool),
		cmocka_unit_test_teardown(
			a_cached_stream_that_exceeds_ram_is_sent_as_its_second_pass_is_read,
			stop_pool),
		cmocka_unit_test_teardown(stuck_senders_are_waited_for_only_once, stop_pool),
		cmocka_unit_test_teardown(puts_are_spread_over_those_of_many_lenders_that_are_up,
					  stop_pool),
		cmocka_unit_test_teardown(a_sender_that_leaves_puts_behind_wakes_another,
					  stop_pool),
		cmocka_unit_test(readers_wait_for_slow_senders_a_share_of_the_time),
		cmocka_unit_test_teardown(
			threads_that_read_and_change_files_see_only_their_present_bytes, stop_pool),
		cmocka_unit_test_teardown(so_do_those_with_many_lenders, stop_pool),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
