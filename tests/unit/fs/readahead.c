/* What is read ahead of a stream whose requests overtake each other. */
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/io/handle.h"
#include "fs/io/readahead.h"
#include "fs/state.h"

enum { REQUEST_PAGES = 32, FILE_PAGES = 1024 };

struct rig {
	struct counters counters;
	struct fs fs;
	struct store store;
	struct inode inode;
	struct file_state state;
	struct handle file;
	struct readahead *readahead;
};

/* Returns whether a window had the request's pages. */
static bool request(struct rig *rig, uint64_t pass, uint64_t first)
{
	const struct read_request asked = { .first = first,
					    .count = REQUEST_PAGES,
					    .file_size = FILE_PAGES * PAGE_BYTES,
					    .stream = 1,
					    .run = pass };
	const struct span bytes = { first * PAGE_BYTES, (first + REQUEST_PAGES) * PAGE_BYTES };
	readahead_extend(rig->readahead, &rig->file, &asked, bytes);
	struct load *load = readahead_take(&rig->file, first, asked.file_size);
	if (load)
		readahead_return(load, bytes.end - bytes.start);
	return load;
}

static void a_late_request_loads_nothing_again_but_the_next_pass_does(void **state)
{
	(void)state;
	static struct rig rig;
	struct borrower *borrower;
	struct error why;
	const struct borrower_options options = { .name = "a",
						  .memory_bytes = MIB,
						  .counters = &rig.counters };
	assert_int_equal(borrower_create(&options, &borrower, &why), 0);
	struct read_buffers *buffers = read_buffers_create(64 * MIB);
	assert_int_equal(readahead_create(buffers, 64 * MIB, 8, &rig.readahead), 0);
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

	const uint64_t late = REQUEST_PAGES, last = FILE_PAGES - REQUEST_PAGES;
	for (uint64_t first = 0; first <= last; first += REQUEST_PAGES)
		if (first != late)
			assert_true(request(&rig, 1, first));
	request(&rig, 1, late);
	assert_null(readahead_take(&rig.file, FILE_PAGES / 4, FILE_PAGES * PAGE_BYTES));

	request(&rig, 2, 0);
	assert_true(request(&rig, 2, 2 * (uint64_t)REQUEST_PAGES));

	readahead_release(&rig.file);
	readahead_destroy(rig.readahead);
	read_buffers_destroy(buffers);
	borrower_detach(borrower, rig.state.file, NULL);
	borrower_destroy(borrower);
	descriptor_drop(rig.fs.fd_cache, &rig.file.fds.plain);
	free(rig.fs.fd_cache);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_late_request_loads_nothing_again_but_the_next_pass_does),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
