/* tools/view/screen.h: the terminal, on ncurses, for one program at a time. From open to close it
 * takes the signals that would end the program, so that the terminal is always restored. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "tools/view/panel.h"

/* What screen_wait returns, besides characters. */
enum {
	SCREEN_NOTHING = -1,
	SCREEN_QUIT = -2,
	SCREEN_UP = -3,
	SCREEN_DOWN = -4,
	SCREEN_READABLE = -5
};

/* False, with nothing changed, unless standard output is a terminal that can place its cursor. */
bool screen_open(void);
void screen_close(void);

/* Starts an empty frame, at the size that the terminal has now. */
void screen_begin(unsigned *width, unsigned *height);
void screen_put(unsigned line, enum tone tone, const char *text);
void screen_show(void);

/* Waits for a key, a resize, the deadline, or `fd` (unless it is negative) to be readable. */
int screen_wait(int fd, uint64_t deadline);
