/* What is read ahead of streams whose requests overtake each other. */
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/io/handle.h"
#include "fs/io/readahead.h"
#include "fs/state.h"
#include "fs/store/proc_task.h"

enum { REQUEST_PAGES = 32, FILE_PAGES = 1024, STREAMS = 4, PASSES = 50 };

static struct {
	struct counters counters;
	struct fs fs;
	struct store store;
	struct inode inode;
	struct file_state state;
	struct handle file;
	struct read_buffers *buffers;
	struct readahead *readahead;
	atomic_uint finished;
	pthread_barrier_t barrier;
} rig;

/* Returns whether a window had the request's pages. */
static bool request(uint64_t pass, uint64_t first)
{
	const struct read_request asked = { .first = first,
					    .count = REQUEST_PAGES,
					    .file_size = FILE_PAGES * PAGE_BYTES,
					    .stream = 1,
					    .run = pass };
	const struct span bytes = { first * PAGE_BYTES, (first + REQUEST_PAGES) * PAGE_BYTES };
	readahead_extend(rig.readahead, &rig.file, &asked, bytes);
	struct load *load = readahead_take(&rig.file, first, asked.file_size);
	if (load)
		readahead_return(load, bytes.end - bytes.start);
	return load;
}

static int set_up(void **state)
{
	(void)state;
	memset(&rig, 0, sizeof(rig));
	struct borrower *borrower;
	struct error why;
	const struct borrower_options options = { .name = "a",
						  .memory_bytes = MIB,
						  .counters = &rig.counters };
	assert_int_equal(borrower_create(&options, &borrower, &why), 0);
	rig.buffers = read_buffers_create(64 * MIB);
	assert_int_equal(readahead_create(rig.buffers, 64 * MIB, 8, &rig.readahead), 0);
	rig.fs.counters = &rig.counters;
	rig.file.opener = (struct creds){ getuid(), getgid(), 0, false };
	rig.fs.borrower = borrower;
	rig.fs.fd_cache = fd_cache_create();
	struct descriptor *zeros;
	assert_int_equal(
		descriptor_open(rig.fs.fd_cache, AT_FDCWD, "/dev/zero", O_RDONLY, 0, &zeros), 0);
	zeros->inode = &rig.inode;
	descriptor_keep(zeros, &rig.file.fds.plain, RANK_OPEN);
	descriptor_put(zeros);
	rig.inode = (struct inode){ .fs = &rig.fs, .store = &rig.store, .state = &rig.state };
	rig.file.inode = &rig.inode;
	rig.state.file =
		borrower_attach(borrower, &(struct file_key){ 0 }, &(struct file_stamp){ 0 }, 1);
	return 0;
}

static int tear_down(void **state)
{
	(void)state;
	readahead_release(&rig.file);
	readahead_destroy(rig.readahead);
	read_buffers_destroy(rig.buffers);
	borrower_detach(rig.fs.borrower, rig.state.file, NULL);
	borrower_destroy(rig.fs.borrower);
	descriptor_drop(rig.fs.fd_cache, &rig.file.fds.plain);
	free(rig.fs.fd_cache);
	return 0;
}

static void a_late_request_loads_nothing_again_but_the_next_pass_does(void **state)
{
	(void)state;
	const uint64_t late = REQUEST_PAGES, last = FILE_PAGES - REQUEST_PAGES;
	for (uint64_t first = 0; first <= last; first += REQUEST_PAGES)
		if (first != late)
			assert_true(request(1, first));
	request(1, late);
	assert_null(readahead_take(&rig.file, FILE_PAGES / 4, FILE_PAGES * PAGE_BYTES));

	request(2, 0);
	assert_true(request(2, 2 * (uint64_t)REQUEST_PAGES));
}

static void *stream_in_passes(void *argument)
{
	uint64_t pass = (uintptr_t)argument << 32, seed = pass;
	for (unsigned i = 0; i < PASSES; i++) {
		uint64_t end = random_next(&seed) % FILE_PAGES;
		pass++;
		for (uint64_t first = 0; first < end; first += REQUEST_PAGES)
			request(pass, first);
	}
	rig.finished++;
	return NULL;
}

static void no_window_outlasts_streams_that_overlap_and_stop_short(void **state)
{
	(void)state;
	pthread_t threads[STREAMS];
	for (uintptr_t i = 0; i < STREAMS; i++)
		assert_int_equal(pthread_create(&threads[i], NULL, stream_in_passes, (void *)i), 0);
	uint64_t now = clock_now();
	for (; rig.finished < STREAMS; clock_sleep(MILLISECOND))
		readahead_tick(rig.readahead, now += SECOND);
	for (unsigned i = 0; i < STREAMS; i++)
		pthread_join(threads[i], NULL);
	uint64_t deadline = clock_now() + 30 * SECOND;
	while (readahead_tick(rig.readahead, now += 60 * SECOND) != NEVER)
		assert_true(clock_now() < deadline);
	read_buffers_trim(rig.buffers, now);
	assert_int_equal(read_buffers_trim(rig.buffers, now + SECOND), NEVER);
}

/* Returns whether the page after a run of requests that follow each other is being loaded. */
static bool reads_past(uint64_t start, unsigned requests)
{
	struct read_request asked = { start, REQUEST_PAGES, .file_size = FILE_PAGES * PAGE_BYTES };
	for (unsigned i = 0; i < requests; i++, asked.first += REQUEST_PAGES)
		readahead_extend(rig.readahead, &rig.file, &asked,
				 (struct span){ asked.first * PAGE_BYTES,
						(asked.first + REQUEST_PAGES) * PAGE_BYTES });
	struct load *load = readahead_take(&rig.file, asked.first, asked.file_size);
	if (load)
		readahead_return(load, 0);
	return load;
}

static void a_run_from_the_middle_must_be_longer_to_be_read_ahead(void **state)
{
	(void)state;
	assert_false(reads_past(FILE_PAGES / 4, 6));
	assert_true(reads_past(FILE_PAGES / 2, 14));
	assert_true(reads_past(0, 6));
}

/* Reads two thirds of a large file, with a jump before each read. Returns whether any of the rest
 * was fetched. */
static bool fetches_around(pid_t thread)
{
	enum { PAGES = 16384, RUN = 64, STRIDE = 96 };
	bool fetched = false;
	for (uint64_t first = 0; first + STRIDE < PAGES && !fetched; first += STRIDE) {
		const struct read_request asked = { first, RUN, PAGES * PAGE_BYTES,
						    .job.ram_bytes = GIB, .thread = thread };
		readahead_extend(rig.readahead, &rig.file, &asked,
				 (struct span){ first * PAGE_BYTES, (first + RUN) * PAGE_BYTES });
		struct load *load = readahead_take(&rig.file, first + RUN, asked.file_size);
		if (load)
			readahead_return(load, 0);
		fetched = load;
	}
	return fetched;
}

static void *take_no_faults(void *thread)
{
	*(pid_t *)thread = gettid();
	pthread_barrier_wait(&rig.barrier);
	pthread_barrier_wait(&rig.barrier);
	return NULL;
}

static void nothing_is_fetched_around_a_reader_that_takes_no_faults(void **state)
{
	(void)state;
	if (!task_io(gettid(), &(struct thread_io){ 0 }))
		skip();
	pthread_t id;
	pid_t thread;
	pthread_barrier_init(&rig.barrier, NULL, 2);
	assert_int_equal(pthread_create(&id, NULL, take_no_faults, &thread), 0);
	pthread_barrier_wait(&rig.barrier);
	bool fetched = fetches_around(thread);
	pthread_barrier_wait(&rig.barrier);
	pthread_join(id, NULL);
	assert_false(fetched);
}

static void a_reader_that_cannot_be_seen_is_presumed_to_take_them(void **state)
{
	(void)state;
	assert_true(fetches_around(0));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(
			a_run_from_the_middle_must_be_longer_to_be_read_ahead, set_up, tear_down),
		cmocka_unit_test_setup_teardown(
			a_late_request_loads_nothing_again_but_the_next_pass_does, set_up,
			tear_down),
		cmocka_unit_test_setup_teardown(
			no_window_outlasts_streams_that_overlap_and_stop_short, set_up, tear_down),
		cmocka_unit_test_setup_teardown(
			nothing_is_fetched_around_a_reader_that_takes_no_faults, set_up, tear_down),
		cmocka_unit_test_setup_teardown(
			a_reader_that_cannot_be_seen_is_presumed_to_take_them, set_up, tear_down),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
