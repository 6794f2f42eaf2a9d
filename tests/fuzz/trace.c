/* Any trace is either refused by name, or gives a curve that can be drawn. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "common/control/curve_message.h"
#include "tools/mrc/curve_view.h"
#include "tools/mrc/trace.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void draw(const struct reuse *reuse, unsigned width)
{
	char *shown;
	size_t bytes;
	json_t *message = curve_message_lru(reuse, &(struct curve_request){ 0 });
	FILE *out = open_memstream(&shown, &bytes);
	assert(message && out);
	view_curve(out, message, width, false);
	fclose(out);
	assert(strchr(shown, '*'));
	free(shown);
	json_decref(message);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct error why;
	struct reuse *reuse = reuse_create_exact(64);
	FILE *file = fmemopen((void *)data, size, "r");
	assert(reuse && file);
	if (trace_read(file, "trace", false, reuse, &why))
		assert(!strncmp(why.text, "trace", 5));
	else
		draw(reuse, size % 200);
	fclose(file);
	reuse_destroy(reuse);
	return 0;
}
