/* Bulk lanes: when they open and close, and what they keep apart. */
#include <sys/resource.h>

#include "net/client/bulk_lanes.h"
#include "tests/unit/net/rig.h"

enum { LARGE = 256 * 1024, SMALL = 4096 };

struct large_call {
	const struct test_node *node;
	struct rpc_call call;
	struct test_data pattern;
	pid_t thread; /* the server's */
	int err;
};

static void *start_here(void *argument)
{
	struct large_call *large = argument;
	large->err = start(large->node, &large->call, TIMEOUT);
	return NULL;
}

static void describe(struct large_call *large, const struct test_node *node, void *into)
{
	*large = (struct large_call){
		.node = node,
		.pattern = { clock_now(), LARGE },
		.call = { .type = SIGNED_PATTERN,
			  .request = { .head = &large->pattern,
				       .head_bytes = sizeof(large->pattern) },
			  .reply = { .head = &large->thread,
				     .head_bytes = sizeof(pid_t),
				     .bulk = into,
				     .bulk_bytes = LARGE } },
	};
}

static void start_on_another_thread(struct large_call *large)
{
	pthread_t thread;
	assert_int_equal(thread_start(&thread, "caller", start_here, large), 0);
	pthread_join(thread, NULL);
	assert_int_equal(large->err, 0);
}

static void assert_arrives(struct large_call *large)
{
	assert_int_equal(finish(large->node, &large->call, TIMEOUT), 0);
	assert_true(pattern_matches(large->call.reply.bulk, large->pattern));
}

static uint8_t buffers[4][LARGE];

/* Two streams at once. True if they were served by two threads, and neither is the read lane's. */
static bool overlap(const struct pair *pair)
{
	struct large_call small, first, second;
	describe(&small, pair->client, buffers[0]);
	small.call.reply.bulk_bytes = small.pattern.bytes = SMALL;
	assert_int_equal(perform(pair->client, &small.call), 0);
	describe(&first, pair->client, buffers[0]);
	describe(&second, pair->client, buffers[1]);
	assert_int_equal(start(pair->client, &first.call, TIMEOUT), 0);
	start_on_another_thread(&second);
	assert_arrives(&first);
	assert_arrives(&second);
	return first.thread != second.thread && first.thread != small.thread &&
	       second.thread != small.thread;
}

static void open_two_lanes(const struct pair *pair)
{
	eventually(overlap(pair));
}

static void lone_stream_needs_no_more_connections(void **state)
{
	const struct pair *pair = *state;
	for (unsigned round = 0; round < 50; round++) {
		struct large_call calls[COUNT_OF(buffers)];
		for (size_t i = 0; i < COUNT_OF(calls); i++) {
			describe(&calls[i], pair->client, buffers[i]);
			assert_int_equal(start(pair->client, &calls[i].call, TIMEOUT), 0);
		}
		for (size_t i = 0; i < COUNT_OF(calls); i++)
			assert_arrives(&calls[i]);
		assert_int_equal(echo_on(pair->client, 0, RPC_LANE_READS, 16, SMALL), 0);
	}
	assert_int_equal(pair->server->connections, RPC_LANES);
}

static void lanes_open_for_streams_that_overlap_and_close_when_idle(void **state)
{
	const struct pair *pair = *state;
	open_two_lanes(pair);
	for (unsigned i = 0; i < 10; i++)
		assert_true(overlap(pair));
	assert_in_range(pair->server->connections, RPC_LANES + 2, RPC_LANES + 3);
	eventually(pair->server->connections == RPC_LANES);
	open_two_lanes(pair);
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

static void stall(const struct pair *pair, struct large_call *large)
{
	int stalls = pair->server->stalls;
	pair->server->stalled = true;
	large->call.type = STALLED_PATTERN;
	start_on_another_thread(large);
	eventually(pair->server->stalls > stalls);
}

static void stalled_stream_holds_up_neither_small_reads_nor_another_stream(void **state)
{
	const struct pair *pair = *state;
	open_two_lanes(pair);
	struct large_call stalled, other;
	describe(&stalled, pair->client, buffers[0]);
	stall(pair, &stalled);
	assert_int_equal(echo_on(pair->client, 0, RPC_LANE_READS, 16, SMALL), 0);
	describe(&other, pair->client, buffers[1]);
	assert_int_equal(start(pair->client, &other.call, TIMEOUT), 0);
	assert_arrives(&other);
	pair->server->stalled = false;
	assert_arrives(&stalled);
}

static void failed_lane_spares_the_session(void **state)
{
	const struct pair *pair = *state;
	open_two_lanes(pair);
	struct large_call large;
	describe(&large, pair->client, buffers[0]);
	large.call.type = HANG_UP;
	assert_int_equal(perform(pair->client, &large.call), -ECONNRESET);
	eventually(pair->server->connections <= RPC_LANES + 1);
	open_two_lanes(pair);
	assert_works(pair->client, 0);
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

static void streams_go_on_where_no_lane_can_be_opened(void **state)
{
	const struct pair *pair = *state;
	net_unlisten(pair->server->net);
	for (uint64_t until = clock_now() + 200 * MILLISECOND; clock_now() < until;)
		assert_false(overlap(pair));
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

struct streamers {
	const struct pair *pair;
	atomic_bool stop;
	atomic_uint failures;
};

static void *stream_until_stopped(void *argument)
{
	struct streamers *streamers = argument;
	void *into = malloc(LARGE);
	while (!streamers->stop) {
		struct large_call large;
		describe(&large, streamers->pair->client, into);
		large.pattern.bytes = SMALL;
		streamers->failures +=
			perform(large.node, &large.call) || !pattern_matches(into, large.pattern);
	}
	free(into);
	return NULL;
}

static void assert_streams_take(const struct pair *pair, int lanes)
{
	struct streamers streamers = { .pair = pair };
	const struct test_node *server = pair->server;
	int most = RPC_LANES + lanes;
	pthread_t threads[2 * BULK_LANES_MAX];
	for (size_t i = 0; i < COUNT_OF(threads); i++)
		assert_int_equal(
			thread_start(&threads[i], "caller", stream_until_stopped, &streamers), 0);
	eventually(server->connections >= most);
	int goal = server->served + 2000;
	eventually(server->served >= goal);
	int connections = server->connections;
	streamers.stop = true;
	for (size_t i = 0; i < COUNT_OF(threads); i++)
		pthread_join(threads[i], NULL);
	assert_in_range(connections, RPC_LANES + 1, most);
	assert_int_equal(streamers.failures, 0);
}

static void lanes_to_one_peer_are_bounded(void **state)
{
	assert_streams_take(*state,
			    (int)min_u64(8 * (uint64_t)thread_processors(), BULK_LANES_MAX));
}

static void full_server_declines_lanes_and_reports_no_trouble(void **state)
{
	enum { CONNECTIONS = 8 }; /* a third of the files, and half of that for bulk lanes */
	const struct pair *pair = *state;
	struct rlimit limit;
	assert_int_equal(getrlimit(RLIMIT_NOFILE, &limit), 0);
	const struct rlimit low = { (rlim_t)6 * CONNECTIONS, limit.rlim_max };
	assert_int_equal(setrlimit(RLIMIT_NOFILE, &low), 0);
	node_start(pair->server, NULL, 0);
	assert_int_equal(setrlimit(RLIMIT_NOFILE, &limit), 0);
	node_join(pair->client, pair->server);
	eventually(link_of(pair->client, 0).state == LINK_UP);
	assert_streams_take(pair, CONNECTIONS - RPC_LANES);
	assert_int_equal(counter_read(&pair->server->counters, COUNTER_net_refused), 0);
}

static void lanes_end_with_their_session(void **state)
{
	const struct pair *pair = *state;
	open_two_lanes(pair);
	struct rpc_call hang_up = { .type = HANG_UP };
	assert_int_equal(perform(pair->client, &hang_up), -ECONNRESET);
	eventually(link_of(pair->client, 0).session == 2);
	eventually(pair->server->connections == RPC_LANES);
	open_two_lanes(pair);
}

int main(void)
{
	const struct CMUnitTest common[] = {
		connected(stalled_stream_holds_up_neither_small_reads_nor_another_stream),
		connected(failed_lane_spares_the_session),
		connected(streams_go_on_where_no_lane_can_be_opened),
		connected(lanes_end_with_their_session),
	};
	const struct CMUnitTest tcp[] = {
		connected(lanes_open_for_streams_that_overlap_and_close_when_idle),
		connected(lone_stream_needs_no_more_connections),
		connected(lanes_to_one_peer_are_bounded),
		apart(full_server_declines_lanes_and_reports_no_trouble),
	};
	int failed = cmocka_run_group_tests(common, NULL, NULL);
	return failed + (on_rdma() ? 0 : cmocka_run_group_tests(tcp, NULL, NULL));
}
