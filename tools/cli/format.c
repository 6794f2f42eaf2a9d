#include "tools/cli/format.h"

#include <math.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "base/util.h"

__attribute__((format(printf, 1, 2))) static struct figure figure_of(const char *format, ...)
{
	struct figure figure;
	va_list arguments;
	va_start(arguments, format);
	vsnprintf(figure.text, sizeof(figure.text), format, arguments);
	va_end(arguments);
	return figure;
}

/* The numbers come from a socket, so they may be anything. */
static unsigned long long whole(double number)
{
	return number > 0 && number < (double)UINT64_MAX ? (unsigned long long)number : 0;
}

struct figure format_count(double count)
{
	struct figure digits = figure_of("%llu", whole(count)), grouped = { "" };
	char *out = grouped.text;
	for (const char *digit = digits.text; *digit; digit++) {
		if (digit != digits.text && strlen(digit) % 3 == 0)
			*out++ = ',';
		*out++ = *digit;
	}
	return grouped;
}

struct figure format_bytes(double bytes)
{
	static const char *const units[] = { "B", "KiB", "MiB", "GiB", "TiB", "PiB" };
	size_t unit = 0;
	for (; bytes >= 1023.95 && unit + 1 < COUNT_OF(units); unit++)
		bytes /= 1024;
	return figure_of("%.*f %s", unit ? 1 : 0, bytes, units[unit]);
}

struct figure format_pages(double pages)
{
	return format_bytes(pages * PAGE_BYTES);
}

struct figure format_latency(double microseconds)
{
	if (microseconds <= 0)
		return figure_of("-");
	if (microseconds < 1000)
		return figure_of("%.1f us", microseconds);
	if (microseconds < 1000 * 1000)
		return figure_of("%.2f ms", microseconds / 1000);
	return figure_of("%.2f s", microseconds / (1000 * 1000));
}

struct figure format_duration(double seconds)
{
	unsigned long long all = whole(seconds), minutes = all / 60, hours = minutes / 60;
	if (hours >= 24)
		return figure_of("%llud %02lluh", hours / 24, hours % 24);
	if (hours)
		return figure_of("%lluh %02llum", hours, minutes % 60);
	if (minutes)
		return figure_of("%llum %02llus", minutes, all % 60);
	return figure_of("%llus", all);
}

struct figure format_seconds(double seconds)
{
	if (fabs(seconds) < 60)
		return figure_of("%.2fs", seconds);
	return figure_of("%s%.24s", seconds < 0 ? "-" : "", format_duration(fabs(seconds)).text);
}

struct figure format_ratio(double ratio)
{
	return figure_of("%.1f%%", 100 * ratio);
}
