/* tools/mrc/trace.h: reads a trace, one page number a line, as people and programs save it. */
#pragma once

#include <stdbool.h>
#include <stdio.h>

#include "base/error.h"
#include "cache/mrc/reuse.h"

/* Gives each page to `reuse`. `name` is for messages, which also give a bad line's number. With
 * `hex`, numbers are hexadecimal even without 0x. */
int trace_read(FILE *file, const char *name, bool hex, struct reuse *reuse, struct error *why);
