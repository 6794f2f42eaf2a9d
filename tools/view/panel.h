/* tools/view/panel.h: what `top` shows, laid out as lines for a screen of any size. Pure. */
#pragma once

#include <jansson.h>

enum tone { TONE_PLAIN, TONE_HEADING, TONE_WARNING, TONE_BAD };
enum panel_table { TABLE_PEERS, TABLE_CLASSES, TABLE_BORROWERS, TABLE_FILES, TABLE_COUNT };

struct panel {
	const json_t *stats;
	const json_t *before; /* the same daemon's, `seconds` earlier; or NULL */
	double seconds;

	unsigned columns;
	unsigned lines;		/* 0 for as many as it takes */
	enum panel_table focus; /* the only table to show; TABLE_COUNT for all */
	unsigned skipped;	/* of that table's rows; lowered if it has too few */

	void (*emit)(void *self, enum tone tone, const char *text);
	void *self;
};

void panel_draw(struct panel *panel);
