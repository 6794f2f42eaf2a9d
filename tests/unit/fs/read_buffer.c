/* The buffers of reads never overlap, and their memory goes back. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <pthread.h>
#include <string.h>

#include "base/clock.h"
#include "fs/io/read_buffer.h"

enum { THREADS = 4, HELD = 16, TURNS = 2000 };

struct user {
	pthread_t thread;
	struct read_buffers *buffers;
	uint64_t seed;
	unsigned faults;
};

/* Each buffer has its own mark at the start of every 64 KiB, for as long as it is held. */
static void *use_buffers(void *argument)
{
	struct user *user = argument;
	struct {
		struct read_buffer buffer;
		uint64_t bytes, mark;
	} held[HELD] = { 0 };
	for (unsigned turn = 0; turn < TURNS + HELD; turn++) {
		__typeof__(&held[0]) at = &held[turn % HELD];
		for (uint64_t offset = 0; offset < at->bytes; offset += 64 * KIB)
			user->faults += memcmp(at->buffer.bytes + offset, &at->mark, 8) != 0;
		read_buffer_return(&at->buffer);
		at->mark = random_next(&user->seed);
		at->bytes = turn < TURNS ? (1 + at->mark % (turn % 2 ? 257 : 4)) * PAGE_BYTES : 0;
		if (at->bytes && !read_buffer_take(user->buffers, at->bytes, &at->buffer)) {
			user->faults++;
			at->bytes = 0;
		}
		for (uint64_t offset = 0; offset < at->bytes; offset += 64 * KIB)
			memcpy(at->buffer.bytes + offset, &at->mark, 8);
	}
	return NULL;
}

static void buffers_of_any_size_never_overlap_and_all_go_back(void **state)
{
	(void)state;
	struct read_buffers *buffers = read_buffers_create(GIB);
	struct user users[THREADS];
	for (unsigned i = 0; i < THREADS; i++) {
		users[i] = (struct user){ .buffers = buffers, .seed = i };
		assert_int_equal(pthread_create(&users[i].thread, NULL, use_buffers, &users[i]), 0);
	}
	for (unsigned i = 0; i < THREADS; i++) {
		pthread_join(users[i].thread, NULL);
		assert_int_equal(users[i].faults, 0);
	}
	uint64_t again = read_buffers_trim(buffers, SECOND);
	assert_int_not_equal(again, NEVER);
	assert_int_equal(read_buffers_trim(buffers, again), NEVER);
	read_buffers_destroy(buffers);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(buffers_of_any_size_never_overlap_and_all_go_back),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
