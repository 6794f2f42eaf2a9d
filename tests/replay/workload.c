#include "tests/replay/workload.h"

#include <endian.h>
#include <err.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

void *allocate(size_t count, size_t size)
{
	void *memory = calloc(count + 1, size);
	if (!memory)
		errx(1, "out of memory");
	return memory;
}

static void append(struct workload *workload, struct workload_read read)
{
	if (workload->count == workload->room) {
		workload->room = 2 * workload->room + 1024;
		workload->reads = reallocarray(workload->reads, workload->room, sizeof(read));
		if (!workload->reads)
			errx(1, "out of memory");
	}
	workload->reads[workload->count++] = read;
	workload->pages = (uint32_t)max_u64(workload->pages, read.page + 1);
}

void workload_free(struct workload *workload)
{
	free(workload->reads);
}

/* ---- Parts ---- */

struct maker {
	struct workload *workload;
	uint32_t pool;
	uint64_t random;
};

static uint32_t draw(struct maker *maker, uint32_t below)
{
	return (uint32_t)(random_next(&maker->random) % below);
}

static void read_page(struct maker *maker, uint32_t page)
{
	append(maker->workload, (struct workload_read){ page, READ_RANDOM });
}

static void score_from_here(struct maker *maker)
{
	maker->workload->scored_from = maker->workload->count;
}

static void read_uniformly(struct maker *maker, uint32_t first, uint32_t pages, uint32_t reads)
{
	while (reads--)
		read_page(maker, first + draw(maker, pages));
}

struct epochs {
	uint32_t pools;	     /* the data set's size */
	uint32_t file_pages; /* the unit that is shuffled; 0 for a loop */
	bool stream;
};

/* Four epochs over a new data set. Only the last is scored. */
static void read_epochs(struct maker *maker, struct epochs epochs)
{
	uint32_t first = maker->workload->pages;
	uint32_t pages = epochs.pools * maker->pool;
	uint32_t unit = epochs.file_pages ? epochs.file_pages : pages;
	uint32_t files = (pages + unit - 1) / unit;
	uint32_t *order = allocate(files, sizeof(*order));
	for (unsigned epoch = 0; epoch < 4; epoch++) {
		for (uint32_t i = 0; i < files; i++) {
			uint32_t other = draw(maker, i + 1);
			order[i] = order[other];
			order[other] = i;
		}
		score_from_here(maker);
		struct workload_read read = { .manner = READ_RANDOM };
		if (epochs.stream)
			read.manner = epoch ? READ_LATER_PASS : READ_FIRST_PASS;
		for (uint32_t i = 0; i < files * unit; i++) {
			read.page = first + order[i / unit] * unit + i % unit;
			if (read.page < first + pages)
				append(maker->workload, read);
		}
	}
	free(order);
}

/* Page numbers are drawn by inverting a continuous distribution over six pools' worth. */
static void read_skewed(struct maker *maker, double (*rank)(double fraction, double pages))
{
	uint32_t first = maker->workload->pages;
	for (uint32_t i = 0; i < 60 * maker->pool; i++) {
		if (i == 30 * maker->pool)
			score_from_here(maker);
		double fraction = ldexp((double)(random_next(&maker->random) >> 11), -53);
		read_page(maker, first + (uint32_t)rank(fraction, 6.0 * maker->pool));
	}
}

static double zipf_rank(double fraction, double pages)
{
	const double exponent = 0.9;
	return pow(1 + fraction * (pow(pages, 1 - exponent) - 1), 1 / (1 - exponent)) - 1;
}

static double exponential_rank(double fraction, double pages)
{
	return -log(1 - fraction * (1 - exp(-6))) * pages / 6;
}

static double uniform_rank(double fraction, double pages)
{
	return fraction * pages / 2;
}

/* ---- Steps, of which a workload is a list ---- */

static void loop(struct maker *maker)
{
	read_epochs(maker, (struct epochs){ .pools = 2 });
}

static void long_loop(struct maker *maker)
{
	read_epochs(maker, (struct epochs){ .pools = 8 });
}

static void shuffle(struct maker *maker)
{
	read_epochs(maker, (struct epochs){ .pools = 2, .file_pages = 1 });
}

static void files(struct maker *maker)
{
	read_epochs(maker, (struct epochs){ .pools = 2, .file_pages = maker->pool / 64 + 1 });
}

static void streams(struct maker *maker)
{
	read_epochs(maker, (struct epochs){ 2, maker->pool / 16 + 1, .stream = true });
}

static void rescan(struct maker *maker)
{
	read_epochs(maker, (struct epochs){ .pools = 2, .stream = true });
}

static void zipf(struct maker *maker)
{
	read_skewed(maker, zipf_rank);
}

static void exponential(struct maker *maker)
{
	read_skewed(maker, exponential_rank);
}

static void uniform(struct maker *maker)
{
	read_skewed(maker, uniform_rank);
}

/* A hot set that fits is swapped for another, ten times. */
static void shifting(struct maker *maker)
{
	score_from_here(maker);
	for (unsigned i = 0; i < 10; i++)
		read_uniformly(maker, maker->workload->pages, maker->pool * 4 / 5, 6 * maker->pool);
}

/* A hot set that slides: LRU's best case. */
static void sliding(struct maker *maker)
{
	uint32_t first = maker->workload->pages;
	score_from_here(maker);
	for (uint32_t i = 0; i < 60 * maker->pool; i++)
		read_uniformly(maker, first + i / 5, maker->pool * 3 / 4, 1);
}

/* Batches that fit are read twice and never again: having hit is a sign of being dead. */
static void twice(struct maker *maker)
{
	uint32_t pages = maker->pool * 3 / 4;
	for (unsigned batch = 0; batch < 60; batch++) {
		if (batch == 20)
			score_from_here(maker);
		uint32_t first = maker->workload->pages;
		for (uint32_t i = 0; i < 2 * pages; i++)
			read_page(maker, first + i % pages);
	}
}

/* A hot set, a one-off scan that no filter catches, and what is left of the hot set. */
static void scan(struct maker *maker)
{
	uint32_t first = maker->workload->pages;
	uint32_t hot = maker->pool * 4 / 5;
	read_uniformly(maker, first, hot, 8 * hot);
	for (uint32_t i = 0; i < 4 * maker->pool; i++)
		read_page(maker, first + hot + i);
	score_from_here(maker);
	for (uint32_t i = 0; i < hot; i++)
		read_page(maker, first + i);
}

/* The same, but the scan is a stream read thrice, eight times as fast as the hot set beside it. */
static void beside(struct maker *maker)
{
	uint32_t first = maker->workload->pages;
	uint32_t hot = maker->pool * 4 / 5;
	uint32_t pages = 4 * maker->pool;
	read_uniformly(maker, first, hot, 8 * hot);
	for (unsigned pass = 0; pass < 3; pass++) {
		struct workload_read read = { .manner = pass ? READ_LATER_PASS : READ_FIRST_PASS };
		for (uint32_t i = 0; i < pages; i++) {
			read.page = first + hot + i;
			append(maker->workload, read);
			read_uniformly(maker, first, hot, i % 8 == 0);
		}
	}
	score_from_here(maker);
	for (uint32_t i = 0; i < hot; i++)
		read_page(maker, first + i);
}

static const struct {
	const char *name;
	void (*make)(struct maker *maker);
} steps[] = {
	{ "loop", loop },	{ "long-loop", long_loop }, { "shuffle", shuffle },
	{ "files", files },	{ "streams", streams },	    { "rescan", rescan },
	{ "zipf", zipf },	{ "uniform", uniform },	    { "exponential", exponential },
	{ "sliding", sliding }, { "shifting", shifting },   { "twice", twice },
	{ "scan", scan },	{ "beside", beside },
};

bool workload_make(struct workload *workload, const char *name, uint32_t pool, uint64_t seed)
{
	struct maker maker = { workload, pool, seed };
	do {
		size_t length = strcspn(name, "+");
		size_t i = 0;
		while (i < COUNT_OF(steps) &&
		       (strncmp(steps[i].name, name, length) != 0 || steps[i].name[length]))
			i++;
		if (i == COUNT_OF(steps))
			return false;
		steps[i].make(&maker);
		name += length;
	} while (*name++);
	return true;
}

void workload_print_names(void)
{
	for (size_t i = 0; i < COUNT_OF(steps); i++)
		fprintf(stderr, "%s%c", steps[i].name, i + 1 < COUNT_OF(steps) ? ' ' : '\n');
}

/* ---- Traces ---- */

static void renumber(struct workload *workload)
{
	size_t size = 2;
	while (size < 2 * workload->count)
		size *= 2;
	struct {
		uint32_t key, page_after; /* 0 while the entry is empty */
	} *seen = allocate(size, sizeof(*seen));
	workload->pages = 0;
	for (size_t i = 0; i < workload->count; i++) {
		uint32_t key = workload->reads[i].page;
		size_t at = mix64(key) & (size - 1);
		while (seen[at].page_after && seen[at].key != key)
			at = (at + 1) & (size - 1);
		if (!seen[at].page_after)
			seen[at].page_after = ++workload->pages;
		seen[at].key = key;
		workload->reads[i].page = seen[at].page_after - 1;
	}
	free(seen);
}

bool workload_load(struct workload *workload, const char *path)
{
	FILE *file = fopen(path, "rb");
	if (!file)
		return false;
	for (uint32_t key; fread(&key, sizeof(key), 1, file) == 1;)
		append(workload, (struct workload_read){ be32toh(key), READ_RANDOM });
	bool whole = !ferror(file);
	fclose(file);
	renumber(workload);
	return whole;
}
