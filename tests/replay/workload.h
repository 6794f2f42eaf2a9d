/* tests/replay/workload.h: sequences of page reads, recorded or made from a seed. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct workload_read {
	uint32_t page;
	enum { READ_RANDOM, READ_FIRST_PASS, READ_LATER_PASS } manner; /* as the filter sees it */
};

struct workload {
	struct workload_read *reads;
	size_t count, room;
	size_t scored_from; /* the reads before this one only warm the caches */
	uint32_t pages;	    /* they are numbered densely from 0 */
};

/* Makes the named workload to suit a pool of this size. False if there is no such name. */
bool workload_make(struct workload *workload, const char *name, uint32_t pool, uint64_t seed);
void workload_print_names(void);

/* Reads big-endian 32-bit keys. False, with errno set, if the file cannot be read. */
bool workload_load(struct workload *workload, const char *path);

void workload_free(struct workload *workload);

/* Zeroed memory; the program ends if there is none. */
void *allocate(size_t count, size_t size);
