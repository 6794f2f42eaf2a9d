/* Stats in Prometheus's text format. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <stdlib.h>
#include <string.h>

#include "common/control/exposition.h"

static char *exposed(const char *json)
{
	char *page;
	size_t bytes;
	json_t *daemons = json_loads(json, 0, NULL);
	assert_non_null(daemons);
	FILE *out = open_memstream(&page, &bytes);
	exposition_write(out, daemons);
	fclose(out);
	json_decref(daemons);
	return page;
}

static void expect(const char *page, const char *part)
{
	if (!strstr(page, part))
		fail_msg("expected %s in:\n%s", part, page);
}

#define OF_A "{node=\"a\",mount=\"\""

static void figures_are_in_base_units_and_buckets_add_up(void **state)
{
	(void)state;
	char *page = exposed(
		"[{\"node\":\"a\",\"gets\":{\"avoided_ns\":1500000000},\"borrower\":{\"pooled_pages\":3},"
		"\"peers\":[{\"name\":\"b\",\"state\":\"slow\",\"latency_us\":12.5},"
		"{\"name\":\"c\",\"state\":\"idle\",\"latency_us\":0}],"
		"\"latency\":{\"peers\":{\"sum_ns\":250000,\"buckets_ns\":{\"25000\":1,\"32000\":2,\"inf\":4}}}}]");
	expect(page, "\nlendfs_gets_avoided_seconds_total" OF_A "} 1.5\n");
	expect(page, "\nlendfs_pooled_bytes" OF_A "} 12288\n");
	expect(page, "\nlendfs_peer_latency_seconds" OF_A ",peer=\"b\"} 1.25e-05\n");
	expect(page, "\nlendfs_peer_up" OF_A ",peer=\"b\"} 0\n");
	expect(page, "\nlendfs_peers" OF_A ",state=\"idle\"} 1\n");
	expect(page, "le=\"1e-05\"} 0\n");
	expect(page, "le=\"2.5e-05\"} 1\n");
	expect(page, "le=\"5e-05\"} 3\n");
	expect(page, "le=\"10\"} 3\n");
	expect(page, "le=\"+Inf\"} 7\n");
	expect(page, "_seconds_sum" OF_A "} 0.00025\n");
	assert_null(strstr(page, "peer=\"c\""));
	assert_null(strstr(page, "lendfs_puts_sent_pages_total{"));
	free(page);
}

static void a_name_cannot_end_its_label_or_its_line(void **state)
{
	(void)state;
	char *page = exposed(
		"[{\"node\":\"a\",\"classes\":[{\"name\":\"x\\\"} 1\\n\\\\\",\"min_met\":false}],"
		"\"peers\":[{\"name\":\"\\\"\\n\",\"hits\":2}]}]");
	expect(page, "\nlendfs_class_min_met" OF_A ",class=\"x\\\"} 1\\n\\\\\"} 0\n");
	expect(page, ",peer=\"\\\"\\n\"} 2\n");
	free(page);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(figures_are_in_base_units_and_buckets_add_up),
		cmocka_unit_test(a_name_cannot_end_its_label_or_its_line),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
