/* Which nodes a list of peers stands for, and the places that they get. */
#include <arpa/inet.h>
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "base/clock.h"
#include "base/util.h"
#include "node/cluster/address_probe.h"

static struct listing listing;
static struct roster roster;

static void list(const char *peers)
{
	struct config config = { 0 };
	struct error why;
	const struct self self = { .name = "me",
				   .listen = { LISTEN_AT, { "192.0.2.1", 7411 }, false } };
	char *text;
	assert_true(asprintf(&text, "[peers]\n%s", peers) > 0);
	assert_int_equal(config_parse(&config, "test", text, strlen(text), &why), 0);
	listing_free(&listing);
	assert_int_equal(listing_init(&listing, &config, &self), 0);
	config_free(&config);
	free(text);
}

/* As if the entry's name had been found to have `count` addresses from 192.0.2.`first` on. */
static void resolve(struct listed *listed, unsigned first, unsigned count)
{
	hosts_free(&listed->hosts);
	listed->hosts = (struct hosts){ calloc(count, sizeof(struct in6_addr)), count, count };
	for (unsigned i = 0; listed->hosts.at && i < count; i++) {
		listed->hosts.at[i].s6_addr32[2] = htonl(0xffff);
		listed->hosts.at[i].s6_addr32[3] = htonl(0xc0000200 + first + i);
	}
	listed->stake = hosts_stake(&listed->hosts, listed->address.port, &listing.self.listen);
}

static void draw_up(void)
{
	struct roster next;
	assert_int_equal(roster_draw_up(&listing, &roster, &next), 0);
	roster_free(&roster);
	roster = next;
}

static void assert_places(const char *expected)
{
	char names[512], *end = names;
	draw_up();
	for (unsigned i = 0; i < roster.places; i++)
		end += sprintf(end, "%s%s", i ? " " : "",
			       roster.at[i].name[0] ? roster.at[i].name : "-");
	assert_string_equal(names, expected);
}

static int forget(void **state)
{
	(void)state;
	listing_free(&listing);
	roster_free(&roster);
	return 0;
}

static void a_peer_keeps_its_place_by_name_or_address_and_places_are_reused(void **state)
{
	(void)state;
	list("a = 192.0.2.2\nme = 192.0.2.1\nb = 192.0.2.3\nc = 192.0.2.4\n");
	assert_places("me a b c");
	list("d = 192.0.2.5\nrenamed = 192.0.2.4\nb = 192.0.2.9\n");
	assert_places("- - b renamed d");
	list("b = 192.0.2.9\ne = 192.0.2.6\n");
	assert_places("- e b");
}

static void a_node_finds_itself_among_many_and_fixed_entries_become_them(void **state)
{
	(void)state;
	list("me = 192.0.2.1\nb = 192.0.2.3\na = 192.0.2.2\n");
	assert_places("me b a");
	list("pool = pool.test\n");
	resolve(listing.at, 1, 3);
	assert_places("pool@192.0.2.1 pool@192.0.2.3 pool@192.0.2.2");
}

static void a_few_addresses_are_one_node_until_it_says_otherwise(void **state)
{
	(void)state;
	list("pool = pool.test\n");
	resolve(listing.at, 3, 1);
	assert_places("- pool");
	resolve(listing.at, 2, 2);
	assert_places("- pool");
	listing.at->word = WORD_MANY;
	assert_places("- pool@192.0.2.3 pool@192.0.2.2");
}

static void a_full_roster_is_replaced_whole_and_never_overflows(void **state)
{
	(void)state;
	list("a-name-that-is-as-long-as-a-name-can-be-which-is-sixty-three-xx = pool.test\n"
	     "fixed = 198.51.100.1\n");
	for (unsigned turn = 0; turn < 2; turn++) {
		resolve(listing.at, 2 + turn * RPC_PEERS_MAX, RPC_PEERS_MAX);
		draw_up();
		assert_int_equal(roster.peer_count, RPC_PEERS_MAX);
		assert_int_equal(roster.places, RPC_PLACES_MAX);
		assert_int_equal(roster.left_out, 1);
		assert_string_equal(roster.at[1].name, "fixed");
		assert_string_equal(strchr(roster.at[2].name, '@') + 1, roster.at[2].address.host);
	}
}

static void only_a_question_of_the_right_length_is_answered(void **state)
{
	(void)state;
	list("pool = pool.test\n");
	resolve(listing.at, 1, 2);
	struct yours_request asked = { .entry = "pool", .port = 7411, .count = 2 };
	memcpy(asked.addresses, listing.at->hosts.at, 2 * sizeof(struct in6_addr));
	size_t right = offsetof(struct yours_request, addresses[2]);
	uint8_t yours = 2;
	struct rpc_message request = { .head = &asked }, reply = { .head = &yours };
	for (; request.head_bytes <= sizeof(asked); request.head_bytes++)
		assert_int_equal(question_answer(&listing.self, &request, &reply),
				 request.head_bytes == right ? 0 : -EBADMSG);
	assert_int_equal(yours, 0);

	strcpy(asked.entry, "me");
	request.head_bytes = right;
	assert_int_equal(question_answer(&listing.self, &request, &reply), 0);
	assert_int_equal(yours, 1);
}

#define alone(test) cmocka_unit_test_teardown(test, forget)

static void lookups_begin_close_together_and_settle_at_five_seconds(void **state)
{
	(void)state;
	static const uint64_t gaps_ms[] = { 250, 250, 500, 1000, 2000, 4000, 5000, 5000 };
	list("pool = pool.test");
	/* So that no name server is asked. */
	strcpy(listing.at[0].address.host, "192.0.2.2");
	uint64_t now = SECOND;
	for (size_t i = 0; i < COUNT_OF(gaps_ms); i++) {
		struct async_task *lookups = listing_start_lookups(&listing, now);
		assert_true(lookups && async_task_wait(lookups, clock_now() + 60 * SECOND));
		assert_int_equal(listing_end_lookups(&listing, lookups, now), i == 0);
		now += gaps_ms[i] * MILLISECOND;
		assert_int_equal(listing_due(&listing), now);
		assert_null(listing_start_lookups(&listing, now - 1));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		alone(a_peer_keeps_its_place_by_name_or_address_and_places_are_reused),
		alone(a_node_finds_itself_among_many_and_fixed_entries_become_them),
		alone(a_few_addresses_are_one_node_until_it_says_otherwise),
		alone(a_full_roster_is_replaced_whole_and_never_overflows),
		alone(lookups_begin_close_together_and_settle_at_five_seconds),
		alone(only_a_question_of_the_right_length_is_answered),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
