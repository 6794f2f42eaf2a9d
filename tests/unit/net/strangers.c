/* What comes of junk, other versions, and a relay that tampers with what it carries. */
#include <dirent.h>

#include "net/client/channel.h"
#include "net/server/acceptor.h"
#include "tests/unit/net/rig.h"

enum { HANDSHAKE_BYTES = 128 + 48, HEAD_BYTES = 24, BULK_BYTES = 200 };
enum { ECHO_BYTES = FRAME_HEADER_BYTES + HEAD_BYTES + BULK_BYTES };

/* ---- Bare streams ---- */

static struct stream *connect_with(const struct test_node *server, enum rpc_lane lane,
				   const uint8_t *token)
{
	const union address to = address_at(server->host, server->port),
			    from = address_at(host(0), 0);
	const struct transport *transport = transport_under_test();
	struct stream *stream;
	assert_int_equal(
		transport->connect(&(struct connect_request){ &to, &from, lane, token }, &stream),
		0);
	eventually(transport->check(stream) != -EINPROGRESS);
	return stream;
}

static struct stream *connect_to(const struct test_node *server)
{
	static uint64_t token[2];
	token[0]++;
	return connect_with(server, RPC_LANE_READS, (const uint8_t *)token);
}

static void hang_up(struct stream *stream)
{
	stream->transport->close(stream);
}

static void put(struct stream *stream, const void *bytes, size_t size)
{
	const struct iovec part = { (void *)bytes, size };
	assert_int_equal(stream->transport->send(stream, &part, 1), size);
}

static ssize_t poll_once(struct stream *stream, void *bytes, size_t size)
{
	const struct iovec part = { bytes, size };
	ssize_t received = stream->transport->receive(stream, &part, 1);
	int state = received == -EAGAIN ? stream->transport->check(stream) : 0;
	return state ? state : received;
}

static void take(struct stream *stream, uint8_t *bytes, size_t size)
{
	for (ssize_t received = 0; size; bytes += received, size -= (size_t)received) {
		eventually((received = poll_once(stream, bytes, size)) != -EAGAIN);
		assert_true(received > 0);
	}
}

static bool has_ended(struct stream *stream)
{
	uint8_t bytes[256];
	ssize_t received = poll_once(stream, bytes, sizeof(bytes));
	return received < 0 && received != -EAGAIN;
}

static int shake_hands(struct stream *stream, const struct net_identity *identity,
		       struct handshake *handshake)
{
	int err = handshake_start_client(handshake, identity, "server", RPC_LANE_READS, stream);
	assert_int_equal(err, 0);
	eventually((err = handshake_step(handshake, stream)) != -EAGAIN ||
		   (err = stream->transport->check(stream)));
	return err;
}

static struct net_identity member(void)
{
	struct net_identity identity;
	const struct net_secret secret = { SECRET, strlen(SECRET) };
	assert_int_equal(identity_init(&identity, "member"), 0);
	assert_int_equal(identity_set_secrets(&identity, &secret, 1), 0);
	return identity;
}

static void client_of_another_version_is_told_the_servers_and_refused(void **state)
{
	const struct pair *pair = *state;
	node_start(pair->server, NULL, 0);
	for (int version = WIRE_VERSION - 1; version <= WIRE_VERSION + 1; version += 2) {
		struct handshake_hello hello = { .magic = "lendfs?\n",
						 .version = (uint16_t)version };
		uint64_t refused = counter_read(&pair->server->counters, COUNTER_net_refused);
		struct stream *stream = connect_to(pair->server);
		put(stream, &hello, sizeof(hello));
		take(stream, (uint8_t *)&hello, sizeof(hello));
		assert_int_equal(hello.version, WIRE_VERSION);
		eventually(counter_read(&pair->server->counters, COUNTER_net_refused) > refused);
		hang_up(stream);
	}
	assert_int_equal(pair->server->connections, 0);
}

static void server_of_another_version_is_refused_with_the_cause(void **state)
{
	const struct pair *pair = *state;
	struct listener *listener;
	struct stream *stream;
	const union address address = address_at(pair->server->host, pair->server->port);
	assert_int_equal(transport_under_test()->listen(&address, &listener), 0);
	node_join(pair->client, pair->server);
	eventually(!listener->transport->accept(listener, &stream));

	struct handshake_hello hello;
	take(stream, (uint8_t *)&hello, sizeof(hello));
	hello = (struct handshake_hello){ .magic = "lendfs!\n", .version = 999 };
	put(stream, &hello, sizeof(hello));
	eventually(link_of(pair->client, 0).state == LINK_REFUSED);
	assert_true(cause_has(pair->client, 0, "it speaks protocol version 999"));
	assert_true(cause_has(pair->client, 0, "upgrade this node"));
	hang_up(stream);
	listener->transport->unlisten(listener);
}

static void withdraw_secret(const struct test_node *node)
{
	static const char newer[] = "the next secret of this cluster";
	const struct net_secret secret = { newer, strlen(newer) };
	assert_int_equal(net_set_secrets(node->net, &secret, 1), 0);
	net_expel(node->net);
}

static void client_is_not_kept_under_a_secret_withdrawn_meanwhile(void **state)
{
	const struct pair *pair = *state;
	node_start(pair->server, NULL, 0);
	const struct net_identity identity = member();
	struct handshake handshake, slow;
	struct stream *early = connect_to(pair->server), *late = connect_to(pair->server);
	assert_int_equal(handshake_start_client(&slow, &identity, "server", RPC_LANE_READS, early),
			 0);
	assert_int_equal(shake_hands(late, &identity, &handshake), 0); /* so both are accepted */
	withdraw_secret(pair->server);
	eventually(has_ended(late));

	eventually(handshake_step(&slow, early) != -EAGAIN || early->transport->check(early));
	eventually(has_ended(early));
	hang_up(early);
	hang_up(late);
}

static unsigned open_descriptors(void)
{
	unsigned count = 0;
	DIR *folder = opendir("/proc/self/fd");
	if (!folder)
		abort();
	while (readdir(folder))
		count++;
	closedir(folder);
	return count;
}

static void junk_and_idle_connections_lock_no_peer_out(void **state)
{
	const struct pair *pair = *state;
	node_start(pair->server, NULL, 0);
	struct stream *streams[200];
	/* An emulated RDMA connection is slow to make, and this many overflow the slots too. */
	size_t count = on_rdma() ? ACCEPTOR_PENDING_MAX * 3 / 2 : COUNT_OF(streams);
	const struct net_identity identity = member();
	unsigned before = open_descriptors();
	for (size_t i = 0; i < count; i++) {
		struct handshake handshake;
		uint8_t junk[300];
		pattern_fill(junk, (struct test_data){ i, sizeof(junk) });
		streams[i] = connect_to(pair->server);
		if (i % 4 == 0)
			put(streams[i], junk, 1 + i);
		else if (i % 4 == 1)
			put(streams[i], "lend", 4);
		else if (i % 4 == 2)
			handshake_start_client(&handshake, &identity, "server", RPC_LANE_READS,
					       streams[i]);
	}
	node_join(pair->client, pair->server);
	assert_works(pair->client, 0);
	node_stop(pair->client);
	eventually(pair->server->connections == 0);
	assert_int_equal(pair->server->served, RPC_LANES);

	/* Ours, the acceptor's, and the one that it may be about to take. */
	unsigned each = transport_under_test()->descriptors;
	assert_in_range(open_descriptors() - before, 0,
			(count + ACCEPTOR_PENDING_MAX + RPC_LANES + 1) * each);
	for (size_t i = 0; i < count; i++) {
		eventually(has_ended(streams[i]));
		hang_up(streams[i]);
	}
}

static void copied_token_gets_no_one_into_a_domain(void **state)
{
	const struct pair *pair = *state;
	node_start(pair->server, NULL, 0);
	const uint8_t token[SESSION_TOKEN_BYTES] = { 1, 2, 3, [15] = 4 };
	const struct net_identity owner = member(), intruder = member();
	struct handshake handshake;
	struct stream *first = connect_with(pair->server, RPC_LANE_READS, token);
	assert_int_equal(shake_hands(first, &owner, &handshake), 0);
	struct stream *second = connect_with(pair->server, RPC_LANE_READS, token);
	assert_int_equal(shake_hands(second, &intruder, &handshake), -ECONNRESET);
	hang_up(first);
	hang_up(second);
}

static int echo_through(struct channel *channel, uint16_t type, uint64_t time)
{
	struct rpc_call call = { .lane = RPC_LANE_READS, .type = type };
	assert_int_equal(channel_start(channel, &call, clock_now() + TIMEOUT), 0);
	return channel_finish(channel, &call, clock_now() + time);
}

static void connection_is_given_up_only_after_unbroken_silence(void **state)
{
	const struct pair *pair = *state;
	node_start(pair->server, NULL, 0);
	const struct net_identity identity = member();
	struct handshake handshake;
	struct stream *stream = connect_to(pair->server);
	assert_int_equal(shake_hands(stream, &identity, &handshake), 0);
	struct channel_shared shared = { .wake_fd = -1, .silence_max = MILLISECOND };
	struct channel *channel = channel_create(stream, &handshake.keys, &shared);

	for (int round = 0; round < 2; round++) {
		pair->server->stalled = false;
		assert_int_equal(echo_through(channel, ECHO, TIMEOUT), 0);
		pair->server->stalled = true;
		assert_int_equal(echo_through(channel, STALL, 2 * MILLISECOND), -ETIMEDOUT);
		assert_int_equal(channel_failure(channel), 0);
	}
	assert_int_equal(echo_through(channel, ECHO, 2 * MILLISECOND), -ETIMEDOUT);
	assert_int_equal(channel_failure(channel), -ETIMEDOUT);
	channel_destroy(channel);
}

/* ---- A relay, worked by hand ---- */

struct relay {
	const struct pair *pair;
	struct test_node *front; /* the address that the client connects to */
	struct listener *listener;
	struct stream *client[RPC_LANES], *server[RPC_LANES];
	uint8_t recorded[HANDSHAKE_BYTES]; /* what the client said on its read lane */
	struct echo *echo;
	uint8_t frame[ECHO_BYTES];
};

static void carry(struct stream *from, struct stream *to, uint8_t *bytes, size_t size)
{
	take(from, bytes, size);
	put(to, bytes, size);
}

static void relay_lane(struct relay *relay, enum rpc_lane lane)
{
	uint8_t scratch[HANDSHAKE_BYTES], answer[128];
	uint8_t *said = lane == RPC_LANE_READS ? relay->recorded : scratch;
	eventually(!relay->listener->transport->accept(relay->listener, &relay->client[lane]));
	relay->server[lane] = connect_to(relay->pair->server);
	carry(relay->client[lane], relay->server[lane], said, 128);
	carry(relay->server[lane], relay->client[lane], answer, 128);
	carry(relay->client[lane], relay->server[lane], said + 128, 48);
	carry(relay->server[lane], relay->client[lane], answer, 48);
}

/* Starts a call on the read lane, and holds its request in `frame`. */
static void relay_hold_request(struct relay *relay)
{
	relay->echo = echo_create(RPC_LANE_READS, HEAD_BYTES, BULK_BYTES, clock_now());
	assert_int_equal(start(relay->pair->client, &relay->echo->call, TIMEOUT), 0);
	take(relay->client[0], relay->frame, ECHO_BYTES);
}

static void relay_hold_reply(struct relay *relay)
{
	relay_hold_request(relay);
	put(relay->server[0], relay->frame, ECHO_BYTES);
	take(relay->server[0], relay->frame, ECHO_BYTES);
}

static int relay_finish(struct relay *relay)
{
	return echo_finish(relay->pair->client, relay->echo, TIMEOUT);
}

/* One honest call goes through first, which shows that the relay itself does no harm. */
static void relay_open(struct relay *relay, const struct pair *pair)
{
	*relay = (struct relay){ .pair = pair, .front = node_at("server", host(1)) };
	const union address address = address_at(relay->front->host, relay->front->port);
	assert_int_equal(transport_under_test()->listen(&address, &relay->listener), 0);
	if (!pair->server->net)
		node_start(pair->server, NULL, 0);
	node_join(pair->client, relay->front);
	for (enum rpc_lane lane = 0; lane < RPC_LANES; lane++)
		relay_lane(relay, lane);
	eventually(link_of(pair->client, 0).state == LINK_UP);
	relay_hold_reply(relay);
	put(relay->client[0], relay->frame, ECHO_BYTES);
	assert_int_equal(relay_finish(relay), 0);
	pair->server->served = 0;
}

static void relay_close(struct relay *relay)
{
	node_stop(relay->pair->client);
	for (unsigned lane = 0; lane < RPC_LANES; lane++) {
		hang_up(relay->client[lane]);
		hang_up(relay->server[lane]);
	}
	relay->listener->transport->unlisten(relay->listener);
	node_free(relay->front);
}

static void assert_server_hangs_up(struct relay *relay, int served)
{
	eventually(has_ended(relay->server[0]));
	assert_int_equal(relay->pair->server->served, served);
	assert_int_equal(echo_finish(relay->pair->client, relay->echo, 0), -ETIMEDOUT);
	relay_close(relay);
}

static void assert_client_hangs_up(struct relay *relay)
{
	assert_int_equal(relay_finish(relay), -ECONNRESET);
	eventually(link_of(relay->pair->client, 0).state == LINK_DOWN);
	assert_true(cause_has(relay->pair->client, 0, "damaged, replayed or forged"));
	relay_close(relay);
}

/* In a length, the tag and the head. */
static const size_t alterations[] = { 9, 25, FRAME_HEADER_BYTES + 3 };

static void altered_frame_ends_the_connection(void **state)
{
	struct relay relay;
	for (size_t i = 0; i < COUNT_OF(alterations); i++) {
		relay_open(&relay, *state);
		relay_hold_request(&relay);
		relay.frame[alterations[i]] ^= 0x10;
		put(relay.server[0], relay.frame, ECHO_BYTES);
		assert_server_hangs_up(&relay, 0);

		relay_open(&relay, *state);
		relay_hold_reply(&relay);
		relay.frame[alterations[i]] ^= 0x10;
		put(relay.client[0], relay.frame, ECHO_BYTES);
		assert_client_hangs_up(&relay);
	}
}

static void doubled_frame_is_acted_on_once(void **state)
{
	struct relay relay;
	uint8_t earlier[ECHO_BYTES];
	relay_open(&relay, *state);
	relay_hold_request(&relay);
	put(relay.server[0], relay.frame, ECHO_BYTES);
	put(relay.server[0], relay.frame, ECHO_BYTES);
	assert_server_hangs_up(&relay, 1);

	relay_open(&relay, *state);
	memcpy(earlier, relay.frame, ECHO_BYTES);
	relay_hold_request(&relay);
	put(relay.client[0], earlier, ECHO_BYTES);
	assert_client_hangs_up(&relay);
}

static void reflected_frame_is_no_reply(void **state)
{
	struct relay relay;
	relay_open(&relay, *state);
	relay_hold_request(&relay);
	put(relay.client[0], relay.frame, ECHO_BYTES);
	assert_client_hangs_up(&relay);
}

static void frame_cut_short_is_not_acted_on(void **state)
{
	const struct pair *pair = *state;
	struct relay relay;
	relay_open(&relay, pair);
	relay_hold_reply(&relay);
	put(relay.client[0], relay.frame, ECHO_BYTES - 1);
	relay.client[0]->transport->shutdown(relay.client[0]);
	assert_int_equal(relay_finish(&relay), -ECONNRESET);
	relay_close(&relay);

	relay_open(&relay, pair);
	relay_hold_request(&relay);
	put(relay.server[0], relay.frame, ECHO_BYTES - 1);
	assert_int_equal(echo_finish(pair->client, relay.echo, 0), -ETIMEDOUT);
	relay_close(&relay);
	eventually(pair->server->connections == 0);
	assert_int_equal(pair->server->served, 0);
}

static void frames_may_arrive_in_pieces(void **state)
{
	struct relay relay;
	relay_open(&relay, *state);
	relay_hold_request(&relay);
	for (size_t at = 0; at < ECHO_BYTES; at += 16, usleep(500))
		put(relay.server[0], relay.frame + at, 16);
	take(relay.server[0], relay.frame, ECHO_BYTES);

	/* Its caller gives up in the middle of the bulk, and the next reply follows the rest. */
	put(relay.client[0], relay.frame, ECHO_BYTES - 50);
	assert_int_equal(echo_finish(relay.pair->client, relay.echo, 20 * MILLISECOND), -ETIMEDOUT);
	put(relay.client[0], relay.frame + ECHO_BYTES - 50, 50);
	relay_hold_reply(&relay);
	put(relay.client[0], relay.frame, ECHO_BYTES);
	assert_int_equal(relay_finish(&relay), 0);
	relay_close(&relay);
}

static void recorded_handshake_proves_nothing(void **state)
{
	const struct pair *pair = *state;
	struct relay relay;
	relay_open(&relay, pair);
	relay_close(&relay);
	eventually(pair->server->connections == 0);

	uint8_t answer[HANDSHAKE_BYTES];
	const uint8_t zeros[DIGEST_BYTES] = { 0 };
	struct stream *stream = connect_to(pair->server);
	put(stream, relay.recorded, sizeof(relay.recorded));
	take(stream, answer, sizeof(answer));
	assert_memory_equal(answer + sizeof(answer) - DIGEST_BYTES, zeros, DIGEST_BYTES);
	eventually(counter_read(&pair->server->counters, COUNTER_net_refused) == 1);
	assert_int_equal(pair->server->connections, 0);
	hang_up(stream);
}

static void server_without_the_secret_is_refused(void **state)
{
	const struct pair *pair = *state;
	struct listener *listener;
	struct stream *stream;
	const union address address = address_at(pair->server->host, pair->server->port);
	assert_int_equal(transport_under_test()->listen(&address, &listener), 0);
	node_join(pair->client, pair->server);
	eventually(!listener->transport->accept(listener, &stream));

	/* It welcomes the client, and offers the client's own proof as its own. */
	struct handshake_transcript said = { 0 };
	take(stream, (uint8_t *)&said.hello, sizeof(said.hello));
	said.hello.magic[6] = '!';
	put(stream, &said.hello, sizeof(said.hello));
	take(stream, (uint8_t *)&said.proof, sizeof(said.proof));
	memcpy(said.verdict.digest, said.proof.digest, DIGEST_BYTES);
	put(stream, &said.verdict, sizeof(said.verdict));
	eventually(link_of(pair->client, 0).state == LINK_REFUSED);
	hang_up(stream);
	listener->transport->unlisten(listener);
}

int main(void)
{
	const struct CMUnitTest common[] = {
		apart(client_of_another_version_is_told_the_servers_and_refused),
		apart(server_of_another_version_is_refused_with_the_cause),
		apart(client_is_not_kept_under_a_secret_withdrawn_meanwhile),
		apart(altered_frame_ends_the_connection),
		apart(doubled_frame_is_acted_on_once),
		apart(reflected_frame_is_no_reply),
		apart(frame_cut_short_is_not_acted_on),
		apart(connection_is_given_up_only_after_unbroken_silence),
		apart(frames_may_arrive_in_pieces),
		apart(recorded_handshake_proves_nothing),
		apart(server_without_the_secret_is_refused),
		apart(junk_and_idle_connections_lock_no_peer_out),
	};
	const struct CMUnitTest rdma[] = { apart(copied_token_gets_no_one_into_a_domain) };
	int failed = cmocka_run_group_tests(common, NULL, NULL);
	return failed + (on_rdma() ? cmocka_run_group_tests(rdma, NULL, NULL) : 0);
}
