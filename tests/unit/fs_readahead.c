/* What is read ahead of a stream whose requests overtake each other. */
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <unistd.h>

#include <cmocka.h>

#include "fs/content.h"
#include "fs/descriptor.h"
#include "fs/readahead.h"

enum { REQUEST_PAGES = 32, FILE_PAGES = 1024 };

struct rig {
	struct counters counters;
	struct content content;
	struct descriptor file;
	struct readahead *readahead;
	_Alignas(uint64_t) uint8_t scratch[FILL_SCRATCH_BYTES(WINDOW_PAGES)];
};

/* Returns whether a window had the request's pages. */
static bool request(struct rig *rig, uint64_t pass, uint64_t first)
{
	const struct demand demand = { .first = first,
				       .count = REQUEST_PAGES,
				       .file_size = FILE_PAGES * PAGE_BYTES,
				       .stream = 1,
				       .run = pass };
	readahead_extend(rig->readahead, &rig->file.source, &demand);
	const struct load *load =
		readahead_take(rig->readahead, &rig->file.source, first, rig->scratch);
	if (load)
		readahead_return(rig->readahead, load, REQUEST_PAGES);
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
	assert_int_equal(readahead_create(borrower, &rig.counters, &rig.readahead), 0);
	rig.file.content = &rig.content;
	rig.file.source.fd = open("/dev/zero", O_RDONLY | O_CLOEXEC);
	rig.file.source.file =
		borrower_attach(borrower, &(struct file_key){ 0 }, &(struct file_stamp){ 0 }, 1);

	const uint64_t late = REQUEST_PAGES, last = FILE_PAGES - REQUEST_PAGES;
	for (uint64_t first = 0; first <= last; first += REQUEST_PAGES)
		if (first != late)
			assert_int_equal(request(&rig, 1, first), first > late);
	request(&rig, 1, late);
	assert_null(readahead_take(rig.readahead, &rig.file.source, FILE_PAGES / 4, rig.scratch));

	request(&rig, 2, 0);
	assert_true(request(&rig, 2, 2 * (uint64_t)REQUEST_PAGES));

	readahead_destroy(rig.readahead);
	borrower_detach(borrower, rig.file.source.file, NULL);
	borrower_destroy(borrower);
	close(rig.file.source.fd);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_late_request_loads_nothing_again_but_the_next_pass_does),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
