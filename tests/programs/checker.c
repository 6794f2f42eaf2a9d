/* Mixes every way of reading and changing files, from several threads, and checks each byte read
 * against a model in memory. The seed fixes each thread's choices, though not how they interleave.
 *
 * Threads share the files. An operation locks the stripes that it touches, or the whole file if it
 * changes the size or the name, so the model is exact while the file system sees overlapping
 * requests, readahead and writeback. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

static const char usage[] =
	"usage: checker [--outside] [--ways] DIRECTORY BACKING SEED HANG_SECONDS [CGROUP_PROCS]\n"
	"Works in DIRECTORY until its standard input ends, then checks the files there and in\n"
	"BACKING. It joins the cgroup once its model is in memory, outside the limit.\n"
	"With --outside it also changes files in BACKING, and then opens or locks them.\n"
	"With --ways it often closes a file and streams it, so that its next open may go another way.\n";

enum { THREADS = 4, FILES = 6, HISTORY = 4096 };
enum { ALIGNED = 1, PAST_END = 2, WHOLE_FILE = 4, NO_LOCK = 8, OUTSIDE = 16, WAYS = 32 };
#define FILE_BYTES (6 * MIB)
#define STRIPE_BYTES (32 * KIB)
#define MOST_BYTES (256 * KIB)
#define CLOCK_TICK_US 11000
#define RELEASE_US 2000 /* for the daemon to hear of a close, most times */

struct change {
	const char *name;
	uint64_t offset, length, at;
};

struct checked_file {
	pthread_rwlock_t lock; /* held for writing to change what follows, but for the bytes */
	unsigned number;
	atomic_uint names;
	int fd, direct;
	int reader; /* with --ways, the first to have opened it; else 0 */
	uint64_t size;

	uint8_t *model; /* zeros beyond `size` */
	pthread_mutex_t stripes[FILE_BYTES / STRIPE_BYTES];
	struct change history[HISTORY]; /* for the report of a failure */
	atomic_uint changes;
};

struct checker_thread {
	pthread_t thread;
	uint64_t random;
	uint8_t *buffer;
	int peeking[FILES]; /* descriptors of its own; or 0 */
	const char *_Atomic doing;
	atomic_uint_least64_t since; /* 0 once it has ended */

	/* The operation in hand. */
	struct checked_file *file;
	uint64_t offset, length;
};

static struct checked_file files[FILES];
static struct checker_thread workers[THREADS];
static int directory, backing;
static unsigned left_out = OUTSIDE | WAYS; /* kinds of operation */
static atomic_bool stopping;

static uint64_t below(struct checker_thread *w, uint64_t bound)
{
	return bound ? random_next(&w->random) % bound : 0;
}

static long must(const struct checker_thread *w, long result, const char *call)
{
	if (result < 0)
		err(1, "%s of file %u at %" PRIu64 "+%" PRIu64 ": %s", w->doing, w->file->number,
		    w->offset, w->length, call);
	return result;
}

#define MUST(w, call) must(w, call, #call)

static void expect(const struct checker_thread *w, const char *what, uint64_t got, uint64_t wanted)
{
	if (got != wanted)
		errx(1, "wrong %s: %" PRIu64 " for %" PRIu64 " in %s of file %u at %" PRIu64, what,
		     got, wanted, w->doing, w->file->number, w->offset);
}

static void remember(struct checker_thread *w, uint64_t offset, uint64_t length)
{
	unsigned index = w->file->changes++ % HISTORY;
	w->file->history[index] = (struct change){ w->doing, offset, length, clock_now() };
}

static void compare(const struct checker_thread *w, const uint8_t *bytes, uint64_t length)
{
	const struct checked_file *file = w->file;
	const uint8_t *model = file->model + w->offset;
	if (!memcmp(bytes, model, length))
		return;
	uint64_t first = 0, end = length;
	while (first < end && bytes[first] == model[first])
		first++;
	while (end > first && bytes[end - 1] == model[end - 1])
		end--;
	uint64_t bad = w->offset + first;
	for (unsigned i = file->changes - min_u64(file->changes, HISTORY); i != file->changes;
	     i++) {
		const struct change *change = &file->history[i % HISTORY];
		if (change->offset <= bad && bad - change->offset < change->length)
			warnx("%8.1f ms ago: %s at %" PRIu64 "+%" PRIu64,
			      (double)(clock_now() - change->at) / MILLISECOND, change->name,
			      change->offset, change->length);
	}
	errx(1,
	     "wrong bytes from %" PRIu64 " to %" PRIu64 " in %s of file %u (%" PRIu64
	     " long): %#x for %#x",
	     bad, w->offset + end, w->doing, file->number, file->size, bytes[first], model[first]);
}

/* Makes up new bytes, in the buffer and in the model. */
static void invent(struct checker_thread *w)
{
	for (uint64_t at = 0; at < w->length; at += sizeof(uint64_t)) {
		uint64_t word = random_next(&w->random);
		memcpy(w->buffer + at, &word, sizeof(word));
	}
	memcpy(w->file->model + w->offset, w->buffer, w->length);
	remember(w, w->offset, w->length);
}

static void read_from(struct checker_thread *w, int fd)
{
	long got = MUST(w, pread(fd, w->buffer, w->length, (off_t)w->offset));
	expect(w, "length", got, min_u64(w->length, w->file->size - w->offset));
	compare(w, w->buffer, got);
}

static void write_to(struct checker_thread *w, int fd)
{
	invent(w);
	expect(w, "length", MUST(w, pwrite(fd, w->buffer, w->length, (off_t)w->offset)), w->length);
}

static void read_buffered(struct checker_thread *w)
{
	read_from(w, w->file->reader && below(w, 2) ? w->file->reader : w->file->fd);
}

static void read_direct(struct checker_thread *w)
{
	read_from(w, w->file->direct);
}

static void write_buffered(struct checker_thread *w)
{
	write_to(w, w->file->fd);
}

static void write_direct(struct checker_thread *w)
{
	write_to(w, w->file->direct);
}

static void use_mapping(struct checker_thread *w, int sharing, bool change)
{
	uint64_t skip = w->offset % (uint64_t)getpagesize(), size = skip + w->length;
	bool by_reader = w->file->reader && !change && below(w, 2);
	uint8_t *map = mmap(NULL, size, PROT_READ | (by_reader ? 0 : PROT_WRITE), sharing,
			    by_reader ? w->file->reader : w->file->fd, (off_t)(w->offset - skip));
	must(w, map == MAP_FAILED ? -1 : 0, "mmap");
	/* Reading around each fault would swamp the rest of the mix. */
	if (below(w, 16))
		madvise(map, size, MADV_RANDOM);
	compare(w, map + skip, w->length);
	if (change && sharing == MAP_SHARED) {
		invent(w);
		memcpy(map + skip, w->buffer, w->length);
		if (below(w, 2))
			MUST(w, msync(map, size, MS_SYNC));
	} else if (change) {
		memset(map + skip, 0x55, w->length); /* which must never reach the file */
	}
	MUST(w, munmap(map, size));
}

static void read_mapped(struct checker_thread *w)
{
	use_mapping(w, MAP_SHARED, false);
}

static void write_mapped(struct checker_thread *w)
{
	use_mapping(w, MAP_SHARED, true);
}

static void write_private(struct checker_thread *w)
{
	use_mapping(w, MAP_PRIVATE, true);
}

static void punch_hole(struct checker_thread *w)
{
	MUST(w, fallocate(w->file->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)w->offset,
			  (off_t)w->length));
	memset(w->file->model + w->offset, 0, w->length);
	remember(w, w->offset, w->length);
}

static void sync_file(struct checker_thread *w)
{
	MUST(w, below(w, 2) ? fsync(w->file->fd) : fdatasync(w->file->fd));
}

/* From any file that is not in use just now, or from elsewhere in this one. */
static void copy_range(struct checker_thread *w)
{
	struct checked_file *target = w->file, *source = &files[below(w, FILES)];
	if (source != target && pthread_rwlock_trywrlock(&source->lock))
		source = target;
	uint64_t from = below(w, source->size);
	uint64_t length = min_u64(w->length, source->size - from);
	if (source != target || from + length <= w->offset || w->offset + length <= from) {
		off_t in = (off_t)from, out = (off_t)w->offset;
		uint64_t copied =
			MUST(w, copy_file_range(source->fd, &in, target->fd, &out, length, 0));
		memcpy(target->model + w->offset, source->model + from, copied);
		target->size = max_u64(target->size, w->offset + copied);
		remember(w, w->offset, copied);
	}
	if (source != target)
		pthread_rwlock_unlock(&source->lock);
}

static int open_name(struct checker_thread *w, int where, unsigned names, int flags)
{
	char name[32];
	snprintf(name, sizeof(name), "%u.%u", w->file->number, names);
	return (int)MUST(w, openat(where, name, flags, 0600));
}

static void append(struct checker_thread *w)
{
	struct checked_file *file = w->file;
	w->offset = file->size;
	w->length = min_u64(w->length, FILE_BYTES - file->size);
	int fd = open_name(w, directory, file->names, O_WRONLY | O_APPEND);
	invent(w);
	expect(w, "length", MUST(w, write(fd, w->buffer, w->length)), w->length);
	MUST(w, close(fd));
	file->size += w->length;
}

static void write_past_end(struct checker_thread *w)
{
	w->offset = w->file->size + below(w, 3 * PAGE_BYTES);
	if (w->offset + w->length > FILE_BYTES)
		return;
	write_buffered(w);
	w->file->size = w->offset + w->length;
}

static void resize(struct checker_thread *w, int fd)
{
	struct checked_file *file = w->file;
	uint64_t size = FILE_BYTES - below(w, FILE_BYTES / 8);
	MUST(w, ftruncate(fd, (off_t)size));
	uint64_t kept = min_u64(size, file->size);
	memset(file->model + kept, 0, FILE_BYTES - kept);
	remember(w, kept, FILE_BYTES - kept);
	file->size = size;
}

static void truncate_file(struct checker_thread *w)
{
	resize(w, w->file->fd);
}

static void close_descriptor(struct checker_thread *w, int *fd)
{
	if (*fd)
		MUST(w, close(*fd));
	*fd = 0;
}

static void reopen(struct checker_thread *w)
{
	struct checked_file *file = w->file;
	close_descriptor(w, &file->fd);
	close_descriptor(w, &file->direct);
	file->fd = open_name(w, directory, file->names, O_RDWR);
	file->direct = open_name(w, directory, file->names, O_RDWR | O_DIRECT);
	if (below(w, 8))
		posix_fadvise(file->fd, 0, 0, POSIX_FADV_RANDOM);
	struct stat status;
	MUST(w, fstat(file->fd, &status));
	expect(w, "size", status.st_size, file->size);
}

static void move_name(struct checker_thread *w, unsigned from, unsigned to)
{
	char old[32], new[32];
	snprintf(old, sizeof(old), "%u.%u", w->file->number, from);
	snprintf(new, sizeof(new), "%u.%u", w->file->number, to);
	MUST(w, renameat(directory, old, directory, new));
}

static void rename_file(struct checker_thread *w)
{
	move_name(w, w->file->names, w->file->names + 1);
	w->file->names++;
}

static void close_all(struct checker_thread *w)
{
	struct checked_file *file = w->file;
	close_descriptor(w, &file->fd);
	close_descriptor(w, &file->direct);
	close_descriptor(w, &file->reader);
}

/* Leaves it open, for the other operations to use. */
static void stream(struct checker_thread *w)
{
	struct checked_file *file = w->file;
	usleep(below(w, 4) ? RELEASE_US : 0);
	file->reader = open_name(w, directory, file->names, O_RDONLY);
	w->length = MOST_BYTES;
	for (w->offset = 0; w->offset <= file->size; w->offset += MOST_BYTES)
		read_from(w, file->reader);
}

/* A mapping writes to the file while it has no descriptor, and later opens must see that. */
static void change_way(struct checker_thread *w)
{
	struct checked_file *file = w->file;
	uint8_t *lasting = NULL;
	if (!below(w, 4)) {
		lasting = mmap(NULL, FILE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, file->fd, 0);
		must(w, lasting == MAP_FAILED ? -1 : 0, "mmap");
	}
	uint64_t offset = w->offset, length = w->length;
	for (uint64_t rounds = 1 + below(w, 2); rounds; rounds--) {
		if (file->fd)
			posix_fadvise(file->fd, 0, 0, POSIX_FADV_DONTNEED);
		close_all(w);
		w->offset = offset;
		w->length = length;
		if (lasting) {
			invent(w);
			memcpy(lasting + offset, w->buffer, length);
		}
		stream(w);
	}
	if (lasting)
		MUST(w, munmap(lasting, FILE_BYTES));
	reopen(w);
}

/* Gives it new content: in place, or in a new file that is renamed over it. */
static void rewrite(struct checker_thread *w)
{
	struct checked_file *file = w->file;
	unsigned name = file->names + (unsigned)below(w, 2);
	close_descriptor(w, &file->reader);
	int fd = open_name(w, directory, name, O_WRONLY | O_CREAT | O_TRUNC);
	memset(file->model, 0, FILE_BYTES);
	file->size = FILE_BYTES - below(w, FILE_BYTES / 8);
	for (w->offset = 0; w->offset < file->size; w->offset += w->length) {
		w->length = min_u64(MOST_BYTES, file->size - w->offset);
		write_to(w, fd);
	}
	MUST(w, close(fd));
	move_name(w, name, file->names);
	if (!(left_out & WAYS)) { /* only a file that no one has opened to change passes through */
		close_all(w);
		fd = open_name(w, directory, file->names, O_RDONLY);
		MUST(w, fsync(fd));
		posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
		MUST(w, close(fd));
		stream(w);
	}
	reopen(w);
}

/* Mostly short, and often at the end of the file, where the faults are. */
static void choose_range(struct checker_thread *w, unsigned flags)
{
	uint64_t size = w->file->size;
	w->length = 1 + below(w, below(w, 16) ? 3 * PAGE_BYTES : MOST_BYTES);
	w->offset = below(w, 16) ? below(w, size) : size - 1 - below(w, 2 * PAGE_BYTES);
	w->length = min_u64(w->length, (flags & PAST_END ? FILE_BYTES : size) - w->offset);
	if (flags & ALIGNED) {
		w->offset -= w->offset % PAGE_BYTES;
		w->length = pages_in(w->length) * PAGE_BYTES;
		if (!(flags & PAST_END) && w->offset + w->length > size)
			w->offset -= PAGE_BYTES;
	}
}

static void change_in_store(struct checker_thread *w)
{
	struct checked_file *file = w->file;
	int fd = open_name(w, backing, file->names, O_WRONLY);
	if (!below(w, 3)) {
		resize(w, fd);
	} else {
		w->offset = below(w, 2) ? w->offset : file->size;
		w->length = min_u64(w->length, FILE_BYTES - w->offset);
		write_to(w, fd);
		file->size = max_u64(file->size, w->offset + w->length);
	}
	MUST(w, close(fd));
}

/* As another node would, with which this one shares the file by locks, or close-to-open. */
static void change_outside(struct checker_thread *w)
{
	struct checked_file *file = w->file;
	MUST(w, fsync(file->fd));
	usleep(CLOCK_TICK_US); /* in the tick of our own change, the store's times would not move */
	for (uint64_t changes = 1 + below(w, 3); changes; changes--) {
		choose_range(w, 0);
		change_in_store(w);
		usleep(below(w, 2) ? below(w, 1000) : 0);
	}
	struct flock all = { .l_type = F_WRLCK };
	uint64_t way = below(w, 3);
	if (way == 0) {
		reopen(w);
	} else if (way == 1) {
		MUST(w, flock(file->fd, LOCK_EX));
		MUST(w, flock(file->fd, LOCK_UN));
	} else {
		MUST(w, fcntl(file->fd, F_SETLKW, &all));
		all.l_type = F_UNLCK;
		MUST(w, fcntl(file->fd, F_SETLK, &all));
	}
	w->offset = min_u64(w->offset, file->size - 1);
	read_buffered(w);
}

/* Holds no lock, so it may see anything. It brings pages and sizes in at the worst moments. */
static void peek(struct checker_thread *w)
{
	int *fd = &w->peeking[w->file->number];
	if (*fd <= 0 || !below(w, 200)) {
		char name[32];
		snprintf(name, sizeof(name), "%u.%u", w->file->number, w->file->names);
		if (*fd > 0)
			MUST(w, close(*fd));
		*fd = openat(directory, name, O_RDONLY);
		if (*fd < 0 && errno == ENOENT)
			return;
		posix_fadvise((int)must(w, *fd, "open"), 0, 0, POSIX_FADV_RANDOM);
	}
	struct stat status;
	MUST(w, fstat(*fd, &status));
	w->length = 1 + below(w, 3 * PAGE_BYTES);
	w->offset = less(status.st_size, below(w, below(w, 2) ? w->length : FILE_BYTES));
	MUST(w, pread(*fd, w->buffer, w->length, (off_t)w->offset));
}

static const struct checked_operation {
	const char *name;
	void (*run)(struct checker_thread *w);
	unsigned weight, flags;
} operations[] = {
	{ "read", read_buffered, 4000, PAST_END },
	{ "aligned read", read_buffered, 2000, ALIGNED | PAST_END },
	{ "direct read", read_direct, 200, ALIGNED | PAST_END },
	{ "mapped read", read_mapped, 500, 0 },
	{ "write", write_buffered, 500, 0 },
	{ "aligned write", write_buffered, 400, ALIGNED },
	{ "direct write", write_direct, 150, ALIGNED },
	{ "mapped write", write_mapped, 150, 0 },
	{ "private write", write_private, 100, 0 },
	{ "hole punch", punch_hole, 60, 0 },
	{ "sync", sync_file, 10, 0 },
	{ "copy", copy_range, 60, WHOLE_FILE },
	{ "append", append, 40, WHOLE_FILE },
	{ "write past the end", write_past_end, 20, WHOLE_FILE },
	{ "truncate", truncate_file, 12, WHOLE_FILE },
	{ "reopen", reopen, 30, WHOLE_FILE },
	{ "rename", rename_file, 10, WHOLE_FILE },
	{ "rewrite", rewrite, 2, WHOLE_FILE },
	{ "change of way", change_way, 30, WHOLE_FILE | WAYS },
	{ "rewrite and stream", rewrite, 15, WHOLE_FILE | WAYS },
	{ "outside change", change_outside, 20, WHOLE_FILE | OUTSIDE },
	{ "peek", peek, 2000, NO_LOCK | OUTSIDE },
};

static atomic_uint_least64_t done[COUNT_OF(operations)];

static unsigned weight_of(const struct checked_operation *operation)
{
	return operation->flags & left_out ? 0 : operation->weight;
}

static const struct checked_operation *choose_operation(struct checker_thread *w)
{
	uint64_t total = 0;
	for (size_t i = 0; i < COUNT_OF(operations); i++)
		total += weight_of(&operations[i]);
	const struct checked_operation *operation = operations;
	for (uint64_t lot = below(w, total); lot >= weight_of(operation); operation++)
		lot -= weight_of(operation);
	return operation;
}

static void operate(struct checker_thread *w, const struct checked_operation *operation)
{
	struct checked_file *file = w->file = &files[below(w, FILES)];
	done[operation - operations]++;
	if (operation->flags & NO_LOCK) {
		w->doing = operation->name;
		operation->run(w);
		return;
	}
	if (operation->flags & WHOLE_FILE)
		pthread_rwlock_wrlock(&file->lock);
	else
		pthread_rwlock_rdlock(&file->lock);
	choose_range(w, operation->flags);
	uint64_t first = w->offset / STRIPE_BYTES;
	uint64_t end = operation->flags & WHOLE_FILE
			       ? first
			       : (w->offset + w->length - 1) / STRIPE_BYTES + 1;
	for (uint64_t i = first; i < end; i++)
		pthread_mutex_lock(&file->stripes[i]);
	w->doing = operation->name;
	operation->run(w);
	w->doing = "wait for another thread";
	for (uint64_t i = first; i < end; i++)
		pthread_mutex_unlock(&file->stripes[i]);
	pthread_rwlock_unlock(&file->lock);
}

static void *work(void *argument)
{
	struct checker_thread *w = argument;
	while (!stopping) {
		w->since = clock_now();
		operate(w, choose_operation(w));
	}
	w->since = 0;
	return NULL;
}

static void *watch_for_hangs(void *argument)
{
	const uint64_t *limit = argument;
	for (;; sleep(1)) {
		bool hung = false;
		for (struct checker_thread *w = workers; w < workers + THREADS; w++) {
			uint64_t since = w->since;
			if (since && clock_now() - since > *limit) {
				warnx("hang in %s", w->doing);
				hung = true;
			}
		}
		if (hung)
			_exit(1);
	}
	return NULL;
}

static void check_all(struct checker_thread *w, int where, const char *doing)
{
	w->doing = doing;
	for (w->file = files; w->file < files + FILES; w->file++) {
		w->since = clock_now();
		MUST(w, fsync(w->file->fd));
		int fd = open_name(w, where, w->file->names, O_RDONLY);
		w->length = MOST_BYTES;
		for (w->offset = 0; w->offset <= w->file->size; w->offset += MOST_BYTES)
			read_from(w, fd);
		MUST(w, close(fd));
	}
}

static uint8_t *populated(size_t bytes)
{
	void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
	if (memory == MAP_FAILED)
		err(1, "mmap");
	return memory;
}

static int open_or_die(const char *path, int flags)
{
	int fd = open(path, flags);
	if (fd < 0)
		err(1, "%s", path);
	return fd;
}

static void prepare(uint64_t seed, const char *cgroup)
{
	for (unsigned i = 0; i < THREADS; i++) {
		workers[i].random = mix64(seed * THREADS + i);
		workers[i].buffer = populated(MOST_BYTES + PAGE_BYTES);
		workers[i].doing = "setup";
	}
	for (unsigned i = 0; i < FILES; i++)
		files[i] = (struct checked_file){
			.lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
			.number = i,
			.model = populated(FILE_BYTES),
		};
	if (cgroup && dprintf(open_or_die(cgroup, O_WRONLY), "%d", getpid()) < 0)
		err(1, "%s", cgroup);
	for (struct checker_thread *w = workers; w->file != &files[FILES - 1];) {
		w->file = w->file ? w->file + 1 : files;
		w->since = clock_now();
		rewrite(w);
	}
}

int main(int argc, char **argv)
{
	for (; argc > 1 && (!strcmp(argv[1], "--outside") || !strcmp(argv[1], "--ways"));
	     argc--, argv++)
		left_out &= ~(unsigned)(strcmp(argv[1], "--ways") ? OUTSIDE : WAYS);
	if (argc != 5 && argc != 6) {
		fputs(usage, stderr);
		return 2;
	}
	directory = open_or_die(argv[1], O_RDONLY | O_DIRECTORY);
	backing = open_or_die(argv[2], O_RDONLY | O_DIRECTORY);
	static uint64_t hang_ns;
	hang_ns = strtoull(argv[4], NULL, 10) * SECOND;
	pthread_t watcher;
	if (pthread_create(&watcher, NULL, watch_for_hangs, &hang_ns))
		errx(1, "cannot start a thread");
	prepare(strtoull(argv[3], NULL, 10), argv[5]);

	for (unsigned i = 0; i < THREADS; i++)
		if (pthread_create(&workers[i].thread, NULL, work, &workers[i]))
			errx(1, "cannot start a thread");
	puts("ready");
	fflush(stdout);
	while (getchar() != EOF) {
	}
	stopping = true;
	for (unsigned i = 0; i < THREADS; i++)
		pthread_join(workers[i].thread, NULL);

	check_all(&workers[0], directory, "last read");
	check_all(&workers[0], backing, "read of the backing file");
	for (size_t i = 0; i < COUNT_OF(operations); i++)
		printf("%s\"%s\": %" PRIu64, i ? ", " : "{", operations[i].name, done[i]);
	puts("}");
	return 0;
}
