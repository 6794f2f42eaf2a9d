/* lendfsctl drain and resume. They concern a node, whichever of its daemons is named. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/text.h"
#include "base/util.h"
#include "tools/cli/daemons.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"

#define LOOK_AGAIN_AFTER (50 * MILLISECOND)
#define PROGRESS_ON_TERMINAL (250 * MILLISECOND)
#define PROGRESS_ELSEWHERE (5 * SECOND)

static double bytes_at(const json_t *object, const char *key)
{
	return json_number_value(json_object_get(object, key)) * PAGE_BYTES;
}

static bool is_in_state(const json_t *state, const char *name)
{
	return !strcmp(text_at(state, "state"), name);
}

/* Nodes behind one DNS name take their machine's name, but a node has only one port. */
static bool of_one_node(const json_t *a, const json_t *b)
{
	const char *ports[] = { text_at(a, "listen"), text_at(b, "listen") };
	return !strcmp(text_at(a, "node"), text_at(b, "node")) &&
	       (!*ports[0] || !*ports[1] || !strcmp(ports[0], ports[1]));
}

/* The daemon that was meant comes first. */
static int find_node(const struct invocation *invocation, json_t **out, struct error *why)
{
	int err = daemons_meant(invocation, out, why);
	if (err)
		return err;
	const json_t *first = json_array_get(*out, 0);
	bool named = invocation->socket || invocation->mount;
	json_t *others = named ? daemons_list() : json_incref(*out), *other;
	size_t i;
	json_array_foreach (others, i, other) {
		bool same_node = of_one_node(other, first);
		if (!named && !same_node)
			err = error_set(
				why, -ENOTUNIQ,
				"the daemons here are not all one node's, or one does not answer.\n"
				"Pick one with -s or --mount.");
		if (named && same_node &&
		    !json_equal(json_object_get(other, "pid"), json_object_get(first, "pid")))
			json_array_append(*out, other);
	}
	json_decref(others);
	if (err)
		json_decref(*out);
	return err;
}

/* Gives the sum of their states: mounts that have no port each lend to themselves. */
static int tell_all(const json_t *daemons, const char *command, json_t **sum, struct error *why)
{
	static const char *const counts[] = { "moved_pages", "left_pages" };
	bool reached = false;
	*sum = NULL;
	for (size_t i = 0; i < json_array_size(daemons); i++) {
		json_t *state;
		int err = client_ask(text_at(json_array_get(daemons, i), "socket"), command, &state,
				     why);
		if (err) {
			json_decref(*sum);
			*sum = NULL;
			return err;
		}
		reached |= !json_is_true(json_object_get(state, "lender_elsewhere"));
		json_object_del(state, "lender_elsewhere");
		for (size_t key = 0; *sum && key < COUNT_OF(counts); key++)
			json_object_set_new(
				*sum, counts[key],
				json_integer(
					json_integer_value(json_object_get(*sum, counts[key])) +
					json_integer_value(json_object_get(state, counts[key]))));
		if (*sum)
			json_array_extend(json_object_get(*sum, "borrowers"),
					  json_object_get(state, "borrowers"));
		if (*sum && bytes_at(state, "left_pages") > 0 && !is_in_state(*sum, "draining"))
			json_object_set(*sum, "state", json_object_get(state, "state"));
		*sum = *sum ?: json_incref(state);
		json_decref(state);
	}
	if (reached)
		return 0;
	json_decref(*sum);
	*sum = NULL;
	return error_set(why, -ESRCH,
			 "another daemon does this node's lending, and its socket was not found.\n"
			 "Name that with -s, or run this as its user.");
}

static void show_progress(const json_t *state, double moved_before, uint64_t elapsed)
{
	char text[160];
	double moved = bytes_at(state, "moved_pages"), left = bytes_at(state, "left_pages");
	int used = snprintf(text, sizeof(text), "draining: %s of %s moved",
			    format_bytes(moved).text, format_bytes(moved + left).text);
	if (moved > moved_before)
		snprintf(text + used, sizeof(text) - (size_t)used, ", about %s left",
			 format_duration(left / (moved - moved_before) * (double)elapsed / SECOND +
					 1)
				 .text);
	remark_progress(text);
}

static int await_drain(const json_t *daemons, uint64_t deadline, json_t **state, struct error *why)
{
	uint64_t every = isatty(STDERR_FILENO) ? PROGRESS_ON_TERMINAL : PROGRESS_ELSEWHERE;
	uint64_t began = clock_now(), shown_at = began;
	int err = tell_all(daemons, "drain", state, why);
	double moved_before = bytes_at(*state, "moved_pages");
	for (uint64_t now;
	     !err && is_in_state(*state, "draining") && (now = clock_now()) < deadline;) {
		if (now >= shown_at + every) {
			show_progress(*state, moved_before, now - began);
			shown_at = now;
		}
		pause_for(LOOK_AGAIN_AFTER);
		json_decref(*state);
		err = tell_all(daemons, "drain-state", state, why);
	}
	remark_progress(NULL);
	return err;
}

static void print_drain(const json_t *state)
{
	char name[256];
	double left = bytes_at(state, "left_pages");
	printf("%s: %s moved", text_escape(name, sizeof(name), text_at(state, "node")),
	       format_bytes(bytes_at(state, "moved_pages")).text);
	if (is_in_state(state, "drained")) {
		puts("; drained. It takes no pages until lendfsctl resume, or a restart.");
		return;
	}
	printf(", %s still here\n", format_bytes(left).text);
	size_t i;
	const json_t *borrower;
	json_array_foreach (json_object_get(state, "borrowers"), i, borrower) {
		printf("  %10s  of %s\n", format_bytes(bytes_at(borrower, "pages")).text,
		       text_escape(name, sizeof(name), text_at(borrower, "name")));
		left -= bytes_at(borrower, "pages");
	}
	if (left > 0)
		printf("  %10s  of shared volumes or other nodes\n", format_bytes(left).text);
}

static int judge(const json_t *state, struct error *why)
{
	struct figure left = format_bytes(bytes_at(state, "left_pages"));
	if (is_in_state(state, "drained"))
		return 0;
	if (is_in_state(state, "lending"))
		return error_set(why, -ECANCELED, "the node was resumed meanwhile.");
	if (is_in_state(state, "draining"))
		return error_set(
			why, -ETIMEDOUT,
			"timed out with %s to go; the drain goes on.\n"
			"Run lendfsctl drain again to wait, or lendfsctl resume to end it.",
			left.text);
	return error_set(
		why, -ENOSPC,
		"%s did not fit: no other lender that is up and fast enough has room.\n"
		"Add room and drain again, or stop this node: that costs only cache misses.",
		left.text);
}

static int run_drain(const struct invocation *invocation, struct error *why)
{
	uint64_t deadline;
	json_t *daemons, *state;
	int err = invocation_deadline(invocation, &deadline, why)
			  ?: find_node(invocation, &daemons, why);
	if (err)
		return err;
	err = await_drain(daemons, deadline, &state, why);
	json_decref(daemons);
	if (err)
		return err;
	if (invocation->json)
		json_print(json_incref(state));
	else
		print_drain(state);
	fflush(stdout);
	err = judge(state, why);
	json_decref(state);
	return err;
}

static int run_resume(const struct invocation *invocation, struct error *why)
{
	char name[256];
	json_t *daemons, *state;
	int err = find_node(invocation, &daemons, why);
	if (err)
		return err;
	err = tell_all(daemons, "resume", &state, why);
	json_decref(daemons);
	if (err)
		return err;
	if (invocation->json)
		json_print(json_incref(state));
	else
		printf("%s takes pages again.\n",
		       text_escape(name, sizeof(name), text_at(state, "node")));
	json_decref(state);
	return 0;
}

const struct command command_drain = {
	.name = "drain",
	.summary = "move this node's lent pages to other nodes, and take no more",
	.options = { { "timeout", "SECONDS", "stop waiting after this long; the drain goes on" } },
	.run = run_drain,
};

const struct command command_resume = {
	.name = "resume",
	.summary = "take pages again after a drain",
	.run = run_resume,
};
