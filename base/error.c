#include "base/error.h"

#include <stdarg.h>
#include <stdio.h>

void error_write(struct error *why, const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	vsnprintf(why->text, sizeof(why->text), format, arguments);
	va_end(arguments);
}
