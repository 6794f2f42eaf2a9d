/* How links come and go: start order, restarts, refusals, addresses and the port. */
#include <sys/syscall.h>
#include <sys/wait.h>

#include "tests/unit/net/rig.h"

static void peers_start_in_any_order_and_come_back(void **state)
{
	const struct pair *pair = *state;
	static struct event wakeup;
	node_join(pair->client, pair->server);
	eventually(cause_has(pair->client, 0, "nothing listens"));
	assert_string_equal(link_of(pair->client, 0).transport, "none");
	assert_int_equal(echo_on(pair->client, 0, RPC_LANE_READS, 1, 1), -ENOTCONN);
	pair->client->rpc.ops->watch(pair->client->rpc.self, &wakeup);

	for (uint64_t session = 1; session <= 2; session++) {
		node_start(pair->server, NULL, 0);
		assert_true(event_wait(&wakeup, clock_now() + TIMEOUT));
		assert_works(pair->client, 0);
		assert_int_equal(link_of(pair->client, 0).session, session);
		assert_int_equal(pair->server->connections, RPC_LANES);

		node_stop(pair->server); /* noticed with no call made */
		assert_true(event_wait(&wakeup, clock_now() + TIMEOUT));
		assert_int_equal(link_of(pair->client, 0).state, LINK_DOWN);
	}
}

static void wrong_secret_is_refused_on_both_nodes_until_it_is_fixed(void **state)
{
	const struct pair *pair = *state;
	pair->server->secret = "the secret of another cluster";
	node_join(pair->client, pair->server);
	node_join(pair->server, pair->client);
	const struct test_node *nodes[] = { pair->client, pair->server };
	for (size_t i = 0; i < COUNT_OF(nodes); i++) {
		eventually(link_of(nodes[i], 0).state == LINK_REFUSED);
		assert_true(cause_has(nodes[i], 0, "secret"));
		eventually(counter_read(&nodes[i]->counters, COUNTER_net_refused) > 0);
		assert_int_equal(nodes[i]->connections, 0);
	}
	node_stop(pair->server);
	pair->server->secret = SECRET;
	node_join(pair->server, pair->client);
	assert_works(pair->client, 0);
	assert_works(pair->server, 0);
}

static void set_secrets(const struct test_node *node, const char *first, const char *second)
{
	const struct net_secret secrets[] = { { first, strlen(first) },
					      { second, second ? strlen(second) : 0 } };
	assert_int_equal(net_set_secrets(node->net, secrets, second ? 2 : 1), 0);
}

static void second_secret_works_both_ways_until_it_is_withdrawn(void **state)
{
	static const char newer[] = "the next secret of this cluster";
	const struct pair *pair = *state;
	pair->client->secret = newer;
	node_join(pair->client, pair->server);
	set_secrets(pair->client, newer, SECRET);
	node_join(pair->server, pair->client);
	assert_works(pair->client, 0);
	assert_works(pair->server, 0);

	uint64_t session = link_of(pair->client, 0).session;
	net_expel(pair->client->net);
	set_secrets(pair->client, newer, NULL);
	assert_works(pair->client, 0);
	assert_int_equal(link_of(pair->client, 0).session, session);

	net_expel(pair->client->net);
	eventually(link_of(pair->client, 0).state == LINK_REFUSED);
	eventually(link_of(pair->server, 0).state == LINK_REFUSED);
	set_secrets(pair->server, newer, NULL);
	assert_works(pair->client, 0);
	assert_works(pair->server, 0);
}

static void link_outlasts_a_new_list_unless_its_peer_id_is_given_up(void **state)
{
	const struct pair *pair = *state;
	struct net_peer peers[] = { peer_of(pair->server), peer_of(pair->server) };
	uint64_t session = link_of(pair->client, 0).session;
	peers[0].name = "renamed";
	net_set_peers(pair->client->net, peers, 2);
	assert_works(pair->client, 1);
	assert_int_equal(link_of(pair->client, 0).session, session);

	peers[0].name = NULL;
	net_set_peers(pair->client->net, peers, 2);
	assert_int_equal(echo_on(pair->client, 0, RPC_LANE_READS, 1, 1), -ENOTCONN);
	assert_false(net_peer_at(pair->client->net, 0, &(struct net_peer_info){ 0 }));
	eventually(pair->server->connections == RPC_LANES);

	peers[0].name = "another";
	net_set_peers(pair->client->net, peers, 1);
	assert_true(link_of(pair->client, 0).session > session);
	assert_works(pair->client, 0);
	assert_int_equal(link_of(pair->client, 1).state, LINK_DOWN);
}

struct who {
	uint8_t id[RPC_CLIENT_ID_BYTES];
	char name[NET_NAME_MAX + 1];
};

static struct who who_am_i(const struct test_node *node, unsigned peer, enum rpc_lane lane)
{
	struct who who = { 0 };
	struct rpc_call call = { .peer = peer,
				 .lane = lane,
				 .type = WHO,
				 .reply = { who.id, who.name, sizeof(who.id),
					    .bulk_bytes = sizeof(who.name) } };
	eventually(link_of(node, peer).state == LINK_UP);
	assert_int_equal(perform(node, &call), 0);
	return who;
}

static void client_id_is_for_one_process_at_one_server(void **state)
{
	const struct pair *pair = *state;
	struct test_node *second = node_at("second", host(1));
	node_start(pair->server, NULL, 0);
	node_start(second, NULL, 0);
	const struct net_peer peers[] = { peer_of(pair->server), peer_of(second) };
	node_start(pair->client, peers, 2);

	const struct who first = who_am_i(pair->client, 0, RPC_LANE_READS);
	assert_string_equal(first.name, "client");
	struct who other = who_am_i(pair->client, 1, RPC_LANE_READS);
	assert_memory_not_equal(first.id, other.id, sizeof(first.id));

	node_stop(pair->server);
	node_start(pair->server, NULL, 0);
	eventually(link_of(pair->client, 0).session == 2);
	other = who_am_i(pair->client, 0, RPC_LANE_BACKGROUND);
	assert_memory_equal(first.id, other.id, sizeof(first.id));

	node_stop(pair->client);
	pair->client->deaf = true; /* as a second mount is */
	node_start(pair->client, peers, 1);
	other = who_am_i(pair->client, 0, RPC_LANE_READS);
	assert_memory_not_equal(first.id, other.id, sizeof(first.id));
	node_free(second);
}

static void silent_or_nameless_peer_holds_up_no_other(void **state)
{
	const struct pair *pair = *state;
	struct test_node *silent = node_at("silent", host(1));
	struct listener *listener;
	const union address address = address_at(silent->host, silent->port);
	assert_int_equal(transport_under_test()->listen(&address, &listener), 0);
	node_start(pair->server, NULL, 0);

	/* An empty label is no name, so no name server is asked. */
	const struct net_peer peers[] = { peer_of(silent),
					  { "nameless", { "no..such.invalid", 1 } },
					  peer_of(pair->server) };
	node_start(pair->client, peers, COUNT_OF(peers));
	assert_works(pair->client, 2);
	assert_true(cause_has(pair->client, 0, "not connected yet"));
	eventually(cause_has(pair->client, 1, "cannot resolve no..such.invalid"));
	listener->transport->unlisten(listener);
	node_free(silent);
}

static void links_beyond_the_eager_number_open_on_demand(void **state)
{
	const struct pair *pair = *state;
	struct net_peer peers[NET_EAGER_PEERS + 1];
	for (size_t i = 0; i < COUNT_OF(peers); i++)
		peers[i] = peer_of(pair->server);
	node_start(pair->server, NULL, 0);
	node_start(pair->client, peers, COUNT_OF(peers));

	pair->client->rpc.ops->open(pair->client->rpc.self, NET_EAGER_PEERS);
	assert_works(pair->client, NET_EAGER_PEERS);
	for (unsigned i = 0; i < NET_EAGER_PEERS; i++)
		assert_int_equal(link_of(pair->client, i).state, LINK_IDLE);
	assert_int_equal(pair->server->connections, RPC_LANES);
}

static void auto_takes_the_best_that_each_peer_offers(void **state)
{
	const struct pair *pair = *state;
	struct test_node *plain = node_at("plain", host(1));
	plain->transport = NET_TCP;
	pair->client->transport = NET_AUTO;
	const struct net_peer peers[] = { peer_of(pair->server), peer_of(plain) };
	node_start(pair->client, peers, 2);
	node_start(pair->server, NULL, 0);
	node_start(plain, NULL, 0);
	assert_works(pair->client, 0);
	assert_works(pair->client, 1);
	assert_string_equal(link_of(pair->client, 0).transport, transport_under_test()->name);
	assert_string_equal(link_of(pair->client, 1).transport, "tcp");
	node_free(plain);
}

static void rdma_never_falls_back(void **state)
{
	const struct pair *pair = *state;
	pair->client->transport = NET_RDMA;
	pair->server->transport = NET_TCP;
	node_start(pair->server, NULL, 0);
	const struct net_peer peer = peer_of(pair->server);
	node_create(pair->client, &peer, 1);
	struct error why;
	int err = net_start(pair->client->net, NULL, &why);
	if (rdma_available()) {
		assert_int_equal(err, 0);
		eventually(cause_has(pair->client, 0, "over rdma"));
	} else {
		assert_int_equal(err, -ENODEV);
		assert_non_null(strstr(why.text, "no usable RDMA device"));
	}
	assert_int_equal(link_of(pair->client, 0).state, LINK_DOWN);
	assert_int_equal(pair->server->connections, 0);
}

static void reach_a_server_at(const struct pair *pair, const char *name)
{
	struct test_node *server = node_at("server", name);
	if (!server->port) {
		node_free(server);
		skip(); /* this machine lacks the address */
		return;
	}
	node_start(server, NULL, 0);
	node_join(pair->client, server);
	assert_works(pair->client, 0);
	node_free(server);
}

static void host_names_work(void **state)
{
	reach_a_server_at(*state, "localhost");
}

static void ipv6_works(void **state)
{
	reach_a_server_at(*state, "::1");
}

static int listen_again(const struct test_node *node, struct error *why)
{
	struct test_node twin = {
		.name = "twin", .host = node->host, .port = node->port, .secret = SECRET
	};
	node_create(&twin, NULL, 0);
	int err = net_listen(twin.net, why);
	net_destroy(twin.net);
	return err;
}

static void port_held_by_lendfs_is_told_from_one_held_by_another(void **state)
{
	const struct pair *pair = *state;
	struct error why;
	node_create(pair->server, NULL, 0);
	assert_int_equal(net_listen(pair->server->net, &why), 0); /* and it answers nothing yet */
	assert_int_equal(listen_again(pair->server, &why), -EALREADY);
	node_stop(pair->server);
	assert_int_equal(listen_again(pair->server, &why), 0);

	assert_int_equal(listen(pair->server->reservation, 1), 0);
	assert_int_equal(listen_again(pair->server, &why), -EADDRINUSE);
	assert_non_null(strstr(why.text, "another program"));
}

static void port_held_by_a_killed_lendfs_is_told_from_a_live_one(void **state)
{
	const struct pair *pair = *state;
	struct error why;
	int orders[2];
	assert_int_equal(pipe(orders), 0);
	node_create(pair->server, NULL, 0);
	pid_t holder = fork();
	if (!holder) {
		/* Another process stands in for its slow death, and keeps its descriptors open. */
		close(orders[1]);
		if (!net_listen(pair->server->net, &why) && !fork())
			syscall(SYS_exit_group, read(orders[0], &why, 1));
		syscall(SYS_exit_group, 0);
	}
	siginfo_t ended;
	assert_int_equal(waitid(P_PID, (id_t)holder, &ended, WEXITED | WNOWAIT), 0);
	int err = listen_again(pair->server, &why);
	close(orders[0]);
	close(orders[1]);
	waitpid(holder, NULL, 0);
	assert_int_equal(err, -EOWNERDEAD);
	eventually(!listen_again(pair->server, &why));
}

static void port_can_be_given_up_ahead_of_the_connections(void **state)
{
	const struct pair *pair = *state;
	struct error why;
	net_unlisten(pair->server->net);
	assert_int_equal(listen_again(pair->server, &why), 0);
	assert_works(pair->client, 0);
}

int main(void)
{
	const struct CMUnitTest common[] = {
		apart(peers_start_in_any_order_and_come_back),
		apart(wrong_secret_is_refused_on_both_nodes_until_it_is_fixed),
		apart(second_secret_works_both_ways_until_it_is_withdrawn),
		connected(link_outlasts_a_new_list_unless_its_peer_id_is_given_up),
		apart(client_id_is_for_one_process_at_one_server),
		apart(silent_or_nameless_peer_holds_up_no_other),
		apart(links_beyond_the_eager_number_open_on_demand),
		apart(auto_takes_the_best_that_each_peer_offers),
		apart(rdma_never_falls_back),
	};
	const struct CMUnitTest tcp[] = {
		apart(host_names_work),
		apart(ipv6_works),
		apart(port_held_by_lendfs_is_told_from_one_held_by_another),
		apart(port_held_by_a_killed_lendfs_is_told_from_a_live_one),
		connected(port_can_be_given_up_ahead_of_the_connections),
	};
	int failed = cmocka_run_group_tests(common, NULL, NULL);
	return failed + (on_rdma() ? 0 : cmocka_run_group_tests(tcp, NULL, NULL));
}
