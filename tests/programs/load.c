/* Writes files of known content, and reads them back in many patterns, checking every byte.
 * Its memory does not grow with the files' size, so it can share a small cap with a daemon. */
#include <err.h>
#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

static const char usage[] =
	"usage: load read|write|trace|resident [OPTION...] FILE...\n"
	"  read      checks every byte; prints its totals as JSON, at the start and the end\n"
	"  write     writes --length bytes to each file, and syncs\n"
	"  trace     prints the numbers of the blocks that `read` would read\n"
	"  resident  prints how many pages are in the page cache\n"
	"  --pattern=sequential|shuffle|random|zipf|exponential|streams\n"
	"  --block=BYTES    the size of a read (4096); the files' blocks are numbered as one run\n"
	"  --passes=N, --ops=N, --seconds=S   when to stop (one pass); SIGTERM also stops it\n"
	"  --offset=BYTES, --length=BYTES     the part of each file to use\n"
	"  --skew=X         Zipf's exponent (0.99), or the exponential's mean as a share (0.2)\n"
	"  --streams=N      how many sequential streams to interleave (4)\n"
	"  --seed=N         picks the content, with the file's base name (0)\n"
	"  --order=N        picks the random order (a new one each run)\n"
	"  --threads=N, --mmap, --direct\n"
	"  --whole          a thread opens a file, reads it to its end in blocks, and closes it;\n"
	"                   the pattern then orders the files, and --ops counts them\n"
	"  --fork           with --whole, each file is read by a new process\n"
	"  --list           FILE has lines of \"SIZE PATH\"; these get no stat and no fsync\n"
	"  --zeros          the files hold zeros\n"
	"  --no-advice      do not tell the kernel that reads are random\n"
	"  --progress       also print the totals five times a second\n";

enum pattern { SEQUENTIAL, STREAMS, SHUFFLE, RANDOM, ZIPF, EXPONENTIAL };
static const char *const pattern_names[] = { "sequential", "streams", "shuffle",
					     "random",	   "zipf",    "exponential" };

/* With more files than this, each is opened for one access and closed again. */
enum { KEPT_OPEN = 64 };
enum { MOST_THREADS = 1024, WORDS = PAGE_BYTES / sizeof(uint64_t) };

struct load_file {
	const char *path;
	uint64_t key, first_block, end;
	int descriptor;
	char *map;
};

static struct {
	enum pattern pattern;
	uint64_t block, passes, ops, offset, length, streams, seed, order, threads;
	double seconds, skew;
	int write, mmap, direct, zeros, no_advice, progress, list, whole, fork;
} options = { .block = PAGE_BYTES, .streams = 4, .threads = 1 };

static struct load_file *files;
static size_t file_count;
static uint64_t block_count, started_at, ends_at = NEVER;
static atomic_uint_least64_t next_op, done_ops, done_bytes, worst_ns, running;
static atomic_bool stopping;

/* A page's words rise from its first by this step. tests/harness/load.py has the same formula. */
static uint64_t word_step(void)
{
	return options.zeros ? 0 : 0x9e3779b97f4a7c15;
}

static uint64_t first_word(const struct load_file *file, uint64_t page)
{
	return options.zeros ? 0 : mix64(file->key + page);
}

/* Fills `into` with the pages from `page` on. */
static void generate(const struct load_file *file, uint64_t page, uint64_t count, uint64_t *into)
{
	const uint64_t step = word_step();
	for (uint64_t i = 0; i < count; i++) {
		uint64_t word = first_word(file, page + i);
		for (size_t j = 0; j < WORDS; j++, word += step)
			*into++ = word;
	}
}

/* It stores nothing, so that checking adds little to what a benchmark measures. */
static bool page_matches(const char *bytes, uint64_t word, uint64_t step)
{
	uint64_t differences = 0;
	for (size_t i = 0; i < WORDS; i++, word += step) {
		uint64_t found;
		memcpy(&found, bytes + i * sizeof(found), sizeof(found));
		differences |= found ^ word;
	}
	return !differences;
}

static bool matches(const struct load_file *file, const char *bytes, size_t size, uint64_t offset)
{
	for (size_t at = 0, part; at < size; at += part) {
		const uint64_t page = (offset + at) / PAGE_BYTES, lead = (offset + at) % PAGE_BYTES;
		part = min_u64(size - at, PAGE_BYTES - lead);
		if (part == PAGE_BYTES) {
			if (!page_matches(bytes + at, first_word(file, page), word_step()))
				return false;
			continue;
		}
		uint64_t expected[WORDS];
		generate(file, page, 1, expected);
		if (memcmp(bytes + at, (char *)expected + lead, part) != 0)
			return false;
	}
	return true;
}

static void check(const struct load_file *file, const char *bytes, size_t size, uint64_t offset)
{
	if (!matches(file, bytes, size, offset))
		errx(1, "WRONG BYTES in %s, in the %zu at %" PRIu64, file->path, size, offset);
}

/* A keyed permutation of the blocks that needs no table: a Feistel network, walked until it
 * lands in range. */
static uint64_t permute(uint64_t index, uint64_t key)
{
	const int half = (65 - __builtin_clzll(block_count)) / 2;
	const uint64_t mask = ((uint64_t)1 << half) - 1;
	do {
		uint64_t left = index >> half, right = index & mask;
		for (uint64_t round = 0; round < 4; round++) {
			uint64_t mixed = left ^ (mix64(key + (round << 56) + right) & mask);
			left = right;
			right = mixed;
		}
		index = left << half | right;
	} while (index >= block_count);
	return index;
}

/* Inverts the distribution's continuous form. Rank 0 is the most popular. */
static uint64_t skewed_rank(uint64_t random)
{
	const double uniform = (double)(random >> 11) * 0x1p-53, count = (double)block_count;
	double rank;
	if (options.pattern == EXPONENTIAL) {
		rank = -options.skew * count * log1p(uniform * expm1(-1 / options.skew));
	} else if (options.skew == 1) {
		rank = pow(count + 1, uniform) - 1;
	} else {
		double power = 1 - options.skew;
		rank = pow(1 + uniform * (pow(count + 1, power) - 1), 1 / power) - 1;
	}
	return min_u64((uint64_t)rank, block_count - 1);
}

static uint64_t block_of(uint64_t op)
{
	const uint64_t index = op % block_count, order = mix64(options.order);
	const uint64_t stride = block_count / options.streams;
	switch (options.pattern) {
	case SEQUENTIAL:
		return index;
	case STREAMS:
		if (index >= stride * options.streams)
			return index;
		return index % options.streams * stride + index / options.streams;
	case SHUFFLE:
		return permute(index, mix64(order + op / block_count));
	case RANDOM:
		return mix64(order + op) % block_count;
	default: /* The same blocks are popular in every run. */
		return permute(skewed_rank(mix64(order + op)), 0);
	}
}

static const struct load_file *file_of(uint64_t block)
{
	size_t low = 0, high = file_count;
	while (high - low > 1) {
		size_t middle = (low + high) / 2;
		if (files[middle].first_block <= block)
			low = middle;
		else
			high = middle;
	}
	return &files[low];
}

static void open_file(struct load_file *file)
{
	int flags = (options.write ? O_RDWR | O_CREAT : O_RDONLY) | (options.direct ? O_DIRECT : 0);
	file->descriptor = open(file->path, flags, 0644);
	if (file->descriptor < 0)
		err(1, "open %s", file->path);
	if (options.mmap && file->end) {
		file->map = mmap(NULL, file->end, PROT_READ | (options.write ? PROT_WRITE : 0),
				 MAP_SHARED, file->descriptor, 0);
		if (file->map == MAP_FAILED)
			err(1, "mmap %s", file->path);
	} else if (options.pattern >= SHUFFLE && !options.no_advice && !options.whole) {
		posix_fadvise(file->descriptor, 0, 0, POSIX_FADV_RANDOM);
	}
}

static void close_file(const struct load_file *file)
{
	if (file->map)
		munmap(file->map, file->end);
	if ((options.write && !options.list && fsync(file->descriptor)) || close(file->descriptor))
		err(1, "close %s", file->path);
}

static void transfer(const struct load_file *file, char *buffer, size_t size, uint64_t offset)
{
	if (file->map) {
		char *mapped = file->map + offset;
		memcpy(options.write ? mapped : buffer, options.write ? buffer : mapped, size);
		return;
	}
	ssize_t moved = options.write ? pwrite(file->descriptor, buffer, size, (off_t)offset)
				      : pread(file->descriptor, buffer, size, (off_t)offset);
	if (moved < 0)
		err(1, "%s at %" PRIu64, file->path, offset);
	if ((size_t)moved != size)
		errx(1, "%s at %" PRIu64 ": %zd bytes of %zu", file->path, offset, moved, size);
}

static void count_op(uint64_t bytes, uint64_t ns)
{
	uint64_t worst = worst_ns;
	while (ns > worst && !atomic_compare_exchange_weak(&worst_ns, &worst, ns)) {
	}
	done_ops++;
	done_bytes += bytes;
}

/* Reads and checks one block, or writes it. Returns the time at which that ended. */
static uint64_t access_block(uint64_t block, char *buffer)
{
	struct load_file file = *file_of(block);
	const uint64_t offset = options.offset + (block - file.first_block) * options.block;
	const size_t size = min_u64(options.block, file.end - offset), lead = offset % PAGE_BYTES;
	if (options.write)
		generate(&file, offset / PAGE_BYTES, pages_in(lead + size), (uint64_t *)buffer);

	const uint64_t before = clock_now();
	if (file_count > KEPT_OPEN)
		open_file(&file);
	transfer(&file, options.write ? buffer + lead : buffer, size, offset);
	if (file_count > KEPT_OPEN)
		close_file(&file);
	const uint64_t after = clock_now();

	if (!options.write)
		check(&file, buffer, size, offset);
	count_op(size, after - before);
	return after;
}

/* As most programs do, it reads until it is told that the file has ended. */
static void read_whole(struct load_file file, char *buffer)
{
	uint64_t offset = 0;
	open_file(&file);
	for (ssize_t got; (got = read(file.descriptor, buffer, options.block)); offset += got) {
		if (got < 0)
			err(1, "%s at %" PRIu64, file.path, offset);
		check(&file, buffer, (size_t)got, offset);
	}
	if (offset != file.end)
		errx(1, "%s: %" PRIu64 " bytes of %" PRIu64, file.path, offset, file.end);
	close_file(&file);
}

static void read_whole_in_child(const struct load_file *file, char *buffer)
{
	const pid_t child = fork();
	if (!child) {
		read_whole(*file, buffer);
		_exit(0);
	}
	int status;
	if (child < 0 || waitpid(child, &status, 0) < 0)
		err(1, "a process for %s", file->path);
	if (status)
		errx(1, "the process for %s failed", file->path);
}

/* Returns the time at which the file was closed. */
static uint64_t access_file(const struct load_file *file, char *buffer)
{
	const uint64_t before = clock_now();
	if (options.fork)
		read_whole_in_child(file, buffer);
	else
		read_whole(*file, buffer);
	const uint64_t after = clock_now();
	count_op(file->end, after - before);
	return after;
}

static void *work(void *unused)
{
	char *buffer = aligned_alloc(PAGE_BYTES, (pages_in(options.block) + 1) * PAGE_BYTES);
	if (!buffer)
		errx(1, "out of memory");
	for (uint64_t op = next_op++; op < options.ops && !stopping; op = next_op++) {
		const uint64_t block = block_of(op);
		const uint64_t now = options.whole ? access_file(&files[block], buffer)
						   : access_block(block, buffer);
		if (now >= ends_at)
			break;
	}
	free(buffer);
	running--;
	return unused;
}

static void print_totals(void)
{
	printf("{\"ops\": %" PRIu64 ", \"bytes\": %" PRIu64
	       ", \"seconds\": %.9f, \"worst_ms\": %.3f}\n",
	       (uint64_t)done_ops, (uint64_t)done_bytes, (double)(clock_now() - started_at) / 1e9,
	       (double)worst_ns / 1e6);
	fflush(stdout);
}

static void on_signal(int number)
{
	(void)number;
	stopping = true;
}

static void run(void)
{
	pthread_t threads[MOST_THREADS];
	const size_t count = clamp_u64(options.threads, 1, COUNT_OF(threads));
	const size_t kept = file_count > KEPT_OPEN || options.whole ? 0 : file_count;
	for (size_t i = 0; i < kept; i++)
		open_file(&files[i]);
	signal(SIGTERM, on_signal);
	started_at = clock_now();
	if (options.seconds > 0)
		ends_at = started_at + (uint64_t)(options.seconds * 1e9);
	print_totals();

	running = count;
	for (size_t i = 0; i < count; i++)
		if (pthread_create(&threads[i], NULL, work, NULL))
			errx(1, "cannot start a thread");
	for (unsigned tick = 1; options.progress && running; tick++) {
		usleep(10000);
		if (tick % 20 == 0)
			print_totals();
	}
	for (size_t i = 0; i < count; i++)
		pthread_join(threads[i], NULL);
	for (size_t i = 0; i < kept; i++)
		close_file(&files[i]);
	print_totals();
}

static uint64_t count_resident(struct load_file *file)
{
	const uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
	unsigned char present[4096];
	uint64_t bytes = 0;
	options.mmap = true;
	open_file(file);
	for (uint64_t at = 0; at < file->end; at += sizeof(present) * page) {
		size_t size = min_u64(sizeof(present) * page, file->end - at);
		if (mincore(file->map + at, size, present))
			err(1, "mincore %s", file->path);
		for (size_t i = 0; i * page < size; i++)
			bytes += (present[i] & 1) * page;
	}
	close_file(file);
	return bytes / PAGE_BYTES;
}

static void add_file(const char *path, uint64_t end)
{
	if (!(file_count & (file_count + 1)))
		files = reallocarray(files, 2 * file_count + 1, sizeof(*files));
	if (!files)
		errx(1, "out of memory");
	struct load_file *file = &files[file_count++];
	*file = (struct load_file){ .path = path,
				    .key = mix64(options.seed + 1),
				    .first_block = block_count,
				    .end = max_u64(end, options.offset) };
	for (const char *letter = basename(path); *letter; letter++)
		file->key = mix64(file->key ^ (unsigned char)*letter);
	if (options.whole)
		block_count++;
	else
		block_count += (file->end - options.offset + options.block - 1) / options.block;
}

static void add_list(const char *name)
{
	FILE *list = fopen(name, "re");
	if (!list)
		err(1, "open %s", name);
	static char *text; /* which the files' paths point into */
	size_t room = 0;
	if (text || getdelim(&text, &room, '\0', list) < 0)
		errx(2, "give one list, that is not empty");
	fclose(list);
	for (char *rest = text, *line; (line = strsep(&rest, "\n")) && *line;) {
		char *after;
		uint64_t size = strtoull(line, &after, 10);
		if (*after != ' ')
			errx(2, "not a size and a path: %s", line);
		add_file(after + 1, size);
	}
}

static void add_operand(const char *path)
{
	struct stat status;
	if (options.list)
		add_list(path);
	else if (options.length || options.write)
		add_file(path, options.offset + options.length);
	else if (stat(path, &status))
		err(1, "stat %s", path);
	else
		add_file(path, (uint64_t)status.st_size);
}

static enum pattern parse_pattern(const char *name)
{
	for (size_t i = 0; i < COUNT_OF(pattern_names); i++)
		if (strcmp(name, pattern_names[i]) == 0)
			return (enum pattern)i;
	errx(2, "no such pattern: %s", name);
}

static double parse_number(const char *text)
{
	char *end;
	double number = strtod(text, &end);
	if (end == text || *end || !(number >= 0))
		errx(2, "not a number: %s", text);
	return number;
}

static bool parse_options(int argc, char **argv)
{
	/* The options that take a whole number come first, in the same order in both tables. */
	uint64_t *const numbers[] = { &options.block,  &options.passes, &options.ops,
				      &options.offset, &options.length, &options.streams,
				      &options.seed,   &options.order,	&options.threads };
	static const struct option known[] = {
		{ "block", required_argument, NULL, 'n' },
		{ "passes", required_argument, NULL, 'n' },
		{ "ops", required_argument, NULL, 'n' },
		{ "offset", required_argument, NULL, 'n' },
		{ "length", required_argument, NULL, 'n' },
		{ "streams", required_argument, NULL, 'n' },
		{ "seed", required_argument, NULL, 'n' },
		{ "order", required_argument, NULL, 'n' },
		{ "threads", required_argument, NULL, 'n' },
		{ "pattern", required_argument, NULL, 'p' },
		{ "seconds", required_argument, NULL, 's' },
		{ "skew", required_argument, NULL, 'k' },
		{ "mmap", no_argument, &options.mmap, 1 },
		{ "direct", no_argument, &options.direct, 1 },
		{ "list", no_argument, &options.list, 1 },
		{ "whole", no_argument, &options.whole, 1 },
		{ "fork", no_argument, &options.fork, 1 },
		{ "zeros", no_argument, &options.zeros, 1 },
		{ "no-advice", no_argument, &options.no_advice, 1 },
		{ "progress", no_argument, &options.progress, 1 },
		{ 0 },
	};
	options.order = clock_now();
	for (int found, index = 0; (found = getopt_long(argc, argv, "", known, &index)) != -1;) {
		if (found == 'n')
			*numbers[index] = (uint64_t)parse_number(optarg);
		else if (found == 'p')
			options.pattern = parse_pattern(optarg);
		else if (found == 's')
			options.seconds = parse_number(optarg);
		else if (found == 'k')
			options.skew = parse_number(optarg);
		else if (found)
			return false;
	}
	if (options.skew == 0)
		options.skew = options.pattern == ZIPF ? 0.99 : 0.2;
	return argc - optind >= 2 && options.block && options.streams;
}

int main(int argc, char **argv)
{
	if (!parse_options(argc, argv)) {
		fputs(usage, stderr);
		return 2;
	}
	const char *verb = argv[optind];
	options.write = strcmp(verb, "write") == 0;
	if (options.whole ? options.write || options.mmap || options.offset : options.fork)
		errx(2, "--whole only reads, with no --mmap or --offset, and --fork needs it");
	for (int i = optind + 1; i < argc; i++)
		add_operand(argv[i]);
	if (options.passes || !block_count)
		options.ops = options.passes * block_count;
	else if (!options.ops)
		options.ops = options.seconds > 0 ? UINT64_MAX : block_count;

	if (options.write || strcmp(verb, "read") == 0) {
		run();
	} else if (strcmp(verb, "trace") == 0) {
		for (uint64_t op = 0; op < options.ops; op++)
			printf("%" PRIu64 "\n", block_of(op));
	} else if (strcmp(verb, "resident") == 0) {
		uint64_t pages = 0;
		for (size_t i = 0; i < file_count; i++)
			pages += count_resident(&files[i]);
		printf("%" PRIu64 "\n", pages);
	} else {
		errx(2, "no such command: %s", verb);
	}
	return 0;
}
