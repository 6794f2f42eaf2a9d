/* Calls over a link that is up: sizes, errors, concurrency, deadlines and one-sided READ. */
#include <sys/prctl.h>

#include "tests/unit/net/rig.h"

enum { THREADS = 8, RECORD_BYTES = 4120 };

static void messages_of_every_size_arrive_intact(void **state)
{
	const struct pair *pair = *state;
	static const size_t heads[] = { 0, 1, 991, 992, 993, RPC_HEAD_MAX };
	static const size_t bulks[] = { 0, 3, 8160, 20000, RPC_BULK_MAX };
	assert_string_equal(link_of(pair->client, 0).transport, transport_under_test()->name);
	assert_int_equal(link_of(pair->client, 0).one_sided, on_rdma());
	for (size_t i = 0; i < COUNT_OF(heads) * COUNT_OF(bulks); i++)
		assert_int_equal(echo_on(pair->client, 0, (enum rpc_lane)(i % RPC_LANES),
					 heads[i / COUNT_OF(bulks)], bulks[i % COUNT_OF(bulks)]),
				 0);
	assert_int_equal(echo_on(pair->client, 0, RPC_LANE_READS, RPC_HEAD_MAX + 1, 0), -EMSGSIZE);
	assert_int_equal(echo_on(pair->client, 0, RPC_LANE_READS, 0, RPC_BULK_MAX + 1), -EMSGSIZE);
}

static void errors_reach_the_caller_and_spare_the_link(void **state)
{
	const struct pair *pair = *state;
	int errors[] = { -ENOSPC, -EBADMSG, -EOPNOTSUPP, -EROFS };
	for (size_t i = 0; i < COUNT_OF(errors); i++) {
		struct rpc_call call = {
			.type = FAIL, .request = { .head = &errors[i], .head_bytes = sizeof(int) }
		};
		assert_int_equal(perform(pair->client, &call),
				 errors[i] == -EROFS ? -EIO : errors[i]);
	}
	assert_int_equal(perform(pair->client, &(struct rpc_call){ .type = UNKNOWN }), -EOPNOTSUPP);

	struct echo *echo = echo_create(RPC_LANE_READS, 8, 50000, 1);
	echo->call.reply.bulk_bytes--;
	assert_int_equal(start(pair->client, &echo->call, TIMEOUT), 0);
	assert_int_equal(echo_finish(pair->client, echo, TIMEOUT), -EMSGSIZE);
	assert_works(pair->client, 0);
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

/* More than the credits and the sockets hold, both ways, so the sender must receive as it sends. */
static void calls_can_all_start_before_any_finishes(void **state)
{
	const struct pair *pair = *state;
	struct echo *echoes[200];
	for (size_t i = 0; i < COUNT_OF(echoes); i++) {
		size_t large = on_rdma() ? 20000 : RPC_BULK_MAX;
		echoes[i] = echo_create(RPC_LANE_READS, i, i < 100 ? i : large, i);
		assert_int_equal(start(pair->client, &echoes[i]->call, TIMEOUT), 0);
	}
	for (size_t i = COUNT_OF(echoes); i--;)
		assert_int_equal(echo_finish(pair->client, echoes[i], TIMEOUT), 0);
}

struct crowd {
	const struct test_node *node;
	pthread_t threads[THREADS];
	atomic_uint seeds, answered, wrong;
	atomic_bool stop;
	struct rpc_remote window;
};

static void crowd_start(struct crowd *crowd, void *(*run)(void *))
{
	for (unsigned i = 0; i < THREADS; i++)
		assert_int_equal(thread_start(&crowd->threads[i], "caller", run, crowd), 0);
}

static void crowd_join(struct crowd *crowd)
{
	crowd->stop = true;
	for (unsigned i = 0; i < THREADS; i++)
		pthread_join(crowd->threads[i], NULL);
	assert_int_equal(crowd->wrong, 0);
}

static void crowd_count(struct crowd *crowd, int err, bool hasty)
{
	if (!err)
		crowd->answered++;
	else if (err == -ENOTCONN || err == -ECONNRESET)
		usleep(1000);
	else if (err != -ETIMEDOUT || !hasty)
		crowd->wrong++;
}

/* A quarter of the calls give up at once or very soon. */
static void *call_at_random(void *argument)
{
	struct crowd *crowd = argument;
	for (uint64_t seed = ++crowd->seeds; !crowd->stop;) {
		uint64_t dice = random_next(&seed);
		bool hasty = dice % 4 == 0;
		uint64_t time = hasty ? (dice >> 40) % 200 * MICROSECOND : TIMEOUT;
		size_t bulk = (dice >> 8) % ((dice >> 2) % 32 ? 5000 : RPC_BULK_MAX);
		struct echo *echo =
			echo_create((dice >> 32) % 4 ? RPC_LANE_READS : RPC_LANE_BACKGROUND,
				    (dice >> 48) % 100, bulk, dice);
		int err = start(crowd->node, &echo->call, time);
		if (err)
			free(echo);
		else
			err = echo_finish(crowd->node, echo, time);
		crowd_count(crowd, err, hasty);
	}
	return NULL;
}

static void threads_share_a_link_and_each_gets_its_own_reply(void **state)
{
	const struct pair *pair = *state;
	struct crowd crowd = { .node = pair->client };
	crowd_start(&crowd, call_at_random);
	eventually(crowd.answered >= (on_rdma() ? 200 : 3000));
	crowd_join(&crowd);
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

static void callers_outlive_restarts_of_the_server_and_their_own_stop(void **state)
{
	const struct pair *pair = *state;
	struct crowd crowd = { .node = pair->client };
	crowd_start(&crowd, call_at_random);
	for (unsigned round = 0; round < 2; round++) {
		node_stop(pair->server);
		node_join(pair->server, pair->client);
		unsigned goal = crowd.answered + 20;
		eventually(crowd.answered >= goal);
	}
	net_stop(pair->client->net);
	crowd_join(&crowd);
	assert_int_equal(link_of(pair->client, 0).state, LINK_DOWN);
	assert_int_equal(echo_on(pair->client, 0, RPC_LANE_READS, 1, 1), -ENOTCONN);
}

static struct echo *freeze(const struct pair *pair, enum rpc_lane lane)
{
	struct echo *echo = echo_create(lane, 16, 30000, 7);
	echo->call.type = STALL;
	pair->server->stalled = true;
	assert_int_equal(start(pair->client, &echo->call, TIMEOUT), 0);
	eventually(pair->server->stalls > 0);
	return echo;
}

static void count_sleep(void *sleeps)
{
	++*(int *)sleeps;
}

static void late_reply_is_discarded_and_the_link_lives(void **state)
{
	const struct pair *pair = *state;
	struct echo *echo = freeze(pair, RPC_LANE_READS);
	int sleeps = 0;
	thread_on_sleep(count_sleep, &sleeps);
	uint64_t began = clock_now();
	int err = echo_finish(pair->client, echo, 200 * MILLISECOND);
	thread_on_sleep(NULL, NULL);
	assert_int_equal(err, -ETIMEDOUT);
	assert_true(clock_now() - began >= 200 * MILLISECOND);
	assert_int_equal(sleeps, 1);

	pair->server->stalled = false;
	assert_works(pair->client, 0);
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

static void reply_that_has_arrived_is_taken_after_the_deadline(void **state)
{
	const struct pair *pair = *state;
	/* Nothing receives but the last look of each call. */
	int err = -ETIMEDOUT;
	for (uint64_t pause = 1000; err == -ETIMEDOUT && pause < TIMEOUT / MICROSECOND;
	     pause *= 2) {
		struct echo *echo = echo_create(RPC_LANE_BACKGROUND, 8, 100, pause);
		assert_int_equal(start(pair->client, &echo->call, TIMEOUT), 0);
		usleep((useconds_t)pause);
		err = echo_finish(pair->client, echo, 0);
	}
	assert_int_equal(err, 0);
}

static void full_stream_keeps_deadlines_and_stays_intact(void **state)
{
	const struct pair *pair = *state;
	struct echo *frozen = freeze(pair, RPC_LANE_BACKGROUND);
	for (unsigned refused = 0, sent = 0; refused < 3; sent++) {
		assert_in_range(sent, 0, 1000);
		struct echo *echo = echo_create(RPC_LANE_BACKGROUND, 100, RPC_BULK_MAX, sent);
		int err = start(pair->client, &echo->call, 20 * MILLISECOND);
		refused += err != 0;
		if (err)
			free(echo);
		else
			err = echo_finish(pair->client, echo, 0);
		assert_int_equal(err, -ETIMEDOUT);
	}
	assert_int_equal(echo_on(pair->client, 0, RPC_LANE_READS, 16, RECORD_BYTES), 0);

	pair->server->stalled = false;
	assert_works(pair->client, 0);
	assert_int_equal(echo_finish(pair->client, frozen, TIMEOUT), 0);
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

static void client_that_takes_no_replies_holds_up_no_other(void **state)
{
	const struct pair *pair = *state;
	struct test_data pattern = { 1, RPC_BULK_MAX };
	struct rpc_call calls[30];
	void *bulk = malloc(RPC_BULK_MAX);
	for (size_t i = 0; i < COUNT_OF(calls); i++) {
		calls[i] = (struct rpc_call){
			.type = PATTERN,
			.request = { .head = &pattern, .head_bytes = sizeof(pattern) },
			.reply = { .bulk = bulk, .bulk_bytes = RPC_BULK_MAX },
		};
		assert_int_equal(start(pair->client, &calls[i], TIMEOUT), 0);
	}
	struct test_node *other = node_at("other", host(0));
	node_join(other, pair->server);
	assert_works(other, 0);
	node_free(other);

	for (size_t i = 0; i < COUNT_OF(calls); i++)
		assert_int_equal(finish(pair->client, &calls[i], TIMEOUT), 0);
	assert_true(pattern_matches(bulk, pattern));
	free(bulk);
}

static void client_that_takes_no_replies_keeps_none_of_the_services_memory(void **state)
{
	enum { CALLS = 60, FIRST = 1000, REST = 200 * 1000 };
	const struct pair *pair = *state;
	struct test_data pattern = { 1, FIRST + REST };
	struct rpc_call calls[CALLS];
	struct iovec parts[CALLS][2];
	char(*bulks)[FIRST + REST] = malloc(CALLS * sizeof(*bulks)), *whole = malloc(FIRST + REST);
	int before = pair->server->served;
	for (size_t i = 0; i < CALLS; i++) {
		calls[i] = (struct rpc_call){ .type = PATTERN_IN_PARTS,
					      .lane = RPC_LANE_BACKGROUND,
					      .request = { .head = &pattern,
							   .head_bytes = sizeof(pattern) } };
		rpc_add_part(&calls[i].reply, parts[i], bulks[i] + REST, FIRST);
		rpc_add_part(&calls[i].reply, parts[i], bulks[i], REST);
		assert_int_equal(start(pair->client, &calls[i], TIMEOUT), 0);
	}
	eventually(pair->server->served > before);
	for (int seen = before; seen != pair->server->served; usleep(50 * 1000))
		seen = pair->server->served; /* until the stream is full */
	eventually(!pair->server->borrowed);

	for (size_t i = 0; i < CALLS; i++) {
		assert_int_equal(finish(pair->client, &calls[i], TIMEOUT), 0);
		rpc_gather(&calls[i].reply, whole);
		assert_true(pattern_matches(whole, pattern));
	}
	free(bulks);
	free(whole);
}

/* ---- One-sided READ ---- */

enum { RECORDS = 128 };

static void stock(struct test_node *server)
{
	pthread_mutex_lock(&server->lock);
	server->memory_bytes = (size_t)RECORDS * RECORD_BYTES;
	server->memory = malloc(server->memory_bytes);
	for (size_t i = 0; i < RECORDS; i++)
		pattern_fill((char *)server->memory + i * RECORD_BYTES,
			     (struct test_data){ i, RECORD_BYTES });
	pthread_mutex_unlock(&server->lock);
}

/* On the other lane than the READs, as a put's acknowledgement is. */
static int ask_for_window(const struct test_node *client, struct rpc_remote *window)
{
	struct rpc_call call = { .lane = RPC_LANE_BACKGROUND,
				 .type = WINDOW,
				 .reply = { .head = window, .head_bytes = sizeof(*window) } };
	return perform(client, &call);
}

static int read_records(const struct test_node *client, struct rpc_remote window, size_t first,
			size_t stride, unsigned count, uint64_t time)
{
	struct rpc_remote ranges[RPC_READS_MAX];
	for (unsigned i = 0; i < count; i++)
		ranges[i] = (struct rpc_remote){ window.address + (first + i * stride) % RECORDS *
									  RECORD_BYTES,
						 window.key, RECORD_BYTES };
	size_t bytes = (size_t)count * RECORD_BYTES;
	char *bulk = malloc(bytes);
	struct rpc_call call = { .reads = ranges,
				 .read_count = count,
				 .reply = { .bulk = bulk, .bulk_bytes = bytes } };
	int err = start(client, &call, time);
	if (!err)
		err = finish(client, &call, time);
	for (size_t i = 0; !err && i < count; i++)
		if (!pattern_matches(
			    bulk + i * RECORD_BYTES,
			    (struct test_data){ (first + i * stride) % RECORDS, RECORD_BYTES }))
			err = -EILSEQ;
	free(bulk);
	return err;
}

static void tcp_has_no_one_sided_reads(void **state)
{
	const struct pair *pair = *state;
	struct rpc_remote window = { 0 };
	assert_int_equal(ask_for_window(pair->client, &window), -EOPNOTSUPP);
	assert_int_equal(read_records(pair->client, window, 0, 1, 1, TIMEOUT), -EOPNOTSUPP);
}

static void *read_at_random(void *argument)
{
	struct crowd *crowd = argument;
	for (uint64_t seed = ++crowd->seeds; !crowd->stop;) {
		uint64_t dice = random_next(&seed);
		bool hasty = dice % 4 == 0;
		unsigned count = 1 + (unsigned)(dice >> 8) % ((dice >> 2) % 4 ? 3 : RPC_READS_MAX);
		crowd_count(crowd,
			    read_records(crowd->node, crowd->window, dice >> 48,
					 1 + (dice >> 4) % 2, count, hasty ? 0 : TIMEOUT),
			    hasty);
	}
	return NULL;
}

static void reads_need_no_work_from_the_server(void **state)
{
	const struct pair *pair = *state;
	struct crowd crowd = { .node = pair->client };
	struct rpc_remote again;
	stock(pair->server);
	assert_int_equal(ask_for_window(pair->client, &crowd.window), 0);
	assert_int_equal(ask_for_window(pair->client, &again), 0);
	assert_memory_equal(&again, &crowd.window, sizeof(again));

	crowd_start(&crowd, read_at_random);
	eventually(crowd.answered >= 80);
	crowd_join(&crowd);
	assert_int_equal(pair->server->served, 2);
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

static void window_revoked_under_reads_shows_nothing_more(void **state)
{
	const struct pair *pair = *state;
	struct crowd crowd = { .node = pair->client };
	stock(pair->server);
	assert_int_equal(ask_for_window(pair->client, &crowd.window), 0);
	crowd_start(&crowd, read_at_random);
	eventually(crowd.answered >= 20);
	node_revoke(pair->server);
	memset(pair->server->memory, 0, pair->server->memory_bytes);
	eventually(link_of(pair->client, 0).session > 1);
	crowd_join(&crowd);
}

static void window_is_for_one_session_of_one_client(void **state)
{
	const struct pair *pair = *state;
	struct rpc_remote window;
	stock(pair->server);
	assert_int_equal(ask_for_window(pair->client, &window), 0);

	struct test_node *other = node_at("other", host(0));
	node_join(other, pair->server);
	assert_works(other, 0);
	assert_int_equal(read_records(other, window, 0, 1, 1, TIMEOUT), -ECONNRESET);
	node_free(other);
	assert_int_equal(read_records(pair->client, window, 0, 1, 1, TIMEOUT), 0);

	struct rpc_remote beyond = { window.address + window.bytes, window.key, 0 };
	assert_int_equal(read_records(pair->client, beyond, 0, 1, 1, TIMEOUT), -ECONNRESET);
	eventually(link_of(pair->client, 0).session == 2);
	assert_int_equal(read_records(pair->client, window, 0, 1, 1, TIMEOUT), -ECONNRESET);
	eventually(link_of(pair->client, 0).session == 3);
	assert_int_equal(ask_for_window(pair->client, &window), 0);
	assert_int_equal(read_records(pair->client, window, 5, 1, 2, TIMEOUT), 0);
}

static void *call_with_new_credentials(void *argument)
{
	struct crowd *crowd = argument;
	prctl(PR_SET_KEEPCAPS, 0); /* which gives the thread a copy of its own, with no privilege */
	crowd->wrong += echo_on(crowd->node, 0, RPC_LANE_READS, 16, 40000) != 0;
	crowd->wrong += read_records(crowd->node, crowd->window, 0, 2, 2, TIMEOUT) != 0;
	return NULL;
}

static void threads_that_changed_credentials_can_call(void **state)
{
	const struct pair *pair = *state;
	struct crowd crowd = { .node = pair->client };
	stock(pair->server);
	assert_int_equal(ask_for_window(pair->client, &crowd.window), 0);
	crowd_start(&crowd, call_with_new_credentials);
	crowd_join(&crowd);
}

static void idle_link_outlasts_its_keepalives(void **state)
{
	const struct pair *pair = *state;
	usleep((KEEPALIVE_INTERVAL + SECOND / 4) / MICROSECOND);
	assert_works(pair->client, 0);
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

int main(void)
{
	const struct CMUnitTest common[] = {
		connected(messages_of_every_size_arrive_intact),
		connected(errors_reach_the_caller_and_spare_the_link),
		connected(calls_can_all_start_before_any_finishes),
		connected(threads_share_a_link_and_each_gets_its_own_reply),
		connected(callers_outlive_restarts_of_the_server_and_their_own_stop),
		connected(late_reply_is_discarded_and_the_link_lives),
		connected(reply_that_has_arrived_is_taken_after_the_deadline),
		connected(full_stream_keeps_deadlines_and_stays_intact),
		connected(client_that_takes_no_replies_holds_up_no_other),
		connected(client_that_takes_no_replies_keeps_none_of_the_services_memory),
	};
	const struct CMUnitTest tcp[] = { connected(tcp_has_no_one_sided_reads) };
	const struct CMUnitTest rdma[] = {
		connected(reads_need_no_work_from_the_server),
		connected(window_revoked_under_reads_shows_nothing_more),
		connected(window_is_for_one_session_of_one_client),
		connected(threads_that_changed_credentials_can_call),
		connected(idle_link_outlasts_its_keepalives),
	};
	int failed = cmocka_run_group_tests(common, NULL, NULL);
	return failed + (on_rdma() ? cmocka_run_group_tests(rdma, NULL, NULL)
				   : cmocka_run_group_tests(tcp, NULL, NULL));
}
