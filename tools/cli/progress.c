#include "tools/cli/progress.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <syslog.h>
#include <unistd.h>

#include "common/control/fields.h"

#define ERASE_LINE "\r\033[K"
enum { TEXT_BYTES = PATH_MAX + 512 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static bool to_log, progress_shown;
static atomic_ulong failure_count;
static json_t *failures;

void progress_to_log(void)
{
	openlog("lendfsctl", LOG_PID, LOG_USER);
	to_log = true;
}

static void erase_progress(void)
{
	if (progress_shown)
		fputs(ERASE_LINE, stderr);
	progress_shown = false;
}

void progress_note(const char *format, ...)
{
	char text[TEXT_BYTES];
	va_list arguments;
	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);

	pthread_mutex_lock(&lock);
	erase_progress();
	if (to_log)
		syslog(LOG_NOTICE, "%s", printable(text).text);
	else
		fprintf(stderr, "lendfsctl: %s\n", printable(text).text);
	pthread_mutex_unlock(&lock);
}

/* 0 unless standard error is a terminal that can rewrite a line. */
static int terminal_width(void)
{
	const char *terminal = getenv("TERM");
	struct winsize window;
	if (!terminal || !strcmp(terminal, "dumb") || ioctl(STDERR_FILENO, TIOCGWINSZ, &window))
		return 0;
	return window.ws_col > 1 ? window.ws_col : 80;
}

void progress_show(const char *text)
{
	int width = terminal_width();
	pthread_mutex_lock(&lock);
	if (!text) {
		erase_progress();
	} else if (width) {
		fprintf(stderr, ERASE_LINE "%.*s", width - 1, text);
		progress_shown = true;
	} else if (!to_log) {
		fprintf(stderr, "%s\n", text);
	}
	pthread_mutex_unlock(&lock);
}

void progress_failure(const char *path, const char *cause)
{
	pthread_mutex_lock(&lock);
	unsigned long number = ++failure_count;
	if (number <= FAILURES_SHOWN) {
		failures = failures ?: json_array();
		json_array_append_new(failures, json_pack("{soso}", "path", json_text(path),
							  "error", json_text(cause)));
	}
	pthread_mutex_unlock(&lock);
	if (number <= FAILURES_SHOWN)
		progress_note("%.*s: %s", PATH_MAX, path, cause);
	else if (number == FAILURES_SHOWN + 1)
		progress_note("further failures are only counted");
}

unsigned long progress_failures(void)
{
	return failure_count;
}

json_t *progress_failures_json(void)
{
	pthread_mutex_lock(&lock);
	json_t *copy = failures ? json_deep_copy(failures) : json_array();
	pthread_mutex_unlock(&lock);
	return copy;
}

json_t *json_text(const char *text)
{
	return json_string(text) ?: json_string(printable(text).text);
}

void json_print(json_t *value)
{
	json_dumpf(value, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6) | JSON_ENSURE_ASCII);
	putchar('\n');
	json_decref(value);
}
