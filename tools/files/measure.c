/* lendfsctl measure: times a peer hit on this hardware, step by step, or else streams. */
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/poller.h"
#include "common/control/fields.h"
#include "common/control/ioctl.h"
#include "tools/cli/commands.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"
#include "tools/files/measure.h"

#define STEP_TIMEOUT (2 * SECOND)
#define WARMING_TIMEOUT (6 * SECOND)
#define WARMING_PAUSE (20 * MILLISECOND)
enum {
	COUNT_DEFAULT = 2000,
	COUNT_MAX = 1000000,
	PAGES_MAX = 4096,
	PAGES_MIN = 64,
	STRIDE = 7919, /* a prime above PAGES_MAX: every page in turn, and never as a stream */
};

enum series { ECHO, FETCH, TRIP, OPEN, HIT, LOCAL, STORE, SERIES_COUNT };

struct measurement {
	struct targets targets;
	int fd;
	unsigned count;
	uint64_t file_bytes, pages;
	uint16_t chosen[PAGES_MAX]; /* the pages that are sampled */
	unsigned chosen_count;
	struct samples {
		uint64_t *ns;
		unsigned count;
	} series[SERIES_COUNT];
	unsigned one_sided;
	struct ioctl_peer peer;
	_Alignas(PAGE_BYTES) uint8_t page[PAGE_BYTES];
};

/* Takes one sample or none. */
typedef int sampler(struct measurement *run, uint64_t page);

static int ask(const struct measurement *run, unsigned long command, void *argument)
{
	return targets_ioctl(&run->targets, run->fd, command, argument);
}

static void record(struct measurement *run, enum series series, uint64_t ns)
{
	struct samples *samples = &run->series[series];
	samples->ns[samples->count++] = ns;
}

int measure_warm(const struct targets *targets, int fd, uint64_t first, uint64_t end)
{
	for (uint64_t progress_at = clock_now(); first < end;) {
		struct ioctl_range range = { .first = first, .count = end - first };
		int err = targets_ioctl(targets, fd, IOCTL_WARM, &range);
		if (err || !range.count)
			return err ?: -ENODATA;
		if (!range.refusal) {
			first += range.count;
			progress_at = clock_now();
		} else if (range.refusal >= IOCTL_DECLINED ||
			   clock_now() > progress_at + WARMING_TIMEOUT) {
			return -ENOSPC;
		} else {
			clock_sleep(WARMING_PAUSE); /* the daemon has no way to say when */
		}
	}
	return 0;
}

/* Those of this node's own lender cross no network, and are taken only if there are no others. */
static int choose_pages(struct measurement *run, bool own_too)
{
	for (uint64_t page = 0; page < run->pages; page += IOCTL_WARM_PAGES) {
		struct ioctl_map map = { .first = page,
					 .count = min_u64(run->pages - page, IOCTL_WARM_PAGES) };
		int err = ask(run, IOCTL_MAP, &map);
		struct ioctl_peer peer = { .number = map.holdings[0].peer };
		if (!err && map.holdings[0].pages)
			err = ask(run, IOCTL_PEER, &peer);
		if (err)
			return err;
		for (unsigned i = 0; i < min_u64(map.count, IOCTL_WARM_PAGES); i++)
			if (map.pooled[0] >> i & 1 &&
			    (own_too || strcmp(peer.transport, "local") != 0))
				run->chosen[run->chosen_count++] = (uint16_t)(page + i);
	}
	return 0;
}

static int sample_echo(struct measurement *run, uint64_t page)
{
	(void)page;
	uint64_t began = clock_now();
	int err = ask(run, IOCTL_NOTHING, NULL);
	record(run, ECHO, clock_now() - began);
	return err;
}

static int sample_fetch(struct measurement *run, uint64_t page)
{
	struct ioctl_timing timing = { .page = page };
	int err = ask(run, IOCTL_TIME, &timing);
	if (err || !timing.fetch_ns)
		return err;
	record(run, FETCH, timing.fetch_ns);
	record(run, TRIP, timing.trip_ns);
	record(run, OPEN, timing.open_ns);
	run->peer.number = timing.peer;
	run->one_sided += timing.one_sided;
	return 0;
}

static int time_read(struct measurement *run, enum series series, uint64_t page)
{
	uint64_t began = clock_now();
	if (pread(run->fd, run->page, PAGE_BYTES, (off_t)(page * PAGE_BYTES)) < 0)
		return -errno;
	record(run, series, clock_now() - began);
	return 0;
}

/* Each page is read once, since under `strategy = exclusive` a hit takes it out of the pool. */
static int sample_hit(struct measurement *run, uint64_t page)
{
	if (run->series[HIT].count >= run->chosen_count)
		return 0;
	return time_read(run, HIT, page) ?: time_read(run, LOCAL, page);
}

static int sample_store(struct measurement *run, uint64_t page)
{
	return time_read(run, STORE, page);
}

/* One kind after another, so that each finds the daemon and the lender awake, as a job would. */
static int take(struct measurement *run, sampler *sample)
{
	uint64_t deadline = clock_now() + STEP_TIMEOUT * (1 + run->count / COUNT_DEFAULT);
	int err = 0;
	for (uint64_t i = 0; !err && i < run->count && clock_now() < deadline; i++)
		err = sample(run, run->chosen[i * STRIDE % run->chosen_count]);
	return err;
}

static int take_all(struct measurement *run)
{
	int fd = run->fd;
	posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
	posix_fadvise(fd, 0, (off_t)(run->pages * PAGE_BYTES), POSIX_FADV_DONTNEED);
	int err = measure_warm(&run->targets, fd, 0, run->pages) ?: choose_pages(run, false);
	if (!err && !run->chosen_count)
		err = choose_pages(run, true);
	if (err || !run->chosen_count)
		return err ?: -ENOSPC;
	err = take(run, sample_echo) ?: take(run, sample_fetch);
	if (err)
		return err;
	if (run->series[FETCH].count <= run->series[ECHO].count / 100)
		return -ENOSPC;
	err = take(run, sample_hit) ?: ask(run, IOCTL_PEER, &run->peer);
	err = err ?: ask(run, IOCTL_STREAM, &(struct ioctl_stream){ .source = IOCTL_FROM_STORE });
	if (!err && fcntl(fd, F_SETFL, O_DIRECT))
		err = -errno;
	return err ?: take(run, sample_store);
}

static int compare(const void *a, const void *b)
{
	return (*(const uint64_t *)a > *(const uint64_t *)b) -
	       (*(const uint64_t *)a < *(const uint64_t *)b);
}

static double percentile_us(const struct measurement *run, enum series series, unsigned percent)
{
	const struct samples *samples = &run->series[series];
	size_t rank = (size_t)samples->count * percent / 100;
	return samples->count ? (double)samples->ns[rank] / MICROSECOND : 0;
}

/* A step is a series, or what is left of its median once two others' are taken away. */
static const struct hit_step {
	const char *key, *words;
	enum series series, less[2];
	bool remainder;
} steps[] = {
	{ "fuse", "to the daemon and back", .series = ECHO },
	{ "network", "to the lender and back", .series = TRIP },
	{ "verify", "decrypting and verifying", .series = OPEN },
	{ "lookup", "catalog and lender lookups", FETCH, { TRIP, OPEN }, true },
	{ "kernel", "page cache and copying", HIT, { ECHO, FETCH }, true },
	{ "hit", "a peer hit in all", .series = HIT },
	{ "local", "a hit in local RAM", .series = LOCAL },
	{ "store", "a read of the backing store", .series = STORE },
};

/* A one-sided READ sends no message, so the time of one says nothing about it. */
static double median_us(const struct measurement *run, const struct hit_step *step)
{
	bool one_sided = run->one_sided > run->series[FETCH].count / 2;
	double median = percentile_us(run, step->series, 50);
	if (one_sided && step->series == TRIP)
		median = percentile_us(run, FETCH, 50) - percentile_us(run, OPEN, 50);
	if (one_sided && step->series == FETCH)
		return 0;
	for (size_t i = 0; step->remainder && i < COUNT_OF(step->less); i++)
		median -= percentile_us(run, step->less[i], 50);
	return median > 0 ? median : 0;
}

static double tail_us(const struct measurement *run, const struct hit_step *step)
{
	bool one_sided = run->one_sided > run->series[FETCH].count / 2;
	enum series series = one_sided && step->series == TRIP ? FETCH : step->series;
	return step->remainder ? 0 : percentile_us(run, series, 99);
}

static void print_json(const struct measurement *run)
{
	json_t *times = json_object();
	for (const struct hit_step *step = steps; step < steps + COUNT_OF(steps); step++)
		json_object_set_new(
			times, step->key,
			json_pack("{sfso}", "median_us", median_us(run, step), "p99_us",
				  step->remainder ? json_null() : json_real(tail_us(run, step))));
	json_print(json_pack("{sososisiso}", "peer", json_text(run->peer.name), "transport",
			     json_text(run->peer.transport), "fetches", run->series[FETCH].count,
			     "one_sided_fetches", run->one_sided, "steps", times));
}

static void print_table(const struct measurement *run)
{
	printf("One 4 KiB read at a time, from lenders such as %s, over %s%s\n\n%-30s %10s %10s\n",
	       printable(run->peer.name).text, printable(run->peer.transport).text,
	       run->one_sided ? " by one-sided READ" : "", "STEP", "MEDIAN", "99%");
	for (const struct hit_step *step = steps; step < steps + COUNT_OF(steps); step++)
		printf("%s%-30s %10s %10s\n", step->series == LOCAL ? "\n" : "", step->words,
		       format_latency(median_us(run, step)).text,
		       format_latency(tail_us(run, step)).text);
}

static int open_file(struct measurement *run, const char *path, bool streams, struct error *why)
{
	struct stat found = { 0 };
	if (!targets_accept(&run->targets, path, &found) || !S_ISREG(found.st_mode) ||
	    (uint64_t)found.st_size <
		    (streams ? MEASURE_STREAM_BYTES_LEAST : PAGES_MIN * PAGE_BYTES))
		return error_set(why, -EINVAL,
				 "measure needs a file of %s or more in a lendfs mount.",
				 streams ? "16 MiB" : "256 KiB");
	run->file_bytes = (uint64_t)found.st_size;
	run->pages = min_u64(run->file_bytes / PAGE_BYTES, PAGES_MAX);
	run->fd = open(path, O_RDONLY | O_CLOEXEC);
	return run->fd < 0 ? error_set(why, -errno, "cannot open %.500s: %m.", path) : 0;
}

static int measure_hits(struct measurement *run, bool json)
{
	for (enum series series = 0; series < SERIES_COUNT; series++)
		if (!(run->series[series].ns = calloc(run->count, sizeof(uint64_t))))
			return -ENOMEM;
	int err = take_all(run);
	if (err)
		return err;
	for (enum series series = 0; series < SERIES_COUNT; series++)
		qsort(run->series[series].ns, run->series[series].count, sizeof(uint64_t), compare);
	if (json)
		print_json(run);
	else
		print_table(run);
	return 0;
}

static int explain(int err, struct error *why)
{
	if (err == -ENOSPC)
		return error_set(
			why, err,
			"the pool does not serve the file.\nIt needs a lender with 16 MiB "
			"of room that beats the store, or fallback = off: see lendfsctl peers.");
	return err ? error_set(why, err, "cannot measure: %s.\nRun lendfsctl doctor.",
			       strerror(-err))
		   : 0;
}

static int run_measure(const struct invocation *invocation, struct error *why)
{
	struct measurement run = { .fd = -1, .count = COUNT_DEFAULT };
	if (invocation->operand_count != 1)
		return error_set(why, WRONG_USAGE,
				 "measure needs one file.\n"
				 "Name one in a lendfs mount that no program is using.");
	const char *path = invocation->operands[0];
	const bool streams = invocation_option(invocation, "stream");
	if (invocation_option(invocation, streams ? "count" : "jobs"))
		return error_set(why, WRONG_USAGE,
				 "--jobs goes with --stream, and --count without.");
	unsigned jobs = MEASURE_STREAMS_DEFAULT;
	int err = option_number(invocation, "count", COUNT_MAX, &run.count, why);
	err = err ?: option_number(invocation, "jobs", MEASURE_STREAMS_MAX, &jobs, why);
	err = err ?: targets_init(&run.targets, why);
	err = err ?: open_file(&run, path, streams, why);
	if (!err && streams)
		err = explain(
			measure_streams(&run.targets, path, run.file_bytes, jobs, invocation->json),
			why);
	else if (!err)
		err = explain(measure_hits(&run, invocation->json), why);
	for (enum series series = 0; series < SERIES_COUNT; series++)
		free(run.series[series].ns);
	close_if_open(run.fd);
	targets_free(&run.targets);
	return err;
}

const struct cli_command command_measure = {
	.name = "measure",
	.summary = "time a peer hit step by step, or streams, on the start of a file",
	.operands = "FILE",
	.socketless = true,
	.options = { { "count", "N", "samples of each step; 2000 by default" },
		     { "stream", NULL, "time streams of 1 MiB reads instead, over up to 1 GiB" },
		     { "jobs", "N", "with --stream, N streams at once; 8 by default" } },
	.run = run_measure,
};
