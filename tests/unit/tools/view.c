/* What lendfsctl shows to people. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <stdlib.h>
#include <string.h>

#include "tools/cli/format.h"
#include "tools/view/view.h"

static char *shown(const char *now, const char *earlier)
{
	char *output;
	size_t size;
	json_t *stats = json_loads(now, 0, NULL), *before = json_loads(earlier, 0, NULL);
	assert_non_null(stats);
	FILE *out = open_memstream(&output, &size);
	view_stats(out, stats, before, 2);
	fclose(out);
	json_decref(stats);
	json_decref(before);
	return output;
}

static void expect_shown(const char *output, const char *part)
{
	if (!strstr(output, part))
		fail_msg("expected \"%s\" in:\n%s", part, output);
}

static void figures_take_the_unit_that_suits_them(void **state)
{
	(void)state;
	assert_string_equal(format_count(999).text, "999");
	assert_string_equal(format_count(1234567).text, "1,234,567");
	assert_string_equal(format_bytes(1023).text, "1023 B");
	assert_string_equal(format_bytes(1024 * 1024 - 1).text, "1.0 MiB");
	assert_string_equal(format_latency(0).text, "-");
	assert_string_equal(format_latency(1500).text, "1.50 ms");
	assert_string_equal(format_duration(59).text, "59s");
	assert_string_equal(format_duration(7500).text, "2h 05m");
}

static void the_glance_gives_ratios_rates_and_trouble(void **state)
{
	(void)state;
	char *output = shown("{\"mount\":\"/d\",\"gets\":{\"rejected\":3,\"failed\":0},"
			     "\"reads\":{\"pages\":2000,\"peer_hits\":1024,\"hit_ratio\":0.512}}",
			     "{\"reads\":{\"peer_hits\":512}}");
	expect_shown(output, "51.2% overall");
	expect_shown(output, "2,000 pages: 1,024 from the pool");
	expect_shown(output, "1.0 MiB/s from the pool");
	expect_shown(output, "3 pages came back damaged");
	assert_null(strstr(output, "in time"));
	free(output);
}

static void classes_show_their_quotas_and_why_one_is_unmet(void **state)
{
	(void)state;
	char *output =
		shown("{\"classes\":[{\"name\":\"i\\n\",\"pages\":256,\"min_bytes\":2048,"
		      "\"policy\":\"lru\",\"backing\":1,\"hit_ratio\":0.25,\"min_met\":false,"
		      "\"reason\":\"too little is lent\"}]}",
		      "");
	expect_shown(output, "i\\x0a     1.0 MiB     2.0 KiB           -  lru         25.0%\n");
	expect_shown(output, "not met: too little is lent");
	free(output);
}

static void names_cannot_act_on_the_terminal(void **state)
{
	(void)state;
	char *output = shown("{\"node\":\"a\\u001b[2J\",\"mount\":\"/x\\ny\",\"reads\":7,"
			     "\"peers\":[{\"name\":\"b\\u009b\",\"cause\":\"\\r\"},null]}",
			     "");
	expect_shown(output, "a\\x1b[2J  /x\\x0ay");
	expect_shown(output, "b\\xc2\\x9b");
	assert_null(strpbrk(output, "\033\r"));
	free(output);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(figures_take_the_unit_that_suits_them),
		cmocka_unit_test(the_glance_gives_ratios_rates_and_trouble),
		cmocka_unit_test(classes_show_their_quotas_and_why_one_is_unmet),
		cmocka_unit_test(names_cannot_act_on_the_terminal),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
