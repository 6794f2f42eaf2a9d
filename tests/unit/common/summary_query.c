/* Asking peers that are silent or lying, over a fake network. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"
#include "common/control/summary.h"
#include "common/control/summary_query.h"

enum { TICKET = 42 };

struct fake {
	enum link_state link;
	int status;
	const char *summary;
	bool slow, rested;
};

static struct rpc_link fake_link(void *self, unsigned peer)
{
	return (struct rpc_link){ .state = ((struct fake *)self)[peer].link };
}

static void fake_open(void *self, unsigned peer)
{
	struct fake *fake = &((struct fake *)self)[peer];
	if (fake->summary)
		fake->link = LINK_UP;
}

static int fake_start(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)deadline;
	assert_int_equal(fake_link(self, call->peer).state, LINK_UP);
	assert_int_equal(call->type, MESSAGE_SUMMARY);
	return 0;
}

static int fake_finish(void *self, struct rpc_call *call, uint64_t deadline)
{
	(void)deadline;
	const struct fake *fake = &((struct fake *)self)[call->peer];
	if (fake->status)
		return fake->status;
	uint64_t quoted, ticket = TICKET;
	memcpy(&quoted, call->request.head, sizeof(quoted));
	size_t bytes = quoted == TICKET ? strlen(fake->summary) : 0;
	memcpy(call->reply.head, &ticket, sizeof(ticket));
	memcpy((char *)call->reply.head + sizeof(ticket), fake->summary, bytes);
	call->reply.head_bytes = sizeof(ticket) + bytes;
	return 0;
}

static void fake_cause(struct net *self, unsigned peer_id, char *out, size_t size)
{
	(void)self;
	snprintf(out, size, "cause %u", peer_id);
}

static void fake_rest(struct net *self, unsigned peer_id)
{
	((struct fake *)self)[peer_id].rested = true;
}

static json_t *query_all(struct fake *fakes, unsigned count, uint64_t timeout)
{
	static const struct rpc_ops ops = {
		.link = fake_link, .open = fake_open, .start = fake_start, .finish = fake_finish
	};
	struct summary_peer peers[16];
	for (unsigned i = 0; i < count; i++)
		peers[i] = (struct summary_peer){ i, "peer", fakes[i].slow };
	struct summary_query query = { { &ops, fakes },
				       peers,
				       count,
				       timeout,
				       .net = (struct net *)fakes,
				       .cause = fake_cause,
				       .rest = fake_rest };
	json_t *rows = summary_query_run(&query);
	assert_int_equal(json_array_size(rows), count);
	return rows;
}

static const char *text_at(const json_t *rows, size_t index, const char *name)
{
	return json_string_value(json_object_get(json_array_get(rows, index), name));
}

static void each_peer_is_shown_as_it_is(void **state)
{
	(void)state;
	struct fake fakes[] = {
		{ LINK_UP, .summary = "{\"version\":\"9\"}" },
		{ LINK_IDLE, .summary = "{}" },
		{ LINK_UP, .summary = "{}", .slow = true },
		{ LINK_UP, .status = -EMSGSIZE },
		{ LINK_UP, .status = -EIO },
		{ LINK_UP, .summary = "[1" },
		{ LINK_UP, .summary = "{\"version\":\"\xff\"}" },
		{ LINK_REFUSED, .summary = NULL },
		{ LINK_DOWN, .summary = NULL },
	};
	const char *expected[] = { "up",      "up",	 "slow",    "unknown", "unknown",
				   "unknown", "unknown", "refused", "down" };
	json_t *rows = query_all(fakes, COUNT_OF(fakes), 60 * SECOND);
	for (size_t i = 0; i < COUNT_OF(fakes); i++) {
		assert_string_equal(text_at(rows, i, "state"), expected[i]);
		assert_int_equal(fakes[i].rested, i == 1);
	}
	assert_string_equal(text_at(rows, 0, "version"), "9");
	assert_string_equal(text_at(rows, 8, "cause"), "cause 8");
	json_decref(rows);
}

static void peers_that_never_give_their_figures_are_given_up(void **state)
{
	(void)state;
	struct fake fakes[] = {
		{ LINK_UP, .status = -ETIMEDOUT },
		{ LINK_UP, .summary = "" }, /* a ticket each time */
		{ LINK_IDLE, .summary = NULL },
	};
	json_t *rows = query_all(fakes, COUNT_OF(fakes), 50 * MILLISECOND);
	assert_string_equal(text_at(rows, 0, "state"), "slow");
	assert_string_equal(text_at(rows, 1, "state"), "slow");
	assert_string_equal(text_at(rows, 2, "state"), "down");
	json_decref(rows);
}

static void a_peer_speaks_only_for_itself_and_only_in_text(void **state)
{
	(void)state;
	struct fake liar = {
		LINK_UP, .summary = "{\"node\":\"other\",\"state\":\"down\",\"more\":1,"
				    "\"version\":\"\\u001b[2J\\n\",\"mounts\":[7,\"\\u009b\"],"
				    "\"reads\":{\"pages\":1e300,\"peer_hits\":-5,\"hit_ratio\":7}}"
	};
	json_t *rows = query_all(&liar, 1, 60 * SECOND);
	char text[SUMMARY_BYTES_MAX] = "";
	json_dumpb(rows, text, sizeof(text) - 1, JSON_COMPACT);
	assert_string_equal(text_at(rows, 0, "node"), "peer");
	assert_string_equal(text_at(rows, 0, "state"), "up");
	assert_string_equal(text_at(rows, 0, "version"), "\\x1b[2J\\x0a");
	assert_non_null(strstr(text, "\"mounts\":[\"\\\\xc2\\\\x9b\"]"));
	assert_non_null(strstr(text, "\"pages\":1000000000000000,\"peer_hits\":0,"));
	assert_non_null(strstr(text, "\"hit_ratio\":0.0"));
	assert_null(strstr(text, "more"));
	json_decref(rows);
}

static void a_summary_of_any_number_of_mounts_fits_a_reply(void **state)
{
	(void)state;
	char quotes[4096] = "";
	memset(quotes, '"', sizeof(quotes) - 1);
	json_t *parts = json_array();
	for (int i = 0; i < 300; i++)
		json_array_append_new(parts, json_pack("{ss s[s] s{sf}}", "version", quotes,
						       "mounts", quotes, "reads", "pages", 1e18));
	json_t *summary = summary_merge(parts);
	assert_int_equal(json_array_size(json_object_get(summary, "mounts")), SUMMARY_MOUNTS_MAX);
	assert_in_range(json_dumpb(summary, NULL, 0, JSON_COMPACT), 1, SUMMARY_BYTES_MAX);
	json_decref(summary);
	json_decref(parts);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_peer_is_shown_as_it_is),
		cmocka_unit_test(peers_that_never_give_their_figures_are_given_up),
		cmocka_unit_test(a_peer_speaks_only_for_itself_and_only_in_text),
		cmocka_unit_test(a_summary_of_any_number_of_mounts_fits_a_reply),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
