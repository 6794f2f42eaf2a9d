/* lendfsctl reload: has daemons read the config and the secret again, and says what changed. */
#include <stdio.h>

#include "tools/cli/daemons.h"
#include "tools/cli/progress.h"

#define RELOAD_TIMEOUT (60 * SECOND)
enum { NAMES_SHOWN = 8 };

static json_t *reload_one(const json_t *daemon)
{
	struct error why;
	json_t *outcome;
	int err = client_await(field_text(daemon, "socket"), json_pack("{ss}", "command", "reload"),
			       RELOAD_TIMEOUT, &outcome, &why);
	if (err == -ETIME)
		error_write(&why, "the daemon is still waiting for its config file or for DNS.\n"
				  "It will log the outcome.");
	if (err) {
		char *fix = why.text;
		const char *cause = strsep(&fix, "\n");
		outcome = json_pack("{sb so so}", "reloaded", false, "cause", json_text(cause),
				    "fix", json_text(fix ?: ""));
	}
	static const char *const keys[] = { "node", "pid", "mount" };
	for (size_t i = 0; i < COUNT_OF(keys); i++)
		json_object_set(outcome, keys[i], json_object_get(daemon, keys[i]) ?: json_null());
	return outcome;
}

static void print_names(const json_t *outcome, const char *key, const char *label)
{
	const json_t *names = json_object_get(outcome, key);
	size_t count = json_array_size(names);
	if (!count)
		return;
	printf("  %s:", label);
	for (size_t i = 0; i < count && i < NAMES_SHOWN; i++)
		printf("%s %s", i ? "," : "",
		       printable(json_string_value(json_array_get(names, i)) ?: "").text);
	if (count > NAMES_SHOWN)
		printf(" and %zu more", count - NAMES_SHOWN);
	putchar('\n');
}

static void print_outcome(const json_t *outcome)
{
	const char *key = *field_text(outcome, "mount") ? "mount" : "node";
	json_int_t peers = field_integer(outcome, "peers");
	printf("%s: reloaded, with %lld peer%s\n", field_printable(outcome, key).text, peers,
	       peers == 1 ? "" : "s");
	print_names(outcome, "added", "added");
	print_names(outcome, "removed", "removed");
	print_names(outcome, "changed", "changed");
	print_names(outcome, "needs_restart", "unchanged until a restart");
	if (field_integer(outcome, "secrets") > 1)
		puts("  a second secret is accepted");
}

/* A fault in the file is for every daemon the same, and is told once. */
static void print_refusal(const json_t *outcome, const json_t *last)
{
	if (last && field_is(last, "cause", field_text(outcome, "cause")))
		return;
	fprintf(stderr, "%s\n", field_printable(outcome, "cause").text);
	if (*field_text(outcome, "fix"))
		fprintf(stderr, "%s\n", field_printable(outcome, "fix").text);
}

static int run(const struct invocation *invocation, struct error *why)
{
	json_t *daemons;
	int err = daemons_meant(invocation, &daemons, why);
	if (err)
		return err;
	json_t *outcomes = json_array(), *refused = NULL;
	size_t count = json_array_size(daemons), failures = 0;
	for (size_t i = 0; i < count; i++) {
		json_t *outcome = reload_one(json_array_get(daemons, i));
		if (!field_flag(outcome, "reloaded")) {
			print_refusal(outcome, refused);
			refused = outcome;
			failures++;
		} else if (!invocation->json) {
			print_outcome(outcome);
		}
		json_array_append_new(outcomes, outcome);
	}
	if (invocation->json)
		json_print(json_pack("{sb sO}", "reloaded", !failures, "daemons", outcomes));
	json_decref(outcomes);
	json_decref(daemons);
	if (failures && failures < count)
		return error_set(why, -EINVAL, "%zu of %zu daemons did not reload.", failures,
				 count);
	return failures ? error_set(why, -EINVAL, "nothing was changed.") : 0;
}

const struct cli_command command_reload = {
	.name = "reload",
	.summary = "apply the config and the secret again, in each daemon or in one",
	.run = run,
};
