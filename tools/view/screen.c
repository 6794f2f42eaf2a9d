#include "tools/view/screen.h"

#include <curses.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <term.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

#undef tone /* term.h makes a macro of each capability */

static const int caught[] = { SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGWINCH };

static SCREEN *terminal;
static bool coloured, keyboard;
static sigset_t usual_mask;
static struct sigaction usual_actions[COUNT_OF(caught)];
static volatile sig_atomic_t told_to_quit;

static void on_signal(int number)
{
	if (number != SIGWINCH)
		told_to_quit = true;
}

/* They arrive only while it waits, so none falls between a check and a sleep. */
static void catch_signals(void)
{
	sigset_t set;
	sigemptyset(&set);
	for (size_t i = 0; i < COUNT_OF(caught); i++)
		sigaddset(&set, caught[i]);
	sigprocmask(SIG_BLOCK, &set, &usual_mask);
	for (size_t i = 0; i < COUNT_OF(caught); i++)
		sigaction(caught[i], &(struct sigaction){ .sa_handler = on_signal },
			  &usual_actions[i]);
}

static void release_signals(void)
{
	sigprocmask(SIG_SETMASK, &usual_mask, NULL);
	for (size_t i = 0; i < COUNT_OF(caught); i++)
		sigaction(caught[i], &usual_actions[i], NULL);
}

static void choose_colours(void)
{
	const char *refusal = getenv("NO_COLOR");
	coloured = !(refusal && *refusal) && has_colors() && start_color() == OK &&
		   use_default_colors() == OK;
	if (!coloured)
		return;
	init_pair(TONE_HEADING, COLOR_CYAN, -1);
	init_pair(TONE_WARNING, COLOR_YELLOW, -1);
	init_pair(TONE_BAD, COLOR_RED, -1);
}

static bool can_place_cursor(void)
{
	int unused;
	if (!isatty(STDOUT_FILENO) || setupterm(NULL, STDOUT_FILENO, &unused) != OK)
		return false;
	bool can = tigetstr("cup");
	del_curterm(cur_term);
	return can;
}

bool screen_open(void)
{
	if (!can_place_cursor())
		return false;
	catch_signals();
	terminal = newterm(NULL, stdout, stdin);
	if (!terminal) {
		release_signals();
		return false;
	}
	keyboard = isatty(STDIN_FILENO);
	cbreak();
	noecho();
	nodelay(stdscr, true);
	keypad(stdscr, true);
	set_escdelay(50);
	curs_set(0);
	choose_colours();
	return true;
}

void screen_close(void)
{
	endwin();
	delscreen(terminal);
	release_signals();
}

void screen_begin(unsigned *width, unsigned *height)
{
	struct winsize size;
	if (!ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) && size.ws_row && size.ws_col &&
	    is_term_resized(size.ws_row, size.ws_col))
		resizeterm(size.ws_row, size.ws_col);
	erase();
	*width = (unsigned)COLS;
	*height = (unsigned)LINES;
}

void screen_put(unsigned line, enum tone tone, const char *text)
{
	attr_t look = tone == TONE_HEADING ? A_REVERSE : tone == TONE_PLAIN ? A_NORMAL : A_BOLD;
	short pair = (short)(coloured ? tone : 0);
	mvaddstr((int)line, 0, text);
	mvchgat((int)line, 0, -1, look, pair, NULL);
}

void screen_show(void)
{
	refresh();
}

static int read_key(void)
{
	int key = keyboard ? getch() : ERR;
	if (key == KEY_UP || key == KEY_DOWN)
		return key == KEY_UP ? SCREEN_UP : SCREEN_DOWN;
	return key == ERR ? SCREEN_NOTHING : key;
}

int screen_wait(int fd, uint64_t deadline)
{
	struct pollfd fds[] = {
		{ fd, POLLIN, 0 },
		{ STDOUT_FILENO, 0, 0 }, /* only for a hang-up */
		{ keyboard ? STDIN_FILENO : -1, POLLIN, 0 },
	};
	int key = read_key(); /* ncurses may have read ahead */
	if (key != SCREEN_NOTHING)
		return key;
	uint64_t now = clock_now();
	struct timespec timeout = clock_timespec(deadline > now ? deadline - now : 0);
	ppoll(fds, COUNT_OF(fds), &timeout, &usual_mask);
	if (told_to_quit || fds[1].revents || fds[2].revents & ~POLLIN)
		return SCREEN_QUIT;
	return fds[0].revents ? SCREEN_READABLE : read_key();
}
