#include "fs/io/read_buffer.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "fs/io/readahead.h"

#define TRIM_EVERY (200 * MILLISECOND)
#define STUCK_AFTER SECOND
enum {
	SPARES_MAX = 24,
	LARGE_SPARES_MAX = 8,
	LARGE_PAGES_MAX = 8 * FILL_PAGES_MAX /* of a file */
};

struct read_buffers {
	pthread_mutex_t lock;
	struct spare_stack {
		unsigned count, most;
		unsigned unused; /* the least that `count` has been since the last trim */
		struct read_buffer *at[SPARES_MAX];
	} small, large;
	struct list large_in_use;
	pthread_cond_t large_returned;
	uint64_t trim_at;
};

struct read_buffers *read_buffers_create(void)
{
	struct read_buffers *buffers = malloc(sizeof(*buffers));
	if (!buffers)
		return NULL;
	*buffers = (struct read_buffers){ .small.most = SPARES_MAX,
					  .large.most = LARGE_SPARES_MAX,
					  .large_returned = PTHREAD_COND_INITIALIZER };
	thread_init_lock(&buffers->lock);
	list_init(&buffers->large_in_use);
	return buffers;
}

static void free_all(struct read_buffer *const *spares, unsigned count)
{
	for (unsigned i = 0; i < count; i++)
		munmap(spares[i], sizeof(struct read_buffer));
}

void read_buffers_destroy(struct read_buffers *buffers)
{
	if (!buffers)
		return;
	free_all(buffers->small.at, buffers->small.count);
	free_all(buffers->large.at, buffers->large.count);
	free(buffers);
}

/* One large direct read arrives as many requests at once, each of which needs its own buffer. A
 * file's own count twice, so one file takes half of the room. Those that seem stuck count against
 * their own file alone. */
static bool has_room(const struct read_buffers *buffers, const void *file, uint64_t now)
{
	size_t pages = 0;
	list_for_each (at, &buffers->large_in_use) {
		const struct read_buffer *other = container_of(at, struct read_buffer, link);
		if (other->file == file)
			pages += 2 * other->pages_used;
		else if (now < other->taken_at + STUCK_AFTER)
			pages += other->pages_used;
	}
	return pages < 2 * LARGE_PAGES_MAX;
}

static struct read_buffer *map_buffer(void)
{
	struct read_buffer *buffer = mmap(NULL, sizeof(*buffer), PROT_READ | PROT_WRITE,
					  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (buffer == MAP_FAILED)
		return NULL;
	madvise(buffer, sizeof(*buffer), MADV_NOHUGEPAGE);
	return buffer;
}

struct read_buffer *read_buffer_take(struct read_buffers *buffers, const void *file, size_t pages)
{
	if (pages > READ_BUFFER_PAGES)
		return NULL;
	bool large = pages > WINDOW_PAGES;
	struct spare_stack *stack = large ? &buffers->large : &buffers->small;
	if (large)
		thread_will_sleep();
	pthread_mutex_lock(&buffers->lock);
	while (large && !has_room(buffers, file, clock_now())) {
		const struct timespec until = clock_timespec(clock_now() + STUCK_AFTER);
		pthread_cond_clockwait(&buffers->large_returned, &buffers->lock, CLOCK_MONOTONIC,
				       &until);
	}
	struct read_buffer *buffer = stack->count ? stack->at[--stack->count] : map_buffer();
	stack->unused = (unsigned)min_u64(stack->unused, stack->count);
	if (buffer)
		buffer->pages_used = pages;
	if (buffer && large) {
		buffer->file = file;
		buffer->taken_at = clock_now();
		list_append(&buffers->large_in_use, &buffer->link);
	}
	pthread_mutex_unlock(&buffers->lock);
	return buffer;
}

void read_buffer_return(struct read_buffers *buffers, struct read_buffer *buffer)
{
	if (!buffer)
		return;
	bool large = buffer->pages_used > WINDOW_PAGES;
	struct spare_stack *stack = large ? &buffers->large : &buffers->small;
	pthread_mutex_lock(&buffers->lock);
	if (large) {
		list_remove(&buffer->link);
		pthread_cond_broadcast(&buffers->large_returned);
	}
	bool kept = stack->count < stack->most;
	if (kept)
		stack->at[stack->count++] = buffer;
	pthread_mutex_unlock(&buffers->lock);
	if (!kept)
		free_all(&buffer, 1);
}

/* Returns whether more than `kept` are left. */
static bool trim(struct read_buffers *buffers, struct spare_stack *stack, unsigned kept)
{
	pthread_mutex_lock(&buffers->lock);
	struct spare_stack was = *stack;
	unsigned freed = (unsigned)less(was.unused, kept);
	stack->unused = stack->count = was.count - freed;
	memcpy(stack->at, was.at + freed, stack->count * sizeof(*stack->at));
	pthread_mutex_unlock(&buffers->lock);
	free_all(was.at, freed);
	return was.count - freed > kept;
}

uint64_t read_buffers_trim(struct read_buffers *buffers, uint64_t now)
{
	if (now < buffers->trim_at)
		return buffers->trim_at;
	buffers->trim_at = now + TRIM_EVERY;
	bool more = trim(buffers, &buffers->small, 1);
	more |= trim(buffers, &buffers->large, 0);
	return more ? buffers->trim_at : NEVER;
}
