#include "base/log.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>

#include "base/text.h"

static atomic_bool use_syslog, silent;

void log_to_syslog(void)
{
	openlog("lendfs", LOG_PID | LOG_NDELAY, LOG_DAEMON);
	use_syslog = true;
}

void log_silence(void)
{
	silent = true;
}

void log_line(int priority, const char *format, ...)
{
	if (silent)
		return;
	char raw[1024], line[2048];
	va_list arguments;
	va_start(arguments, format);
	vsnprintf(raw, sizeof(raw), format, arguments);
	va_end(arguments);

	text_escape(line, sizeof(line), raw);
	if (use_syslog)
		syslog(priority, "%s", line);
	else
		fprintf(stderr, "lendfs: %s\n", line);
}
