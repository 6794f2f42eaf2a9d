/* The layout of top. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <locale.h>
#include <stdio.h>
#include <string.h>

#include "tools/view/line.h"
#include "tools/view/panel.h"

#define ODD "\"\\n\\u001b[2J\\u202e\\u65e5\\u672c\\u8a9e\\u65e5\\u672c\\u8a9e\\u65e5\\u672c\""

static const char earlier[] =
	"{\"reads\":{\"pages\":1000,\"peer_hits\":100},\"peers\":[{\"name\":\"b\",\"hits\":100}],"
	"\"latency\":{\"peers\":{\"buckets_ns\":{\"1000000\":1000}}}}";
static const char later[] =
	"{\"node\":" ODD ",\"mount\":" ODD ",\"time_saved_seconds\":-0.5,"
	"\"reads\":{\"pages\":2024,\"peer_hits\":868,\"hit_ratio\":0.4},"
	"\"latency\":{\"peers\":{\"buckets_ns\":{\"1000000\":1000,\"50000\":10}}},"
	"\"lender\":{\"limit_bytes\":1,\"borrowers\":[{\"name\":" ODD "}]},"
	"\"peers\":[{\"name\":\"b\",\"state\":\"up\",\"hits\":612},{\"name\":" ODD
	",\"state\":\"down\"}],"
	"\"classes\":[{\"name\":\"index\",\"peer_hits\":1,\"backing\":7,\"min_met\":false},{\"name\":" ODD
	"}],"
	"\"busiest_files\":[{\"path\":" ODD "}]}";

struct sheet {
	unsigned columns, lines;
	char text[16384];
};

static void take_line(void *self, enum tone tone, const char *text)
{
	struct sheet *sheet = self;
	assert_in_range(line_measure(text), 0, sheet->columns);
	assert_null(strpbrk(text, "\n\033"));
	assert_null(strstr(text, "\xe2\x80"));
	size_t used = strlen(sheet->text);
	snprintf(sheet->text + used, sizeof(sheet->text) - used, "%d %s\n", tone, text);
	sheet->lines++;
}

static struct sheet drawn(unsigned columns, unsigned lines)
{
	struct sheet sheet = { .columns = columns };
	json_t *stats = json_loads(later, 0, NULL), *before = json_loads(earlier, 0, NULL);
	assert_true(stats && before);
	panel_draw(&(struct panel){ stats, before, 2, columns, lines, TABLE_COUNT, 0, take_line,
				    &sheet });
	json_decref(stats);
	json_decref(before);
	assert_in_range(sheet.lines, 1, lines);
	return sheet;
}

static void rates_and_latencies_are_those_since_the_last_report(void **state)
{
	(void)state;
	static const char *const parts[] = {
		"############.... 75.0% now",
		"1.5 MiB/s from peers",
		"-0.50s",
		"45.0 us",
		"10 now",
		"1.0 MiB/s",
		"\n2 index (min unmet)",
		"12.5%",
		"VIA\n3 ",
	};
	struct sheet sheet = drawn(80, 23);
	for (size_t i = 0; i < sizeof(parts) / sizeof(*parts); i++)
		if (!strstr(sheet.text, parts[i]))
			fail_msg("expected \"%s\" in:\n%s", parts[i], sheet.text);
}

static void it_fits_any_screen_in_any_locale(void **state)
{
	(void)state;
	static const char *const locales[] = { "C.UTF-8", "C" };
	for (size_t i = 0; i < 2; i++) {
		assert_non_null(setlocale(LC_CTYPE, locales[i]));
		for (unsigned columns = 1; columns < 600; columns += 1 + columns / 32)
			for (unsigned lines = 1; lines < 40; lines += 6)
				drawn(columns, lines);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(rates_and_latencies_are_those_since_the_last_report),
		cmocka_unit_test(it_fits_any_screen_in_any_locale),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
