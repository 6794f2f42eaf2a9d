/* A reply's pages end up in their own places, whichever of them are missing. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "cache/borrower/core/get.h"

static uint64_t found;
static uint8_t pages[2 * BATCH_PAGES][PAGE_BYTES];

/* Each page is filled with its index, which is also its nonce. */
static int start(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self, (void)deadline;
	size_t nth = 0;
	for (unsigned i = 0; i < BATCH_PAGES; i++) {
		uint8_t page[PAGE_BYTES];
		rpc_scatter(&call->reply, run_bytes(i, 0), &(struct page_seal){ .nonce = i },
			    run_bytes(1, 0));
		if (found >> i & 1)
			rpc_scatter(&call->reply, run_bytes(BATCH_PAGES, nth++),
				    memset(page, (int)i, PAGE_BYTES), PAGE_BYTES);
	}
	call->reply.bulk_bytes = run_bytes(BATCH_PAGES, nth);
	return 0;
}

static int finish(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)self, (void)call, (void)deadline;
	return 0;
}

static bool parse(struct get *get)
{
	get->found = found;
	return true;
}

/* In runs of three, with room between them. */
static uint8_t *place(const struct get *get, unsigned i)
{
	(void)get;
	return pages[i + i / 3];
}

static bool open_page(struct borrower *borrower, struct get *get, unsigned i, unsigned nth,
		      const struct page_seal *seal)
{
	(void)borrower, (void)get;
	return seal->nonce == i && nth == bits_set(found & low_bits(i));
}

static void pages_land_in_their_places_around_any_gaps(void **state)
{
	(void)state;
	static const struct rpc_ops ops = { .start = start, .finish = finish };
	static const struct locator locator = { parse, place, open_page, .slack = 1 };
	static struct borrower borrower = { .options = { .rpc.ops = &ops, .now = clock_now } };
	static struct peer peer;
	const uint64_t edges[] = { 0, UINT64_MAX, 1, 1ULL << 63, UINT64_MAX << 1, UINT64_MAX >> 1 };
	for (uint64_t round = 0; round < 100; round++) {
		found = round < COUNT_OF(edges) ? edges[round] : mix64(round);
		memset(pages, 0xff, sizeof(pages));
		struct get get;
		get_init(&get, NULL, &peer, 1, MESSAGE_GET);
		get.count = BATCH_PAGES;
		gets_run(&borrower, &locator, &get, SECOND);
		assert_int_equal(get.status, 0);
		assert_int_equal(get.hits, found);
		for (unsigned i = 0; i < BATCH_PAGES; i++) {
			const uint8_t *page = place(&get, i);
			assert_true(!(found >> i & 1) ||
				    (page[0] == i && page[PAGE_BYTES - 1] == i));
			assert_true(i % 3 != 2 || page[PAGE_BYTES] == 0xff);
		}
	}
}

static void a_backlog_keeps_a_reader_waiting_100_ms_at_most(void **state)
{
	(void)state;
	static struct borrower borrower = { .peers.store.fallback = true };
	aside_init(&borrower.aside, 2);
	assert_int_equal(peers_timeout(&borrower), 50 * MILLISECOND);
	borrower.aside.fetching = 12 * MIB / PAGE_BYTES;
	assert_int_equal(peers_timeout(&borrower), 75 * MILLISECOND);
	borrower.aside.fetching = 64 * GIB / PAGE_BYTES;
	assert_int_equal(peers_timeout(&borrower), 100 * MILLISECOND);
}

static void a_stream_that_times_out_in_a_moving_queue_leaves_its_peer_in_use(void **state)
{
	(void)state;
	static struct counters counters;
	static struct borrower borrower = { .options = { .counters = &counters,
							 .now = clock_now } };
	static struct peer peer;
	uint64_t now = clock_now();
	struct get get = { .peer = &peer,
			   .count = BATCH_PAGES,
			   .status = -ETIMEDOUT,
			   .took = 100 * MILLISECOND,
			   .ended = now };
	health_sample(&peer.health, &borrower.peers.store, BATCH_PAGES, MILLISECOND,
		      now - MILLISECOND);
	assert_false(get_score(&borrower, &(struct locator){ 0 }, &get));
	assert_false(peer.health.silent);
	get.ended += get.took;
	assert_false(get_score(&borrower, &(struct locator){ 0 }, &get));
	assert_true(peer.health.silent);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(pages_land_in_their_places_around_any_gaps),
		cmocka_unit_test(a_stream_that_times_out_in_a_moving_queue_leaves_its_peer_in_use),
		cmocka_unit_test(a_backlog_keeps_a_reader_waiting_100_ms_at_most),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
