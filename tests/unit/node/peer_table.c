/* Which nodes a list of peers stands for, and the ids that they get. */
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

static struct peer_list list;
static struct peer_table table;

static void list_peers(const char *peers)
{
	struct config config = { 0 };
	struct error why;
	const struct local_node local = { .name = "me",
					  .listen = { LISTEN_AT, { "192.0.2.1", 7411 }, false } };
	char *text;
	assert_true(asprintf(&text, "[peers]\n%s", peers) > 0);
	assert_int_equal(config_parse(&config, "test", text, strlen(text), &why), 0);
	peer_list_free(&list);
	assert_int_equal(peer_list_init(&list, &config, &local), 0);
	config_free(&config);
	free(text);
}

/* As if the entry's name had been found to have `count` addresses from 192.0.2.`first` on. */
static void resolve(struct peer_list_entry *listed, unsigned first, unsigned count)
{
	hosts_free(&listed->hosts);
	listed->hosts = (struct hosts){ calloc(count, sizeof(struct in6_addr)), count, count };
	for (unsigned i = 0; listed->hosts.at && i < count; i++) {
		listed->hosts.at[i].s6_addr32[2] = htonl(0xffff);
		listed->hosts.at[i].s6_addr32[3] = htonl(0xc0000200 + first + i);
	}
	listed->match = hosts_match(&listed->hosts, listed->address.port, &list.local.listen);
}

static void build(void)
{
	struct peer_table next;
	assert_int_equal(peer_table_build(&list, &table, &next), 0);
	peer_table_free(&table);
	table = next;
}

static void assert_ids(const char *expected)
{
	char names[512], *end = names;
	build();
	for (unsigned i = 0; i < table.id_count; i++)
		end += sprintf(end, "%s%s", i ? " " : "",
			       table.at[i].name[0] ? table.at[i].name : "-");
	assert_string_equal(names, expected);
}

static int forget(void **state)
{
	(void)state;
	peer_list_free(&list);
	peer_table_free(&table);
	return 0;
}

static void a_peer_keeps_its_id_by_name_or_address_and_ids_are_reused(void **state)
{
	(void)state;
	list_peers("a = 192.0.2.2\nme = 192.0.2.1\nb = 192.0.2.3\nc = 192.0.2.4\n");
	assert_ids("me a b c");
	list_peers("d = 192.0.2.5\nrenamed = 192.0.2.4\nb = 192.0.2.9\n");
	assert_ids("- - b renamed d");
	list_peers("b = 192.0.2.9\ne = 192.0.2.6\n");
	assert_ids("- e b");
}

static void a_node_finds_itself_among_many_and_fixed_entries_become_them(void **state)
{
	(void)state;
	list_peers("me = 192.0.2.1\nb = 192.0.2.3\na = 192.0.2.2\n");
	assert_ids("me b a");
	list_peers("pool = pool.test\n");
	resolve(list.at, 1, 3);
	assert_ids("pool@192.0.2.1 pool@192.0.2.3 pool@192.0.2.2");
}

static void a_few_addresses_are_one_node_until_it_says_otherwise(void **state)
{
	(void)state;
	list_peers("pool = pool.test\n");
	resolve(list.at, 3, 1);
	assert_ids("- pool");
	resolve(list.at, 2, 2);
	assert_ids("- pool");
	list.at->nodes = NODES_MANY;
	assert_ids("- pool@192.0.2.3 pool@192.0.2.2");
}

static void a_full_table_is_replaced_whole_and_never_overflows(void **state)
{
	(void)state;
	list_peers("a-name-that-is-as-long-as-a-name-can-be-which-is-sixty-three-xx = pool.test\n"
		   "fixed = 198.51.100.1\n");
	for (unsigned turn = 0; turn < 2; turn++) {
		resolve(list.at, 2 + turn * RPC_PEERS_MAX, RPC_PEERS_MAX);
		build();
		assert_int_equal(table.peer_count, RPC_PEERS_MAX);
		assert_int_equal(table.id_count, RPC_PEER_IDS_MAX);
		assert_int_equal(table.left_out, 1);
		assert_string_equal(table.at[1].name, "fixed");
		assert_string_equal(strchr(table.at[2].name, '@') + 1, table.at[2].address.host);
	}
}

static void only_a_probe_of_the_right_length_is_answered(void **state)
{
	(void)state;
	list_peers("pool = pool.test\n");
	resolve(list.at, 1, 2);
	struct address_probe_request asked = { .entry = "pool", .port = 7411, .count = 2 };
	memcpy(asked.addresses, list.at->hosts.at, 2 * sizeof(struct in6_addr));
	size_t right = offsetof(struct address_probe_request, addresses[2]);
	uint8_t yours = 2;
	struct rpc_message request = { .head = &asked }, reply = { .head = &yours };
	for (; request.head_bytes <= sizeof(asked); request.head_bytes++)
		assert_int_equal(address_probe_answer(&list.local, &request, &reply),
				 request.head_bytes == right ? 0 : -EBADMSG);
	assert_int_equal(yours, 0);

	strcpy(asked.entry, "me");
	request.head_bytes = right;
	assert_int_equal(address_probe_answer(&list.local, &request, &reply), 0);
	assert_int_equal(yours, 1);
}

#define alone(test) cmocka_unit_test_teardown(test, forget)

static void lookups_begin_close_together_and_settle_at_five_seconds(void **state)
{
	(void)state;
	static const uint64_t gaps_ms[] = { 250, 250, 500, 1000, 2000, 4000, 5000, 5000 };
	list_peers("pool = pool.test");
	/* So that no name server is asked. */
	strcpy(list.at[0].address.host, "192.0.2.2");
	uint64_t now = SECOND;
	for (size_t i = 0; i < COUNT_OF(gaps_ms); i++) {
		struct async_task *lookups = peer_list_start_lookups(&list, now);
		assert_true(lookups && async_task_wait(lookups, clock_now() + 60 * SECOND));
		assert_int_equal(peer_list_end_lookups(&list, lookups, now), i == 0);
		now += gaps_ms[i] * MILLISECOND;
		assert_int_equal(peer_list_due(&list), now);
		assert_null(peer_list_start_lookups(&list, now - 1));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		alone(a_peer_keeps_its_id_by_name_or_address_and_ids_are_reused),
		alone(a_node_finds_itself_among_many_and_fixed_entries_become_them),
		alone(a_few_addresses_are_one_node_until_it_says_otherwise),
		alone(a_full_table_is_replaced_whole_and_never_overflows),
		alone(lookups_begin_close_together_and_settle_at_five_seconds),
		alone(only_a_probe_of_the_right_length_is_answered),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
