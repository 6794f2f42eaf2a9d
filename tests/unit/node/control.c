/* The control socket's file and server, and the hit ratio that they report. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"
#include "node/control/read_history.h"
#include "node/control/server.h"
#include "node/control/socket.h"

#define HUGE_REPLY_BYTES (4 * MIB)

static json_t *run_name(void *self, const json_t *request, struct error *why)
{
	(void)self;
	(void)request;
	(void)why;
	return control_text("caf\xc3\xa9 \"\xff\033[2J\n");
}

static json_t *run_huge(void *self, const json_t *request, struct error *why)
{
	(void)self;
	(void)request;
	(void)why;
	static char text[HUGE_REPLY_BYTES];
	memset(text, 'x', sizeof(text));
	return json_stringn(text, sizeof(text));
}

static const struct control_command commands[] = {
	{ "name", run_name },
	{ "huge", run_huge },
	{ NULL, NULL },
};

static char folder[32], path[256];
static struct control_socket control;
static struct control_server server;
static struct error why;

static int set_up(void **state)
{
	(void)state;
	snprintf(folder, sizeof(folder), "/tmp/lendfs-control-XXXXXX");
	if (!mkdtemp(folder))
		return -1;
	snprintf(path, sizeof(path), "%s/socket", folder);
	control_server_init(&server, commands, NULL);
	return control_socket_open(&control, path, NULL, &why);
}

static int tear_down(void **state)
{
	(void)state;
	control_server_destroy(&server);
	control_socket_close(&control);
	return rmdir(folder);
}

static int call(const char *request, uint64_t now)
{
	int fd = control_connect(path);
	assert_true(fd >= 0);
	assert_int_equal(send(fd, request, strlen(request), 0), strlen(request));
	assert_int_equal(control_server_accept(&server, control.fd, now), 0);
	control_server_work(&server, now);
	return fd;
}

static void expect_reply(int fd, const char *part)
{
	char reply[256] = "";
	assert_true(recv(fd, reply, sizeof(reply) - 1, 0) > 0);
	if (!strstr(reply, part))
		fail_msg("expected %s in %s", part, reply);
	close(fd);
}

static bool hung_up(int fd)
{
	struct pollfd end = { .fd = fd };
	return poll(&end, 1, 0) > 0;
}

static void any_bytes_come_back_as_text(void **state)
{
	(void)state;
	expect_reply(call("{\"command\":\"name\"}\n", 0),
		     "{\"result\":\"caf\xc3\xa9 \\\"\\\\xff\\\\x1b[2J\\\\x0a\"}");
}

static void bad_requests_are_refused_in_words(void **state)
{
	(void)state;
	char endless[CONTROL_REQUEST_MAX + 1] = "";
	memset(endless, '[', CONTROL_REQUEST_MAX);
	expect_reply(call("name\n", 0), "not a JSON object");
	expect_reply(call("{\"command\":1}\n", 0), "not a JSON object");
	expect_reply(call("{\"command\":\"drain\"}\n", 0), "no such command");
	expect_reply(call(endless, 0), "too long");
}

static void a_request_may_come_in_pieces_until_its_deadline(void **state)
{
	(void)state;
	const uint64_t deadline = CONTROL_TIMEOUT_SECONDS * SECOND;
	int prompt = call("{\"command\":", 0), late = call("{", 0);
	assert_int_equal(send(prompt, "\"name\"}\n", 8, 0), 8);
	control_server_work(&server, deadline - 1);
	expect_reply(prompt, "result");
	assert_false(hung_up(late));
	control_server_work(&server, deadline);
	assert_true(hung_up(late));
	close(late);
}

static void idle_clients_give_way_oldest_first(void **state)
{
	(void)state;
	int idle[CONTROL_CLIENTS_MAX];
	for (size_t i = 0; i < COUNT_OF(idle); i++)
		idle[i] = call("", i);
	expect_reply(call("{\"command\":\"name\"}\n", SECOND), "result");
	for (size_t i = 0; i < COUNT_OF(idle); i++) {
		assert_int_equal(hung_up(idle[i]), i == 0);
		close(idle[i]);
	}
}

static void a_slow_reader_holds_up_nobody_and_gets_it_all(void **state)
{
	(void)state;
	static char buffer[64 * KIB];
	int slow = call("{\"command\":\"huge\"}\n", 0);
	expect_reply(call("{\"command\":\"name\"}\n", 0), "result");
	size_t total = 0;
	for (ssize_t got; (got = recv(slow, buffer, sizeof(buffer), 0));) {
		if (got > 0)
			total += (size_t)got;
		else
			control_server_work(&server, 0);
	}
	assert_int_equal(total, HUGE_REPLY_BYTES + strlen("{\"result\":\"\"}"));
	close(slow);
}

static void a_live_socket_is_kept_and_a_stale_one_replaced(void **state)
{
	(void)state;
	struct control_socket rival;
	struct stat status;
	assert_int_equal(control_socket_open(&rival, path, NULL, &why), -EADDRINUSE);
	close(control.fd);
	assert_int_equal(control_socket_open(&control, path, NULL, &why), 0);
	assert_int_equal(stat(path, &status), 0);
	assert_int_equal(status.st_mode & (S_IRWXG | S_IRWXO), 0);
}

static void closing_spares_a_successor_at_the_same_path(void **state)
{
	(void)state;
	struct control_socket predecessor = control;
	unlink(path);
	assert_int_equal(control_socket_open(&control, path, NULL, &why), 0);
	control_socket_close(&predecessor);
	expect_reply(call("{\"command\":\"name\"}\n", 0), "result");
}

static void a_path_may_be_longer_than_a_socket_address(void **state)
{
	(void)state;
	char deep[200];
	snprintf(deep, sizeof(deep), "%s/%0150d", folder, 0);
	assert_int_equal(mkdir(deep, S_IRWXU), 0);
	snprintf(path, sizeof(path), "%s/socket", deep);
	control_socket_close(&control);
	assert_int_equal(control_socket_open(&control, path, NULL, &why), 0);
	expect_reply(call("{\"command\":\"name\"}\n", 0), "result");
	control_socket_close(&control);
	assert_int_equal(rmdir(deep), 0);
}

static void the_recent_ratio_forgets_what_is_older_than_a_minute(void **state)
{
	(void)state;
	struct read_history history = { 0 };
	struct read_totals now = { .time = 1000 * SECOND };
	uint64_t due = 0;
	unsigned idle_samples = 0;
	for (unsigned second = 1; second <= 600; second++) {
		now.time += SECOND;
		now.misses += second <= 200 ? 10 : 0;
		now.hits += second > 200 && second <= 300 ? 10 : 0;
		if (now.time >= due) {
			due = read_history_sample(&history, now);
			idle_samples += second > 310;
		}
		double ratio = read_history_hit_ratio(&history, now);
		if (second == 230)
			assert_true(ratio > 0.47 && ratio <= 0.5);
		if (second == 265 || second == 350)
			assert_true(ratio == 1);
		if (second <= 200 || second >= 380)
			assert_true(ratio == 0);
	}
	assert_in_range(idle_samples, 1, 20);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(any_bytes_come_back_as_text, set_up, tear_down),
		cmocka_unit_test_setup_teardown(bad_requests_are_refused_in_words, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_request_may_come_in_pieces_until_its_deadline,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(idle_clients_give_way_oldest_first, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_slow_reader_holds_up_nobody_and_gets_it_all,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_live_socket_is_kept_and_a_stale_one_replaced,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(closing_spares_a_successor_at_the_same_path, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_path_may_be_longer_than_a_socket_address, set_up,
						tear_down),
		cmocka_unit_test(the_recent_ratio_forgets_what_is_older_than_a_minute),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
