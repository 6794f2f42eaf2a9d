/* A lender, driven by its messages. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "cache/lender/state.h"
#include "cache/policy/replace.h"
#include "cache/wire/messages.h"
#include "cache/wire/quota_messages.h"
#include "cache/wire/volume_messages.h"
#include "tests/sim/direct_call.h"

static uint64_t now = SECOND;
static struct counters counters;
static struct lender *lender;
static uint32_t put_flags;
static enum arena_memory memory;
static uint64_t reply_head[RPC_HEAD_MAX / 8];
static uint8_t reply_bulk[RPC_BULK_MAX];
static const struct rpc_client ann = { .id = { 1 }, .name = "a" },
			       bob = { .id = { 2 }, .name = "b" };

static uint64_t fake_now(void)
{
	return now;
}

static void start(uint64_t bytes)
{
	struct lender_options options = { .limit_bytes = bytes,
					  .memory = memory,
					  .counters = &counters,
					  .now = fake_now,
					  .seed = 1 };
	struct error why;
	assert_int_equal(lender_create(&options, &lender, &why), 0);
	put_flags = 0;
	memory = ARENA_FIRM;
	lender_service(lender).presence(lender, &ann, true);
	lender_service(lender).presence(lender, &bob, true);
}

static int call(const struct rpc_client *client, uint16_t type, struct rpc_message request)
{
	static struct call_buffers buffers;
	struct rpc_service service = lender_service(lender);
	struct rpc_call call = { .type = type,
				 .request = request,
				 .reply = { reply_head, reply_bulk, sizeof(reply_head),
					    .bulk_bytes = sizeof(reply_bulk) } };
	return direct_call(&service, client, &call, &buffers);
}

/* A run of one page. */
struct record {
	struct page_seal seal;
	uint8_t page[PAGE_BYTES];
};

/* As the kernel takes a lazy page back. */
static void reclaim(struct page_ref ref)
{
	if (ref.slot != NO_SLOT)
		memset(arena_page(&lender->arena, ref.slot), 0, PAGE_BYTES);
}

/* Puts one page, or with name 0 only asks for news. */
static struct page_ref put(const struct rpc_client *client, uint64_t name)
{
	struct {
		struct exchange_request head;
		struct page_ref ref;
	} request = { { .put_count = 1 }, { name, NO_SLOT, put_flags } };
	struct record record;
	memset(&record, (int)(name % 255 + 1), sizeof(record));
	assert_int_equal(call(client, MESSAGE_EXCHANGE,
			      (struct rpc_message){ &request, &record, sizeof(request),
						    .bulk_bytes = sizeof(record) }),
			 0);
	struct page_ref stored;
	memcpy(&stored, (char *)reply_head + sizeof(struct exchange_reply), sizeof(stored));
	return stored;
}

static struct exchange_reply news(const struct rpc_client *client, struct page_ref *first_notice)
{
	put(client, 0);
	struct exchange_reply reply;
	memcpy(&reply, reply_head, sizeof(reply));
	memcpy(first_notice, (char *)reply_head + sizeof(reply) + sizeof(*first_notice),
	       sizeof(*first_notice));
	return reply;
}

static bool get(const struct rpc_client *client, struct page_ref ref)
{
	assert_int_equal(call(client, MESSAGE_GET,
			      (struct rpc_message){ .head = &ref, .head_bytes = sizeof(ref) }),
			 0);
	struct get_reply reply;
	memcpy(&reply, reply_head, sizeof(reply));
	if (reply.found)
		assert_int_equal(reply_bulk[run_bytes(1, 0) + 100], ref.name % 255 + 1);
	return reply.found;
}

static void put_many(const struct rpc_client *client, uint64_t first, uint64_t count)
{
	for (uint64_t name = first; name < first + count; name++)
		put(client, name);
}

static uint64_t pages_of(unsigned row)
{
	struct lender_borrower_report rows[2];
	assert_true(lender_borrowers(lender, rows, 2) > row);
	return rows[row].pages;
}

static void memory_is_taken_as_it_is_used_and_never_past_the_limit(void **state)
{
	(void)state;
	start(8 * MIB);
	assert_int_equal(lender_report(lender).bytes, 0);
	put(&ann, 1);
	assert_in_range(lender_report(lender).bytes, 1, MIB);
	put_many(&ann, 2, 5000);
	assert_in_range(lender_report(lender).bytes, 7 * MIB, 8 * MIB);
	assert_int_equal(call(&ann, MESSAGE_GOODBYE, (struct rpc_message){ 0 }), 0);
	lender_maintain(lender);
	assert_int_equal(lender_report(lender).bytes, 0);
	lender_destroy(lender);
}

static void a_page_needs_its_owner_its_name_and_its_slot(void **state)
{
	(void)state;
	start(8 * MIB);
	struct page_ref ref = put(&ann, 42);
	assert_true(get(&ann, ref));
	assert_false(get(&bob, ref));
	assert_false(get(&ann, (struct page_ref){ 43, ref.slot, 0 }));
	assert_false(get(&ann, (struct page_ref){ 0, ref.slot + 1, 0 }));
	assert_false(get(&ann, (struct page_ref){ 42, NO_SLOT, 0 }));
	lender_destroy(lender);
}

static void a_greedy_borrower_gives_up_half_and_takes_nothing_back(void **state)
{
	(void)state;
	start(8 * MIB);
	put_many(&ann, 1, 4000);
	uint64_t all = pages_of(0);
	put_many(&bob, 1, 1500);
	put_many(&ann, 5000, 8000);
	assert_in_range(pages_of(1), all * 45 / 100, all * 55 / 100);
	assert_int_equal(pages_of(0) + pages_of(1), all);
	lender_destroy(lender);
}

static void a_crowd_shares_equally_and_takes_over_from_those_who_leave(void **state)
{
	(void)state;
	enum { CROWD = 30, LEFT = 20 };
	struct rpc_client crowd[CROWD];
	start(31 * MIB);
	uint64_t slots = lender->arena.chunk_slots, all = lender_capacity(lender);
	for (unsigned i = 0; i < CROWD; i++) {
		crowd[i] = (struct rpc_client){ .id = { 3 + i }, .name = "crowd" };
		lender_service(lender).presence(lender, &crowd[i], true);
		put_many(&crowd[i], 1, 2 * all / CROWD);
	}
	for (unsigned count = CROWD; count >= LEFT; count -= CROWD - LEFT) {
		now += SECOND;
		for (unsigned i = 0; i < count; i++)
			put_many(&crowd[i], count * all, 2 * all / count);
		struct lender_borrower_report rows[CROWD];
		assert_int_equal(lender_borrowers(lender, rows, CROWD), count);
		for (unsigned i = 0; i < count; i++)
			assert_in_range(rows[i].pages, all / count - slots, all / count + slots);
		for (unsigned i = LEFT; i < count; i++)
			call(&crowd[i], MESSAGE_GOODBYE, (struct rpc_message){ 0 });
		lender_maintain(lender);
	}
	lender_destroy(lender);
}

static void a_borrower_that_has_gone_keeps_its_share_only_briefly(void **state)
{
	(void)state;
	start(8 * MIB);
	put_many(&ann, 1, 4000);
	uint64_t all = pages_of(0);
	lender_service(lender).presence(lender, &ann, false);
	put_many(&bob, 1, 4000);
	assert_true(pages_of(0) >= all / 2);
	now += 10 * SECOND;
	put_many(&bob, 5000, 4000);
	assert_int_equal(lender_report(lender).borrowers, 1);
	lender_destroy(lender);
}

static void shrinking_with_a_grace_warns_first(void **state)
{
	(void)state;
	start(8 * MIB);
	struct page_ref ref = put(&ann, 42), notice;
	lender_set_budget(lender, 0, 3 * SECOND);
	struct exchange_reply reply = news(&ann, &notice);
	assert_true(reply.notice_count == 1 && !reply.room && !reply.capacity);
	assert_true(notice.name == 42 && notice.flags == REF_LEAVING);
	assert_int_equal(put(&ann, 43).slot, NO_SLOT);

	now += 3 * SECOND - 1;
	assert_int_equal(lender_maintain(lender), now + 1);
	assert_true(get(&ann, ref));
	now++;
	lender_maintain(lender);
	assert_false(get(&ann, ref));
	assert_int_equal(news(&ann, &notice).notice_count, 1);
	assert_int_equal(notice.flags, 0);
	lender_destroy(lender);
}

static void shrinking_without_a_grace_is_done_on_return(void **state)
{
	(void)state;
	start(8 * MIB);
	put_many(&ann, 1, 1800);
	lender_set_budget(lender, 6 * MIB, 3 * SECOND);
	lender_set_budget(lender, 2 * MIB, 0);
	assert_in_range(lender_report(lender).bytes, MIB, 2 * MIB);
	lender_destroy(lender);
}

static void a_large_loan_is_freed_in_steps(void **state)
{
	(void)state;
	start(192 * MIB);
	struct page_ref first = put(&ann, 1);
	put_many(&ann, 2, 48000);
	assert_true(lender_set_budget(lender, 100 * MIB, 0));
	assert_true(lender_report(lender).bytes > 110 * MIB);
	assert_false(lender_set_budget(lender, 100 * MIB, 0));

	assert_int_equal(call(&ann, MESSAGE_GOODBYE, (struct rpc_message){ 0 }), 0);
	assert_true(lender_report(lender).bytes > 90 * MIB);
	assert_false(get(&ann, first));
	assert_true(get(&bob, put(&bob, 7)));
	assert_int_equal(lender_maintain(lender), now);
	while (lender_maintain(lender) == now)
		continue;
	assert_int_equal(lender_report(lender).pages, 1);
	assert_in_range(lender_report(lender).bytes, MIB, 2 * MIB);
	lender_destroy(lender);
}

static void memory_is_wanted_only_while_a_borrower_is_short(void **state)
{
	(void)state;
	start(8 * MIB);
	struct exchange_request head = { 0 };
	struct rpc_message request = { .head = &head, .head_bytes = sizeof(head) };
	for (; head.wants_room < 2; head.wants_room++) {
		assert_int_equal(call(&ann, MESSAGE_EXCHANGE, request), 0);
		assert_int_equal(lender_report(lender).wanted, head.wants_room);
	}
	now += 10 * SECOND;
	assert_false(lender_report(lender).wanted);
	lender_destroy(lender);
}

static uint64_t state_terms(const struct rpc_client *client, struct class_statement statement)
{
	struct {
		struct quota_request head;
		struct class_statement statement;
	} request = { { .count = 1 }, statement };
	assert_int_equal(
		call(client, MESSAGE_QUOTA,
		     (struct rpc_message){ .head = &request, .head_bytes = sizeof(request) }),
		0);
	return reply_head[0];
}

static uint64_t state_minimum(const struct rpc_client *client, uint64_t pages)
{
	return state_terms(client, (struct class_statement){ .own = { .min_pages = pages,
								      .max_pages = NO_MAXIMUM } });
}

static void a_minimum_is_lent_until_it_is_used_and_yields_only_to_the_owner(void **state)
{
	(void)state;
	start(8 * MIB);
	uint64_t capacity = state_minimum(&ann, 1700);
	put_many(&bob, 1, 4000);
	assert_int_equal(pages_of(0), capacity);

	put_flags = REF_STREAM;
	put_many(&ann, 1, 1700);
	put_flags = 0;
	state_minimum(&bob, 1700);
	now += 1000 * SECOND;
	put_many(&bob, 5000, 4000);
	assert_int_equal(pages_of(0), 1700);
	assert_int_equal(state_minimum(&bob, 1700), 0);

	state_minimum(&bob, 0);
	lender_set_budget(lender, 7 * MIB, 0);
	assert_int_equal(lender_report(lender).pages, 1700);
	lender_set_budget(lender, MIB, 0);
	assert_in_range(lender_report(lender).bytes, 1, MIB);
	lender_destroy(lender);
}

static void each_policy_picks_its_own_victim_and_can_be_changed(void **state)
{
	(void)state;
	start(8 * MIB);
	struct class_statement statement = { .number = 3, .own = { .max_pages = 100 } };
	struct page_ref refs[100], notice;
	state_terms(&ann, statement);
	put_flags = 3 << REF_CLASS_SHIFT;
	for (unsigned i = 0; i < 100; i++)
		refs[i] = put(&ann, i + 1);
	for (enum replace_policy policy = REPLACE_LRU; policy <= REPLACE_MRU; policy++) {
		statement.own.policy = policy;
		state_terms(&ann, statement);
		for (unsigned i = 0; i < 100; i++)
			assert_true(get(&ann, refs[i]));
		unsigned victim = policy == REPLACE_LRU ? 0 : 99;
		refs[victim] = put(&ann, 1000 + policy);
		memcpy(&notice, (char *)reply_head + sizeof(struct exchange_reply) + sizeof(notice),
		       sizeof(notice));
		assert_int_equal(notice.name, victim + 1);
	}
	lender_destroy(lender);
}

static void pages_that_a_user_warms_displace_the_oldest(void **state)
{
	(void)state;
	start(8 * MIB);
	static struct page_ref refs[1900];
	for (unsigned pass = 0; pass < 4; pass++)
		for (unsigned i = 0; i < COUNT_OF(refs); i++)
			if (!get(&ann, refs[i]))
				refs[i] = put(&ann, i + 1);
	put_flags = REF_WARM | REF_STREAM;
	for (unsigned i = 0; i < 1500; i++)
		refs[i] = put(&ann, 5000 + i);
	for (unsigned i = 0; i < 1500; i++)
		assert_true(get(&ann, refs[i]));
	lender_destroy(lender);
}

/* Its hits rise in a straight line, to all of its reads at `fit` pages. */
static void state_curve(const struct rpc_client *client, uint32_t reads, uint32_t fit)
{
	struct class_statement statement = { .reads = reads,
					     .own = NO_QUOTA,
					     .curve = { .span = 2000,
							.unlimited = CURVE_ALL_HIT } };
	for (unsigned i = 0; i < CURVE_POINTS; i++)
		statement.curve.hits[i] = (uint16_t)min_u64(
			(uint64_t)(curve_fraction(i) * 2000 / fit * CURVE_ALL_HIT), CURVE_ALL_HIT);
	state_terms(client, statement);
}

/* Ann reads 1,500 pages at random. Bob scans, and says that he is far busier and would hit. */
static void a_borrower_that_exaggerates_starves_no_one(void **state)
{
	(void)state;
	start(8 * MIB);
	static struct page_ref refs[1500];
	uint64_t random = 1, scanned = 0;
	for (unsigned second = 0; second < 20; second++) {
		for (unsigned i = 0; i < 1000; i++) {
			uint64_t page = random_next(&random) % COUNT_OF(refs);
			if (!get(&ann, refs[page]))
				refs[page] = put(&ann, page + 1);
			put_many(&bob, scanned + 1, 2);
			scanned += 2;
		}
		state_curve(&ann, 1000, COUNT_OF(refs));
		state_curve(&bob, 1000000, 2000);
		now += SECOND;
		lender_maintain(lender);
		assert_true(pages_of(0) >= lender_report(lender).pages / 16);
	}
	assert_in_range(pages_of(0), 1400, 1500);
	lender_destroy(lender);
}

/* As a mount reads it: a get, and after a miss a put. */
static bool read_shared(uint64_t volume, uint64_t name)
{
	struct {
		struct shared_get head;
		uint64_t name;
	} asking = { .name = name };
	assert_int_equal(
		call(&ann, MESSAGE_SHARED_GET,
		     (struct rpc_message){ .head = &asking, .head_bytes = sizeof(asking) }),
		0);
	struct shared_get_reply reply;
	memcpy(&reply, reply_head, sizeof(reply));
	if (reply.found)
		return true;
	struct shared_put put = { .volume = volume, .quota = NO_QUOTA, .entries[0] = { name, 1 } };
	struct record record;
	memset(&record, 1, sizeof(record));
	assert_int_equal(
		call(&ann, MESSAGE_SHARED_PUT,
		     (struct rpc_message){ &put, &record, offsetof(struct shared_put, entries[1]),
					   .bulk_bytes = sizeof(record) }),
		0);
	return false;
}

/* One volume has 1,500 pages that are read at random, and the other is far too large to gain. */
static void volumes_get_their_shares_by_their_curves(void **state)
{
	(void)state;
	start(8 * MIB);
	uint64_t random = 1, hits = 0;
	for (unsigned second = 0; second < 60; second++) {
		hits = 0;
		for (unsigned i = 0; i < 1000; i++) {
			read_shared(2, GIB + random_next(&random) % 100000);
			hits += read_shared(1, 1 + random_next(&random) % 1500);
		}
		now += SECOND;
		lender_maintain(lender);
	}
	assert_in_range(hits, 930, 1000); /* an equal share would give 650 */
	lender_destroy(lender);
}

static void a_drain_ends_though_an_empty_chunk_outlasts_the_pages(void **state)
{
	(void)state;
	static struct page_ref refs[7000];
	memory = ARENA_LAZY;
	start(32 * MIB);
	lender_set_budget(lender, 24 * MIB, 0);
	for (unsigned i = 0; i < COUNT_OF(refs); i++) {
		refs[i] = put(&ann, i + 1);
		reclaim(refs[i]);
	}

	/* A chunk is taken for a page that is refiled, which then turns out to be gone. */
	struct page_ref notice;
	lender_set_budget(lender, 22 * MIB, 3 * SECOND);
	lender_set_budget(lender, 32 * MIB, 0);
	news(&ann, &notice);
	call(&ann, MESSAGE_REFILE,
	     (struct rpc_message){ .head = &notice, .head_bytes = sizeof(notice) });

	lender_set_draining(lender, true);
	assert_true(lender_drain(lender));
	for (unsigned i = 0; i < COUNT_OF(refs); i++)
		assert_false(get(&ann, refs[i]));
	assert_int_equal(lender_report(lender).pages, 0);
	assert_false(lender_drain(lender));
	lender_destroy(lender);
}

/* What the kernel could not discard of the arena. */
static uint64_t dirty_bytes(void)
{
	FILE *maps = fopen("/proc/self/smaps", "re");
	assert_non_null(maps);
	static const char field[] = "Private_Dirty:";
	char line[512];
	bool found = false;
	while (fgets(line, sizeof(line), maps) && !(found && !strncmp(line, field, strlen(field))))
		found |= strtoull(line, NULL, 16) == (uintptr_t)lender->arena.memory;
	fclose(maps);
	assert_true(found);
	return strtoull(line + strlen(field), NULL, 10) * KIB;
}

static void lazy_memory_that_is_faulted_in_ahead_does_not_stay_firm(void **state)
{
	(void)state;
	memory = ARENA_LAZY;
	start(8 * MIB);
	put(&ann, 1);
	put(&bob, 1);
	now += SECOND;
	lender_maintain(lender);
	assert_in_range(dirty_bytes(), 1, 16 * getpagesize()); /* seals and tables */
	lender_destroy(lender);
}

static void malformed_requests_are_refused(void **state)
{
	(void)state;
	start(8 * MIB);
	struct exchange_request head = { .put_count = 1, .free_count = UINT32_MAX };
	assert_int_equal(call(&ann, MESSAGE_EXCHANGE,
			      (struct rpc_message){ .head = &head, .head_bytes = sizeof(head) }),
			 -EBADMSG);
	assert_int_equal(
		call(&ann, MESSAGE_GET, (struct rpc_message){ .head = &head, .head_bytes = 7 }),
		-EBADMSG);
	for (unsigned type = MESSAGE_QUOTA; type <= MESSAGE_COPIES; type++)
		assert_int_equal(
			call(&ann, type, (struct rpc_message){ .head = &head, .head_bytes = 7 }),
			-EBADMSG);
	put_flags = CLASSES_MAX << REF_CLASS_SHIFT;
	assert_int_equal(put(&ann, 1).slot, NO_SLOT);
	assert_int_equal(call(&ann, 999, (struct rpc_message){ 0 }), -EOPNOTSUPP);
	lender_destroy(lender);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(memory_is_taken_as_it_is_used_and_never_past_the_limit),
		cmocka_unit_test(a_page_needs_its_owner_its_name_and_its_slot),
		cmocka_unit_test(a_greedy_borrower_gives_up_half_and_takes_nothing_back),
		cmocka_unit_test(a_crowd_shares_equally_and_takes_over_from_those_who_leave),
		cmocka_unit_test(a_borrower_that_has_gone_keeps_its_share_only_briefly),
		cmocka_unit_test(shrinking_with_a_grace_warns_first),
		cmocka_unit_test(shrinking_without_a_grace_is_done_on_return),
		cmocka_unit_test(a_large_loan_is_freed_in_steps),
		cmocka_unit_test(memory_is_wanted_only_while_a_borrower_is_short),
		cmocka_unit_test(a_minimum_is_lent_until_it_is_used_and_yields_only_to_the_owner),
		cmocka_unit_test(each_policy_picks_its_own_victim_and_can_be_changed),
		cmocka_unit_test(pages_that_a_user_warms_displace_the_oldest),
		cmocka_unit_test(a_borrower_that_exaggerates_starves_no_one),
		cmocka_unit_test(volumes_get_their_shares_by_their_curves),
		cmocka_unit_test(a_drain_ends_though_an_empty_chunk_outlasts_the_pages),
		cmocka_unit_test(lazy_memory_that_is_faulted_in_ahead_does_not_stay_firm),
		cmocka_unit_test(malformed_requests_are_refused),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
