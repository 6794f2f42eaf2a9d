/* Which files a [class] section takes. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include <errno.h>

#include "common/config/config.h"

#define MOUNT "/no-such/data"

static int parse(struct config *config, const char *text, struct error *why)
{
	return config_parse(config, "file", text, strlen(text), why);
}

static bool takes(const char *glob, const char *path)
{
	char text[256];
	struct config config = { 0 };
	struct class_set set;
	struct error why;
	snprintf(text, sizeof(text), "[class c]\npath = %s", glob);
	assert_int_equal(parse(&config, text, &why), 0);
	assert_int_equal(config_class_select(&config.classes, MOUNT, &set, &why), 0);
	snprintf(text, sizeof(text), MOUNT "/%s", path);
	bool taken = set.path_count &&
		     class_glob_matches(set.paths[0].glob, *set.paths[0].glob == '/' ? text : path);
	class_set_free(&set);
	config_free(&config);
	return taken;
}

static void globs_match_as_people_write_them(void **state)
{
	(void)state;
	static const char *const wide[] = { "db",
					    "db/",
					    "./db//*",
					    "db/**",
					    "*.idx",
					    "**/*.idx",
					    "db/**/a.idx",
					    "db/?/[a-c].idx",
					    ".",
					    MOUNT,
					    "/no-such/data/db",
					    "/no-such/data/db/*",
					    "/no-such",
					    "/no-*/data/db",
					    "/*.idx" };
	for (size_t i = 0; i < COUNT_OF(wide); i++)
		if (!takes(wide[i], "db/1/a.idx"))
			fail_msg("%s does not match", wide[i]);
	assert_true(takes("**/*.idx", "a.idx"));
	assert_true(takes("db/**/a.idx", "db/a.idx"));

	static const char *const narrow[] = {
		"d", "a.idx", "*.id", "/db", "/no-such/dat", "/no-such/data2/*", "/no-such/data/1"
	};
	for (size_t i = 0; i < COUNT_OF(narrow); i++)
		if (takes(narrow[i], "db/1/a.idx"))
			fail_msg("%s matches", narrow[i]);
}

static void quotas_that_contradict_each_other_are_refused(void **state)
{
	(void)state;
	static const char *const texts[] = { "[class c]\nmin = 2G\nmax = 1G\npath = x",
					     "[class c]\npolicy = none\nmin = 1G\npath = x" };
	for (size_t i = 0; i < COUNT_OF(texts); i++) {
		struct config config = { 0 };
		struct error why;
		assert_int_equal(parse(&config, texts[i], &why), -EINVAL);
		assert_non_null(strstr(why.text, "file:3: class c has a min"));
		config_free(&config);
	}
}

static void there_can_be_31_classes_beside_the_default(void **state)
{
	(void)state;
	char text[2048] = "[class default]\n";
	for (unsigned count = 1; count <= CLASSES_MAX; count++) {
		struct config config = { 0 };
		struct error why;
		snprintf(text + strlen(text), sizeof(text) - strlen(text), "[class %u]\npath = x\n",
			 count);
		assert_int_equal(parse(&config, text, &why), count < CLASSES_MAX ? 0 : -EINVAL);
		config_free(&config);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(globs_match_as_people_write_them),
		cmocka_unit_test(quotas_that_contradict_each_other_are_refused),
		cmocka_unit_test(there_can_be_31_classes_beside_the_default),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
