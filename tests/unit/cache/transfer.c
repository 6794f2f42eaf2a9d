/* Pages on their way into and out of a lender, while other things happen to their slots. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "cache/lender/state.h"
#include "cache/wire/volume_messages.h"
#include "tests/sim/direct_call.h"

enum { THREADS = 4, ROUNDS = 400, EXTENTS = 24 };

static struct counters counters;
static struct lender *lender;
static struct rpc_service service;

/* A borrower, and the extent that it is about to put or get. */
struct caller {
	struct rpc_client client;
	bool shared;
	uint64_t salt;
	struct page_ref refs[BATCH_PAGES];
	struct rpc_message served;
	struct call_buffers buffers;
	uint64_t run[RPC_BULK_MAX / 8];
	uint64_t random, found, wrong;
};

static struct caller callers[THREADS], *const ann = &callers[0], *const bob = &callers[1];

static void start(uint64_t bytes, enum arena_memory memory)
{
	struct lender_options options = { bytes, memory, &counters, .seed = 1 };
	struct error why;
	assert_int_equal(lender_create(&options, &lender, &why), 0);
	service = lender_service(lender);
	for (unsigned i = 0; i < THREADS; i++) {
		memset(&callers[i], 0, sizeof(*callers));
		callers[i].client = (struct rpc_client){ .id = { i + 1 }, .name = "caller" };
		callers[i].random = callers[i].salt = i + 1;
		service.presence(lender, &callers[i].client, true);
	}
}

static void choose(struct caller *caller, uint64_t extent)
{
	for (unsigned i = 0; i < BATCH_PAGES; i++)
		caller->refs[i] =
			(struct page_ref){ (extent + 1) * EXTENT_PAGES + i, NO_SLOT, REF_WARM };
}

/* Its seal and its bytes say whose a page is. One in eight is all zeros, and the others begin so.
 */
static void render(uint64_t name, uint64_t salt, void *seal, uint8_t *page)
{
	memcpy(seal, &(struct page_seal){ .nonce = mix64(name) + salt }, sizeof(struct page_seal));
	size_t zeros = name % 8 ? name % 8 * 500 : PAGE_BYTES;
	memset(page, 0, zeros);
	memset(page + zeros, (int)((mix64(name) + salt) % 255 + 1), PAGE_BYTES - zeros);
}

static void serve(struct caller *caller, uint16_t type, void *head, size_t head_bytes,
		  size_t bulk_bytes)
{
	struct rpc_message request = { head, caller->run, head_bytes, .bulk_bytes = bulk_bytes };
	caller->wrong += direct_serve(&service, &caller->client, type, request, &caller->buffers,
				      &caller->served) != 0;
}

static void put(struct caller *caller)
{
	struct {
		struct exchange_request head;
		struct page_ref refs[BATCH_PAGES];
	} own = { .head.put_count = BATCH_PAGES };
	struct shared_put shared = { .volume = 1, .quota = NO_QUOTA, .ref_flags = REF_WARM };
	uint8_t *run = (uint8_t *)caller->run;
	for (unsigned i = 0; i < BATCH_PAGES; i++) {
		own.refs[i] = (struct page_ref){ caller->refs[i].name, NO_SLOT, REF_WARM };
		shared.entries[i] = (struct shared_entry){ own.refs[i].name, caller->salt };
		render(own.refs[i].name, caller->salt, run + run_bytes(i, 0),
		       run + run_bytes(BATCH_PAGES, i));
	}
	if (caller->shared) {
		serve(caller, MESSAGE_SHARED_PUT, &shared, sizeof(shared), RPC_BULK_MAX);
		return;
	}
	serve(caller, MESSAGE_EXCHANGE, &own, sizeof(own), RPC_BULK_MAX);
	memcpy(caller->refs, (char *)caller->served.head + sizeof(struct exchange_reply),
	       sizeof(caller->refs));
}

static void free_pages(struct caller *caller, const struct page_ref *refs)
{
	struct {
		struct exchange_request head;
		struct page_ref refs[BATCH_PAGES];
	} request = { .head.free_count = BATCH_PAGES };
	memcpy(request.refs, refs, sizeof(request.refs));
	serve(caller, MESSAGE_EXCHANGE, &request, sizeof(request), 0);
}

static void begin_get(struct caller *caller)
{
	struct {
		struct shared_get head;
		uint64_t names[BATCH_PAGES];
	} shared = { 0 };
	for (unsigned i = 0; i < BATCH_PAGES; i++)
		shared.names[i] = caller->refs[i].name;
	if (caller->shared)
		serve(caller, MESSAGE_SHARED_GET, &shared, sizeof(shared), 0);
	else
		serve(caller, MESSAGE_GET, caller->refs, sizeof(caller->refs), 0);
}

/* Checks the pages that came, and returns a bit for each. */
static uint64_t end_get(struct caller *caller)
{
	union {
		struct get_reply own;
		struct shared_get_reply shared;
	} head = { .shared = { .found = 0 } };
	struct rpc_message reply = { &head, caller->run, sizeof(head), .bulk_bytes = RPC_BULK_MAX };
	caller->wrong += direct_deliver(&service, &caller->served, &reply) != 0;
	uint64_t found = caller->shared ? head.shared.found : head.own.found;
	caller->wrong += reply.bulk_bytes != run_bytes(BATCH_PAGES, bits_set(found));
	const uint8_t *run = reply.bulk;
	for (unsigned i = 0, nth = 0; i < BATCH_PAGES; i++) {
		if (!(found >> i & 1))
			continue;
		struct page_seal seal;
		uint8_t page[PAGE_BYTES];
		render(caller->refs[i].name, caller->shared ? head.shared.salts[nth] : caller->salt,
		       &seal, page);
		caller->wrong += memcmp(&seal, run + run_bytes(i, 0), sizeof(seal)) != 0 ||
				 memcmp(page, run + run_bytes(BATCH_PAGES, nth), PAGE_BYTES) != 0;
		nth++;
	}
	caller->found += bits_set(found);
	return found;
}

static int finish(void **state)
{
	(void)state;
	lender_set_budget(lender, 0, 0);
	uint64_t wrong = lender_report(lender).bytes; /* a hold that was never let go */
	lender_destroy(lender);
	for (unsigned i = 0; i < THREADS; i++)
		wrong += callers[i].wrong;
	return wrong ? -1 : 0;
}

static void a_run_is_sent_from_the_arena_in_one_part(void **state)
{
	(void)state;
	start(40 * MIB, ARENA_FIRM);
	for (int shared = 0; shared < 2; shared++) {
		ann->shared = shared;
		choose(ann, 1);
		put(ann);
		begin_get(ann);
		assert_int_equal(ann->served.part_count, 2);
		assert_in_range((uint8_t *)ann->served.parts[1].iov_base - lender->arena.memory, 0,
				40 * MIB);
		assert_int_equal(end_get(ann), UINT64_MAX);
	}
}

static void slots_that_are_freed_while_they_are_sent_are_passed_over(void **state)
{
	(void)state;
	start(40 * MIB, ARENA_FIRM);
	choose(ann, 0);
	put(ann);
	choose(ann, 1);
	put(ann);
	begin_get(ann);

	bob->client = ann->client; /* on another connection */
	free_pages(bob, ann->refs);
	choose(bob, 2);
	put(bob);
	assert_int_equal(bob->refs[0].slot, 2 * BATCH_PAGES);
	assert_int_equal(end_get(ann), UINT64_MAX);
	choose(bob, 3);
	put(bob);
	assert_int_equal(bob->refs[0].slot, ann->refs[0].slot);
}

static void a_chunk_that_is_being_sent_goes_back_once_it_has_been(void **state)
{
	(void)state;
	start(40 * MIB, ARENA_FIRM);
	for (uint64_t extent = 0; extent < 9; extent++) {
		choose(ann, extent);
		put(ann);
	}
	begin_get(ann);
	assert_false(lender_set_budget(lender, 0, 0));
	assert_int_equal(lender_report(lender).bytes, arena_chunk_cost(&lender->arena));

	lender_set_budget(lender, 40 * MIB, 0);
	for (uint64_t extent = 0; extent < 9; extent++) {
		choose(bob, extent);
		put(bob);
	}
	assert_int_equal(end_get(ann), UINT64_MAX);
	assert_int_equal(lender_report(lender).bytes, 3 * arena_chunk_cost(&lender->arena));
}

static void a_shared_page_is_not_replaced_while_it_is_sent(void **state)
{
	(void)state;
	start(40 * MIB, ARENA_FIRM);
	ann->shared = bob->shared = true;
	choose(ann, 1);
	choose(bob, 1);
	put(ann);
	begin_get(ann);
	put(bob);
	assert_int_equal(end_get(ann), UINT64_MAX);
	put(bob);
	begin_get(ann);
	assert_int_equal(((struct shared_get_reply *)ann->served.head)->salts[0], bob->salt);
	assert_int_equal(end_get(ann), UINT64_MAX);
}

/* Or else a second node would be sent to the store for it. */
static void a_shared_page_that_is_still_being_written_is_waited_for(void **state)
{
	(void)state;
	start(40 * MIB, ARENA_FIRM);
	ann->shared = true;
	choose(ann, 1);
	put(ann);
	assert_true(arena_close(&lender->arena, 0) && arena_begin_write(&lender->arena, 0));
	struct {
		struct shared_get head;
		uint64_t name;
	} asking = { { .lease_ms = 100 }, ann->refs[0].name };
	serve(bob, MESSAGE_SHARED_GET, &asking, sizeof(asking), 0);
	const struct shared_get_reply *reply = bob->served.head;
	assert_true(reply->busy == 1 && !reply->granted && !reply->found);
	arena_end_write(&lender->arena, 0);
}

static void a_name_may_be_repeated_in_one_request(void **state)
{
	(void)state;
	start(40 * MIB, ARENA_FIRM);
	for (int shared = 0; shared < 2; shared++) {
		ann->shared = shared;
		choose(ann, 1);
		for (unsigned i = 0; i < BATCH_PAGES; i++)
			ann->refs[i].name = ann->refs[i % 2].name;
		put(ann);
		for (unsigned i = 0; i < BATCH_PAGES; i++)
			ann->refs[i] = ann->refs[i % 2];
		begin_get(ann);
		assert_int_equal(end_get(ann), UINT64_MAX);
	}
}

/* The put has more pages than the one chunk has slots, so it displaces its own. */
static void a_put_that_displaces_its_own_pages_stores_the_later_ones(void **state)
{
	(void)state;
	start(300 * KIB, ARENA_FIRM);
	assert_int_equal(lender_capacity(lender), BATCH_PAGES - 1);
	for (int shared = 0; shared < 2; shared++) {
		ann->shared = shared;
		choose(ann, 1);
		put(ann);
		begin_get(ann);
		assert_int_equal(end_get(ann), UINT64_MAX - 1);
		lender_set_budget(lender, 0, 0);
		lender_set_budget(lender, MIB, 0);
	}
}

/* A page of zeros is as good as it was. */
static void a_page_that_the_kernel_took_is_a_miss(void **state)
{
	(void)state;
	start(40 * MIB, ARENA_LAZY);
	choose(ann, 1);
	put(ann);
	uint64_t before = counter_read(&counters, COUNTER_lender_reclaimed);
	for (unsigned i = 8; i < 16; i++)
		memset(arena_page(&lender->arena, ann->refs[i].slot), 0, PAGE_BYTES);
	begin_get(ann);
	uint64_t found = end_get(ann); /* the real kernel may have taken more */
	assert_int_equal(found & 0xff00, 0x100);
	assert_int_equal(counter_read(&counters, COUNTER_lender_reclaimed) - before,
			 bits_set(~found));
}

static void *churn(void *argument)
{
	struct caller *caller = argument;
	for (unsigned round = 0; round < ROUNDS; round++) {
		uint64_t dice = random_next(&caller->random);
		caller->shared = dice % 4;
		choose(caller, (dice >> 8) % EXTENTS);
		if (!caller->shared || (dice >> 16) % 2)
			put(caller);
		begin_get(caller);
		if ((dice >> 24) % 16 == 0)
			lender_set_budget(lender, (1 + (dice >> 32) % 4) * MIB, 0);
		end_get(caller);
	}
	return NULL;
}

static void threads_that_displace_each_others_pages_get_only_their_own(void **state)
{
	(void)state;
	start(4 * MIB, ARENA_FIRM);
	pthread_t threads[THREADS];
	for (unsigned i = 0; i < THREADS; i++)
		assert_int_equal(thread_start(&threads[i], "churn", churn, &callers[i]), 0);
	for (unsigned i = 0; i < THREADS; i++)
		pthread_join(threads[i], NULL);
	for (unsigned i = 0; i < THREADS; i++)
		assert_true(callers[i].found && !callers[i].wrong);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_teardown(a_run_is_sent_from_the_arena_in_one_part, finish),
		cmocka_unit_test_teardown(slots_that_are_freed_while_they_are_sent_are_passed_over,
					  finish),
		cmocka_unit_test_teardown(a_chunk_that_is_being_sent_goes_back_once_it_has_been,
					  finish),
		cmocka_unit_test_teardown(a_shared_page_is_not_replaced_while_it_is_sent, finish),
		cmocka_unit_test_teardown(a_shared_page_that_is_still_being_written_is_waited_for,
					  finish),
		cmocka_unit_test_teardown(a_name_may_be_repeated_in_one_request, finish),
		cmocka_unit_test_teardown(a_put_that_displaces_its_own_pages_stores_the_later_ones,
					  finish),
		cmocka_unit_test_teardown(a_page_that_the_kernel_took_is_a_miss, finish),
		cmocka_unit_test_teardown(
			threads_that_displace_each_others_pages_get_only_their_own, finish),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
