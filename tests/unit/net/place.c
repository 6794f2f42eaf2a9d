/* Direct placement. Over TCP the same calls must work, with nothing placed. */
#include <sys/mman.h>

#include "net/io_memory.h"
#include "tests/unit/net/rig.h"

enum { PAGE = 4096, PAGES = 64, BYTES = PAGES * PAGE, TABLE_BYTES = PAGES * 24, DEPTH = 6 };

/* A reply as a get's is: a table, then pages that go elsewhere. */
struct placed_call {
	struct rpc_call call;
	struct test_data pattern;
	struct iovec parts[2];
	uint8_t table[TABLE_BYTES];
};

static uint8_t *map(size_t bytes)
{
	void *memory =
		mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	assert_ptr_not_equal(memory, MAP_FAILED);
	return memory;
}

static uint8_t *room;

static void begin(const struct pair *pair, struct placed_call *get, uint16_t type, void *into,
		  size_t bytes)
{
	*get = (struct placed_call){
		.pattern = { clock_now(), bytes },
		.call = { .type = type,
			  .request = { .head = &get->pattern,
				       .head_bytes = sizeof(get->pattern) } },
	};
	rpc_add_part(&get->call.reply, get->parts, get->table, TABLE_BYTES);
	rpc_add_part(&get->call.reply, get->parts, into, BYTES);
	assert_int_equal(start(pair->client, &get->call, TIMEOUT), 0);
}

static uint64_t placed(const struct pair *pair)
{
	return counter_read(&pair->client->counters, COUNTER_gets_placed);
}

/* Returns how many of its pages were placed. */
static uint64_t end(const struct pair *pair, struct placed_call *get)
{
	static uint8_t whole[RPC_BULK_MAX];
	uint64_t before = placed(pair);
	assert_int_equal(finish(pair->client, &get->call, TIMEOUT), 0);
	assert_int_equal(get->call.reply.bulk_bytes, get->pattern.bytes);
	rpc_gather(&get->call.reply, whole);
	assert_true(pattern_matches(whole, get->pattern));
	return placed(pair) - before;
}

static uint64_t fetch(const struct pair *pair, void *into, size_t bytes)
{
	struct placed_call get;
	begin(pair, &get, PATTERN, into, bytes);
	return end(pair, &get);
}

static uint64_t if_rdma(uint64_t pages)
{
	return on_rdma() ? pages : 0;
}

static void await_placement(const struct pair *pair)
{
	eventually(fetch(pair, room, TABLE_BYTES + PAGE) == if_rdma(1));
}

static int set_up(void **state)
{
	room = map((size_t)DEPTH * BYTES);
	io_memory_add(room, (size_t)DEPTH * BYTES);
	pair_connect(state);
	await_placement(*state);
	return 0;
}

static int tear_down(void **state)
{
	io_memory_remove(room);
	munmap(room, (size_t)DEPTH * BYTES);
	return pair_free(state);
}

static void pipelined_replies_land_in_place(void **state)
{
	const struct pair *pair = *state;
	struct placed_call gets[DEPTH];
	for (size_t i = 0; i < DEPTH; i++)
		begin(pair, &gets[i], PATTERN, room + i * BYTES, TABLE_BYTES + BYTES);
	for (size_t i = DEPTH; i--;)
		assert_int_equal(end(pair, &gets[i]), if_rdma(PAGES));
}

/* More of them than there are keys for one window, or credits. */
static void short_replies_and_errors_leave_the_lane_working(void **state)
{
	const struct pair *pair = *state;
	static const size_t sizes[] = { 0, 100, TABLE_BYTES, TABLE_BYTES + 100 };
	for (size_t i = 0; i < 260; i++)
		assert_int_equal(fetch(pair, room, sizes[i % COUNT_OF(sizes)]), 0);
	struct placed_call get;
	begin(pair, &get, UNKNOWN, room, 0);
	assert_int_equal(finish(pair->client, &get.call, TIMEOUT), -EOPNOTSUPP);
	assert_int_equal(fetch(pair, room, TABLE_BYTES + 3 * PAGE), if_rdma(3));
}

static void removed_memory_is_copied_to_and_can_be_added_again(void **state)
{
	const struct pair *pair = *state;
	io_memory_remove(room);
	madvise(room, BYTES, MADV_DONTNEED);
	assert_int_equal(fetch(pair, room, TABLE_BYTES + BYTES), 0);
	io_memory_add(room, BYTES);
	assert_int_equal(fetch(pair, room + PAGE, TABLE_BYTES + PAGE), 0); /* it reaches beyond */
	assert_int_equal(fetch(pair, room, TABLE_BYTES + BYTES), if_rdma(PAGES));
}

static bool is_zeros(const uint8_t *bytes, size_t size)
{
	return !bytes[0] && !memcmp(bytes, bytes + 1, size - 1);
}

static void late_reply_does_not_touch_memory_that_was_taken_back(void **state)
{
	const struct pair *pair = *state;
	struct placed_call get;
	pair->server->stalled = true;
	begin(pair, &get, STALLED_PATTERN, room + BYTES, TABLE_BYTES + BYTES);
	eventually(pair->server->stalls);
	assert_int_equal(finish(pair->client, &get.call, 10 * MILLISECOND), -ETIMEDOUT);
	pair->server->stalled = false;
	/* The server lets go of the lane only after it has tried to answer. */
	eventually(pair->server->connections == RPC_LANES);
	await_placement(pair);
	assert_true(is_zeros(room + BYTES, BYTES));
	assert_int_equal(link_of(pair->client, 0).session, 1);
}

struct hasty_callers {
	const struct pair *pair;
	atomic_uint next, timeouts, wrong;
	atomic_bool stop;
};

/* Now and then it gives up on a call, and sees that its memory stays as it then leaves it. */
static void *call_hastily(void *argument)
{
	struct hasty_callers *callers = argument;
	const struct test_node *client = callers->pair->client;
	uint64_t seed = callers->next++;
	uint8_t *own = room + seed * BYTES;
	while (!callers->stop) {
		uint64_t dice = random_next(&seed);
		struct test_data pattern = { dice, BYTES };
		struct rpc_call call = { .type = PATTERN,
					 .request = { .head = &pattern,
						      .head_bytes = sizeof(pattern) },
					 .reply = { .bulk = own, .bulk_bytes = BYTES } };
		uint64_t time = dice % 4 ? TIMEOUT : MICROSECOND << (dice >> 8) % 15;
		int err = start(client, &call, time) ?: finish(client, &call, time);
		if (!err) {
			callers->wrong += !pattern_matches(own, pattern);
			continue;
		}
		memset(own, 0, BYTES);
		usleep(20000);
		callers->wrong += !is_zeros(own, BYTES);
		callers->timeouts += err == -ETIMEDOUT;
	}
	return NULL;
}

static void calls_may_time_out_while_their_replies_are_being_written(void **state)
{
	struct hasty_callers callers = { .pair = *state };
	pthread_t threads[3];
	for (size_t i = 0; i < COUNT_OF(threads); i++)
		assert_int_equal(thread_start(&threads[i], "caller", call_hastily, &callers), 0);
	eventually(callers.timeouts >= 12 && placed(callers.pair) > 8 * PAGES);
	callers.stop = true;
	for (size_t i = 0; i < COUNT_OF(threads); i++)
		pthread_join(threads[i], NULL);
	assert_int_equal(callers.wrong, 0);
	assert_int_equal(link_of(callers.pair->client, 0).session, 1);
}

static void assert_stock_arrives(const struct pair *pair, struct test_data pattern, bool unheld)
{
	struct rpc_call call = { .type = STOCK, .reply = { .bulk = room, .bulk_bytes = BYTES } };
	uint64_t before = placed(pair);
	memset(room, 0, BYTES);
	assert_int_equal(perform(pair->client, &call), 0);
	assert_true(pattern_matches(room, pattern));
	assert_int_equal(placed(pair) - before, PAGES);
	assert_int_equal(call.unheld, unheld);
}

static void server_sends_from_registered_memory_and_copies_what_it_cannot_register(void **state)
{
	const struct pair *pair = *state;
	const struct test_data first = { 1, BYTES }, second = { 2, BYTES };
	uint8_t *stock = map(BYTES);
	pair->server->memory = stock;
	pair->server->memory_bytes = BYTES;
	pattern_fill(stock, first);
	io_memory_add(stock, BYTES);
	assert_stock_arrives(pair, first, true);
	/* Only the device still has those pages, so they cannot have been copied. */
	madvise(stock, BYTES, MADV_DONTNEED);
	pattern_fill(stock, second);
	assert_stock_arrives(pair, first, true);

	io_memory_remove(stock);
	mprotect(stock, BYTES, PROT_READ);
	io_memory_add(stock, BYTES);
	assert_stock_arrives(pair, second, false);
	io_memory_remove(stock);
	pair->server->memory = NULL;
	munmap(stock, BYTES);
}

static void write_and_answer(struct stream *server, const struct rpc_remote *target, uint8_t byte)
{
	const struct iovec one = { &byte, 1 };
	assert_true(rdma_transport.place(server, target, &one, 1));
	rdma_transport.send(server, &one, 1);
}

static void grant_is_good_for_one_reply(void **state)
{
	(void)state;
	const struct transport *rdma = &rdma_transport;
	struct test_node *node = node_at("bare", host(1));
	const union address to = address_at(node->host, node->port), from = address_at(host(0), 0);
	struct listener *listener;
	struct stream *client, *server;
	assert_int_equal(rdma->listen(&to, &listener), 0);
	assert_int_equal(rdma->connect(&(struct connect_request){ &to, &from, RPC_LANE_BULK, NULL },
				       &client),
			 0);
	eventually(rdma->check(client) && !rdma->accept(listener, &server));
	eventually(!rdma->check(client) && !rdma->check(server));

	struct rpc_remote target;
	uint8_t byte;
	assert_true(rdma->grant(client, room, PAGE, &target));
	assert_int_equal(rdma->send(client, &(struct iovec){ room, 1 }, 1), 1);
	eventually(rdma->receive(server, &(struct iovec){ &byte, 1 }, 1) == 1);
	write_and_answer(server, &target, 1);
	eventually(rdma->receive(client, &(struct iovec){ &byte, 1 }, 1) == 1);
	assert_true(rdma->withdraw(client, target.key));
	write_and_answer(server, &target, 2);
	eventually(rdma->check(server));
	assert_int_equal(room[0], 1);

	rdma->close(client);
	rdma->close(server);
	rdma->unlisten(listener);
	node_free(node);
}

#define placing(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest common[] = {
		placing(pipelined_replies_land_in_place),
		placing(short_replies_and_errors_leave_the_lane_working),
		placing(removed_memory_is_copied_to_and_can_be_added_again),
	};
	const struct CMUnitTest rdma[] = {
		placing(late_reply_does_not_touch_memory_that_was_taken_back),
		placing(server_sends_from_registered_memory_and_copies_what_it_cannot_register),
		placing(calls_may_time_out_while_their_replies_are_being_written),
		placing(grant_is_good_for_one_reply),
	};
	int failed = cmocka_run_group_tests(common, NULL, NULL);
	return failed + (on_rdma() ? cmocka_run_group_tests(rdma, NULL, NULL) : 0);
}
