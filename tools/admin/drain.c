/* lendfsctl drain and resume. They concern a node, whichever of its daemons is named. */
#include <stdio.h>
#include <unistd.h>

#include "tools/cli/daemons.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"

#define LOOK_AGAIN_AFTER (50 * MILLISECOND)
#define PROGRESS_ON_TERMINAL (250 * MILLISECOND)
#define PROGRESS_ELSEWHERE (5 * SECOND)

/* Nodes behind one DNS name take their machine's name, but a node has only one port. */
static bool of_one_node(const json_t *a, const json_t *b)
{
	const char *ports[] = { field_text(a, "listen"), field_text(b, "listen") };
	return field_is(a, "node", field_text(b, "node")) &&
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

/* Takes `state`. Mounts that have no port each lend to themselves, so a node may have several. */
static void add_state(json_t *sum, json_t *state)
{
	static const char *const counts[] = { "moved_pages", "left_pages" };
	for (size_t i = 0; i < COUNT_OF(counts); i++)
		json_object_set_new(sum, counts[i],
				    json_integer(field_integer(sum, counts[i]) +
						 field_integer(state, counts[i])));
	json_array_extend(json_object_get(sum, "borrowers"), json_object_get(state, "borrowers"));
	if (field_number(state, "left_pages") > 0 && !field_is(sum, "state", "draining"))
		json_object_set(sum, "state", json_object_get(state, "state"));
	json_decref(state);
}

/* Gives the sum of their states, for the caller to free, after a failure too. */
static int tell_all(const json_t *daemons, const char *command, json_t **sum, struct error *why)
{
	bool reached = false;
	*sum = NULL;
	for (size_t i = 0; i < json_array_size(daemons); i++) {
		json_t *state;
		int err = client_ask(field_text(json_array_get(daemons, i), "socket"), command,
				     &state, why);
		if (err)
			return err;
		reached |= !field_flag(state, "lender_elsewhere");
		json_object_del(state, "lender_elsewhere");
		if (*sum)
			add_state(*sum, state);
		else
			*sum = state;
	}
	if (reached)
		return 0;
	return error_set(why, -ESRCH,
			 "another daemon does this node's lending, and its socket was not found.\n"
			 "Name that with -s, or run this as its user.");
}

static void show_progress(const json_t *state, double moved_before, uint64_t elapsed)
{
	char text[160];
	double moved = field_number(state, "moved_pages"), left = field_number(state, "left_pages");
	int used = snprintf(text, sizeof(text), "draining: %s of %s moved",
			    format_pages(moved).text, format_pages(moved + left).text);
	if (moved > moved_before)
		snprintf(text + used, sizeof(text) - (size_t)used, ", about %s left",
			 format_duration(left / (moved - moved_before) * (double)elapsed / SECOND +
					 1)
				 .text);
	progress_show(text);
}

static int await_drain(const json_t *daemons, uint64_t deadline, json_t **state, struct error *why)
{
	uint64_t every = isatty(STDERR_FILENO) ? PROGRESS_ON_TERMINAL : PROGRESS_ELSEWHERE;
	uint64_t began = clock_now(), shown_at = began;
	int err = tell_all(daemons, "drain", state, why);
	double moved_before = field_number(*state, "moved_pages");
	for (uint64_t now;
	     !err && field_is(*state, "state", "draining") && (now = clock_now()) < deadline;) {
		if (now >= shown_at + every) {
			show_progress(*state, moved_before, now - began);
			shown_at = now;
		}
		clock_sleep(LOOK_AGAIN_AFTER); /* a daemon only answers, and never calls back */
		json_decref(*state);
		err = tell_all(daemons, "drain-state", state, why);
	}
	progress_show(NULL);
	return err;
}

static void print_drain(const json_t *state)
{
	double left = field_number(state, "left_pages");
	printf("%s: %s moved", field_printable(state, "node").text,
	       format_pages(field_number(state, "moved_pages")).text);
	if (field_is(state, "state", "drained")) {
		puts("; drained. It takes no pages until lendfsctl resume, or a restart.");
		return;
	}
	printf(", %s still here\n", format_pages(left).text);
	size_t i;
	const json_t *borrower;
	json_array_foreach (json_object_get(state, "borrowers"), i, borrower) {
		printf("  %10s  of %s\n", format_pages(field_number(borrower, "pages")).text,
		       field_printable(borrower, "name").text);
		left -= field_number(borrower, "pages");
	}
	if (left > 0)
		printf("  %10s  of shared volumes or other nodes\n", format_pages(left).text);
}

static int judge(const json_t *state, struct error *why)
{
	struct figure left = format_pages(field_number(state, "left_pages"));
	if (field_is(state, "state", "drained"))
		return 0;
	if (field_is(state, "state", "lending"))
		return error_set(why, -ECANCELED, "the node was resumed meanwhile.");
	if (field_is(state, "state", "draining"))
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

/* resume is the same without the wait, and so without a verdict. */
static int run(const struct invocation *invocation, struct error *why)
{
	bool drains = invocation->command == &command_drain;
	uint64_t deadline;
	json_t *daemons, *state;
	int err = invocation_deadline(invocation, &deadline, why)
			  ?: find_node(invocation, &daemons, why);
	if (err)
		return err;
	err = drains ? await_drain(daemons, deadline, &state, why)
		     : tell_all(daemons, "resume", &state, why);
	if (!err && invocation->json)
		json_print(json_incref(state));
	else if (!err && drains)
		print_drain(state);
	else if (!err)
		printf("%s takes pages again.\n", field_printable(state, "node").text);
	fflush(stdout);
	if (!err && drains)
		err = judge(state, why);
	json_decref(state);
	json_decref(daemons);
	return err;
}

const struct cli_command command_drain = {
	.name = "drain",
	.summary = "move this node's lent pages to other nodes, and take no more",
	.options = { { "timeout", "SECONDS", "stop waiting after this long; the drain goes on" } },
	.run = run,
};

const struct cli_command command_resume = {
	.name = "resume",
	.summary = "take pages again after a drain",
	.run = run,
};
