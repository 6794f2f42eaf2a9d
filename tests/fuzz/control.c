/* Both ends of the control socket. As a request, any input gets a well-formed reply. As a reply, it
 * is shown with no control character but the newline. As a peer's summary, it is cut to size. */
#include <assert.h>
#include <stdint.h>
#include <stdlib.h>

#include "common/control/summary.h"
#include "node/control/server.h"
#include "tools/mrc/curve_view.h"
#include "tools/view/panel.h"
#include "tools/view/view.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static json_t *run_stats(void *self, const json_t *request, struct error *why)
{
	(void)request;
	(void)why;
	return control_text(self);
}

static void as_request(const char *text, size_t size)
{
	static const struct control_command commands[] = { { "stats", run_stats }, { NULL, NULL } };
	char name[256];
	snprintf(name, sizeof(name), "%.*s", (int)size, size ? text : "");
	char *answer = control_answer(commands, name, text, size);
	assert(answer);
	json_t *reply = json_loads(answer, 0, NULL);
	assert(!json_object_get(reply, "result") != !json_object_get(reply, "error"));
	json_decref(reply);
	free(answer);
}

static void print_line(void *out, enum tone tone, const char *text)
{
	(void)tone;
	fprintf(out, "%s\n", text);
}

static void as_summary(const char *text, size_t size)
{
	json_t *parts = json_pack("[o?]", json_loadb(text, size, 0, NULL));
	json_t *summary = summary_merge(parts);
	assert(summary && json_dumpb(summary, NULL, 0, JSON_COMPACT) < SUMMARY_BYTES_MAX);
	json_decref(summary);
	json_decref(parts);
}

static void as_reply(const char *text, size_t size)
{
	char *shown;
	size_t bytes;
	json_t *stats = json_loadb(text, size, 0, NULL);
	FILE *out = open_memstream(&shown, &bytes);
	assert(out);
	view_stats(out, stats, stats, 1);
	view_peers(out, stats);
	view_curve(out, stats, size % 200, false);
	view_cluster(out, stats);
	panel_draw(&(struct panel){ stats, stats, 1, size % 100, size % 40, TABLE_COUNT,
				    .emit = print_line, .self = out });
	fclose(out);
	for (size_t i = 0; i < bytes; i++)
		assert(shown[i] == '\n' || (unsigned char)shown[i] >= ' ');
	free(shown);
	json_decref(stats);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	as_request((const char *)data, size);
	as_reply((const char *)data, size);
	as_summary((const char *)data, size);
	return 0;
}
