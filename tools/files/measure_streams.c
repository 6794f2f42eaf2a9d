/* lendfsctl measure --stream: how fast streams are read on this hardware, and at what cost. */
#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/poller.h"
#include "base/thread.h"
#include "common/control/fields.h"
#include "common/control/ioctl.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"
#include "tools/files/measure.h"

#define TRIAL_TIME SECOND
enum { READ_BYTES = 1 << 20, READ_PAGES = READ_BYTES / PAGE_BYTES, BLOCKS_MAX = 1024 };

/* Some streams that read at once, from one source. */
struct stream_trial {
	const struct targets *targets;
	const char *path;
	uint64_t blocks; /* of READ_BYTES, at the start of the file */
	enum ioctl_source source;
	unsigned streams;

	uint64_t ends_at;
	atomic_uint started;
	atomic_int err;
	atomic_uint_least64_t bytes, peer_hits;
	double seconds, processor_seconds; /* the second is negative if it cannot be told */
};

/* Deals with the blocks from `first` to `end`. */
typedef int stream_task(struct stream_trial *trial, int fd, uint64_t first, uint64_t end);

static int warm_part(struct stream_trial *trial, int fd, uint64_t first, uint64_t end)
{
	return measure_warm(trial->targets, fd, first * READ_PAGES, end * READ_PAGES);
}

/* It goes on into the other streams' parts, so that no readahead is wasted at the end of its own.
 */
static int read_round(struct stream_trial *trial, int fd, uint64_t first, uint64_t end)
{
	(void)end;
	struct ioctl_stream stream = { .source = trial->source };
	int err = targets_ioctl(trial->targets, fd, IOCTL_STREAM, &stream);
	if (err || fcntl(fd, F_SETFL, O_DIRECT))
		return err ?: -errno;
	void *buffer = aligned_alloc(PAGE_BYTES, READ_BYTES);
	if (!buffer)
		return -ENOMEM;
	uint64_t block = first;
	do {
		ssize_t got = pread(fd, buffer, READ_BYTES,
				    (off_t)(block++ % trial->blocks * READ_BYTES));
		if (got == READ_BYTES)
			trial->bytes += READ_BYTES;
		else
			err = got < 0 ? -errno : -ENODATA;
	} while (!err && clock_now() < trial->ends_at);
	free(buffer);
	err = err ?: targets_ioctl(trial->targets, fd, IOCTL_STREAM, &stream);
	trial->peer_hits += stream.peer_hits;
	return err;
}

static void *do_share(struct stream_trial *trial, stream_task *task)
{
	uint64_t share = trial->started++;
	int fd = open(trial->path, O_RDONLY | O_CLOEXEC);
	int err = fd < 0 ? -errno
			 : task(trial, fd, trial->blocks * share / trial->streams,
				trial->blocks * (share + 1) / trial->streams);
	close_if_open(fd);
	if (err)
		trial->err = err;
	return NULL;
}

static void *warmer(void *trial)
{
	return do_share(trial, warm_part);
}

static void *reader(void *trial)
{
	return do_share(trial, read_round);
}

static int run_threads(struct stream_trial *trial, void *(*run)(void *))
{
	pthread_t threads[MEASURE_STREAMS_MAX];
	unsigned count = 0;
	int err = 0;
	while (count < trial->streams &&
	       !(err = thread_start(&threads[count], "stream", run, trial)))
		count++;
	while (count)
		pthread_join(threads[--count], NULL);
	return err ?: trial->err;
}

/* Idle time is measured, whereas busy time is only sampled at each tick, with which a steady
 * stream can fall into step. */
static bool read_idle_time(double *seconds, unsigned *processors)
{
	FILE *stat = fopen("/proc/stat", "re");
	if (!stat)
		return false;
	char line[512];
	*seconds = 0;
	*processors = 0;
	while (fgets(line, sizeof(line), stat) && !strncmp(line, "cpu", 3)) {
		char *rest = line + 3;
		if (isdigit((unsigned char)*rest)) {
			++*processors;
			continue;
		}
		for (unsigned column = 0; column < 5; column++) {
			double ticks = (double)strtoull(rest, &rest, 10);
			if (column >= 3) /* idle, and waiting for I/O */
				*seconds += ticks / (double)sysconf(_SC_CLK_TCK);
		}
	}
	fclose(stat);
	return *processors;
}

static int run_trial(struct stream_trial *trial)
{
	double idle_before, idle_after;
	unsigned processors;
	bool known = read_idle_time(&idle_before, &processors);
	uint64_t began = clock_now();
	trial->ends_at = began + TRIAL_TIME;
	int err = run_threads(trial, reader);
	trial->seconds = (double)(clock_now() - began) / SECOND;
	trial->processor_seconds = -1;
	if (known && read_idle_time(&idle_after, &processors)) {
		double busy = trial->seconds * processors - (idle_after - idle_before);
		trial->processor_seconds = busy > 0 ? busy : 0;
	}
	return err;
}

static const char *source_name(const struct stream_trial *trial)
{
	return trial->source == IOCTL_FROM_POOL ? "pool" : "store";
}

static double mb_per_second(const struct stream_trial *trial)
{
	return (double)trial->bytes / 1e6 / trial->seconds;
}

static double processor_seconds_a_gb(const struct stream_trial *trial)
{
	return trial->processor_seconds / ((double)trial->bytes / 1e9);
}

static uint64_t store_bytes(const struct stream_trial *trial)
{
	return less(trial->bytes, trial->peer_hits * PAGE_BYTES);
}

static void print_json(const struct stream_trial *trials, unsigned count)
{
	json_t *rows = json_array();
	for (const struct stream_trial *trial = trials; trial < trials + count; trial++) {
		json_t *row = json_pack("{sssisf}", "source", source_name(trial), "streams",
					trial->streams, "mb_per_second", mb_per_second(trial));
		field_set(&row, "cpu_seconds_per_gb",
			  trial->processor_seconds < 0 ? json_null()
						       : json_real(processor_seconds_a_gb(trial)));
		field_set_count(&row, "bytes", trial->bytes);
		field_set_count(&row, "store_bytes", store_bytes(trial));
		field_append(&rows, row);
	}
	json_print(json_pack("{sIso}", "length", (json_int_t)trials->blocks * READ_BYTES, "trials",
			     rows));
}

static void print_table(const struct stream_trial *trials, unsigned count)
{
	printf("Reads of 1 MiB, past the page cache, over %s of the file\n\n%-8s %7s %10s %12s %16s\n",
	       format_bytes((double)trials->blocks * READ_BYTES).text, "SOURCE", "STREAMS", "MB/S",
	       "CPU S A GB", "FROM THE STORE");
	for (const struct stream_trial *trial = trials; trial < trials + count; trial++) {
		char cost[32] = "-";
		if (trial->processor_seconds >= 0)
			snprintf(cost, sizeof(cost), "%.2f", processor_seconds_a_gb(trial));
		printf("%-8s %7u %10s %12s %16s\n", source_name(trial), trial->streams,
		       format_count(mb_per_second(trial)).text, cost,
		       format_ratio((double)store_bytes(trial) / (double)trial->bytes).text);
	}
}

/* No more than half of the pool, or the last pages to be warmed could displace the first. */
static int fit_to_pool(struct stream_trial *trial)
{
	struct ioctl_pool pool = { 0 };
	int fd = open(trial->path, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return -errno;
	/* This waits for a daemon that has just started to meet a lender. */
	int err =
		warm_part(trial, fd, 0, 1) ?: targets_ioctl(trial->targets, fd, IOCTL_POOL, &pool);
	close(fd);
	if (!pool.unasked)
		trial->blocks = clamp_u64(pool.reach / 2 / READ_PAGES,
					  MEASURE_STREAM_BYTES_LEAST / READ_BYTES, trial->blocks);
	return err;
}

int measure_streams(const struct targets *targets, const char *path, uint64_t file_bytes,
		    unsigned streams, bool json)
{
	struct stream_trial warming = { .targets = targets,
					.path = path,
					.blocks = min_u64(file_bytes / READ_BYTES, BLOCKS_MAX),
					.streams = MEASURE_STREAMS_DEFAULT };
	int err = fit_to_pool(&warming) ?: run_threads(&warming, warmer);

	struct stream_trial trials[4];
	const unsigned widths = streams > 1 ? 2 : 1, count = 2 * widths;
	for (unsigned i = 0; !err && i < count; i++) {
		trials[i] = (struct stream_trial){
			.targets = targets,
			.path = path,
			.blocks = warming.blocks,
			.source = i < widths ? IOCTL_FROM_POOL : IOCTL_FROM_STORE,
			.streams = i % widths ? streams : 1,
		};
		err = run_trial(&trials[i]);
	}
	if (!err)
		(json ? print_json : print_table)(trials, count);
	return err;
}
