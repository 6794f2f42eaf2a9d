/* Prints what the live curve costs, as JSON: the processor's nanoseconds for each page read, and
 * the bytes that it has taken. The reads are of BLOCK pages, at random, in a file of PAGES. */
#include <err.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"
#include "cache/mrc/curves.h"

static double processor_ns(void)
{
	struct timespec used;
	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
	return (double)used.tv_sec * (double)SECOND + (double)used.tv_nsec;
}

static size_t heap_bytes(void)
{
	struct mallinfo2 heap = mallinfo2();
	return heap.uordblks + heap.hblkhd;
}

int main(int count, char **words)
{
	uint64_t pages = count == 5 ? strtoull(words[1], NULL, 10) : 0;
	uint64_t block = pages ? strtoull(words[2], NULL, 10) : 0;
	if (!block || block > pages)
		errx(2, "usage: cache_curve_cost PAGES BLOCK READS non-inclusive|exclusive");
	uint64_t reads = strtoull(words[3], NULL, 10), random = 1;
	struct curve_usage usage = { .count = block,
				     .use = { .exclusive = !strcmp(words[4], "exclusive"),
					      .local_pages = pages / 4 } };

	size_t before = heap_bytes();
	struct curves *curves = curves_create(clock_now);
	if (!curves)
		errx(1, "out of memory");
	double began = processor_ns();
	for (uint64_t i = 0; i < reads; i++) {
		usage.first = random_next(&random) % (pages / block) * block;
		curves_note(curves, &usage);
	}
	double took = processor_ns() - began;
	size_t bytes = heap_bytes() - before;
	printf("{\"ns_per_page\": %.1f, \"bytes\": %zu}\n", took / (double)(reads * block), bytes);
	curves_destroy(curves);
	return 0;
}
