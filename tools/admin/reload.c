/* lendfsctl reload. */
#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/text.h"
#include "tools/cli/daemons.h"
#include "tools/cli/progress.h"

#define PATIENCE (60 * SECOND)
enum { NAMES_SHOWN = 8 };

static int await_outcome(const char *socket, json_t **outcome, struct error *why)
{
	int err = client_await(socket, json_pack("{ss}", "command", "reload"), PATIENCE, outcome,
			       why);
	if (err == -ETIME)
		error_write(why, "the daemon is still waiting for its config file or for DNS.\n"
				 "It will log the outcome.");
	return err;
}

static json_t *reload_one(const json_t *daemon)
{
	struct error why;
	json_t *outcome;
	if (await_outcome(text_at(daemon, "socket"), &outcome, &why)) {
		char *fix = why.text;
		const char *cause = strsep(&fix, "\n");
		outcome = json_pack("{sb so so}", "reloaded", false, "cause", json_text(cause),
				    "fix", json_text(fix ?: ""));
	}
	static const char *const keys[] = { "node", "pid", "mount" };
	for (size_t i = 0; i < sizeof(keys) / sizeof(*keys); i++)
		json_object_set(outcome, keys[i], json_object_get(daemon, keys[i]) ?: json_null());
	return outcome;
}

static void print_names(const json_t *outcome, const char *key, const char *label)
{
	const json_t *names = json_object_get(outcome, key);
	size_t count = json_array_size(names);
	char name[256];
	if (!count)
		return;
	printf("  %s:", label);
	for (size_t i = 0; i < count && i < NAMES_SHOWN; i++)
		printf("%s %s", i ? "," : "",
		       text_escape(name, sizeof(name),
				   json_string_value(json_array_get(names, i)) ?: ""));
	if (count > NAMES_SHOWN)
		printf(" and %zu more", count - NAMES_SHOWN);
	putchar('\n');
}

static void print_outcome(const json_t *outcome)
{
	char name[PATH_MAX];
	text_escape(name, sizeof(name),
		    text_at(outcome, *text_at(outcome, "mount") ? "mount" : "node"));
	json_int_t peers = json_integer_value(json_object_get(outcome, "peers"));
	printf("%s: reloaded, with %lld peer%s\n", name, peers, peers == 1 ? "" : "s");
	print_names(outcome, "added", "added");
	print_names(outcome, "removed", "removed");
	print_names(outcome, "changed", "changed");
	print_names(outcome, "needs_restart", "unchanged until a restart");
	if (json_integer_value(json_object_get(outcome, "secrets")) > 1)
		puts("  a second secret is accepted");
}

/* A fault in the file is for every daemon the same, and is told once. */
static void print_refusal(const json_t *outcome, const json_t *last)
{
	char line[4096];
	if (last && !strcmp(text_at(last, "cause"), text_at(outcome, "cause")))
		return;
	fprintf(stderr, "%s\n", text_escape(line, sizeof(line), text_at(outcome, "cause")));
	if (*text_at(outcome, "fix"))
		fprintf(stderr, "%s\n", text_escape(line, sizeof(line), text_at(outcome, "fix")));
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
		if (!json_is_true(json_object_get(outcome, "reloaded"))) {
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

const struct command command_reload = {
	.name = "reload",
	.summary = "apply the config and the secret again, in each daemon or in one",
	.run = run,
};
