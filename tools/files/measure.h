/* tools/files/measure.h: what the two halves of lendfsctl measure share. */
#pragma once

#include "tools/files/targets.h"

enum { MEASURE_STREAMS_DEFAULT = 8, MEASURE_STREAMS_MAX = 256 };
enum { MEASURE_STREAM_BYTES_LEAST = 16 << 20 };

/* Loads the pages from `first` to `end` into the pool. -ENOSPC if it does not take them. */
int measure_warm(const struct targets *targets, int fd, uint64_t first, uint64_t end);

/* Streams the file from the pool and from the store, alone and `streams` at once, and prints what
 * that took. */
int measure_streams(const struct targets *targets, const char *path, uint64_t file_bytes,
		    unsigned streams, bool json);
