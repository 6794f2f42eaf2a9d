/* base/log.h: one line for each event, on standard error or in syslog. Control characters are
 * escaped, so a file's or a peer's name cannot forge a line. Any thread may log. */
#pragma once

#include <syslog.h>

void log_to_syslog(void);
void log_silence(void);
__attribute__((format(printf, 2, 3))) void log_line(int priority, const char *format, ...);

#define log_info(...) log_line(LOG_INFO, __VA_ARGS__)
#define log_warning(...) log_line(LOG_WARNING, __VA_ARGS__)
#define log_error(...) log_line(LOG_ERR, __VA_ARGS__)
