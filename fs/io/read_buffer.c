#include "fs/io/read_buffer.h"

#include <assert.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "base/clock.h"
#include "base/thread.h"
#include "net/io_memory.h"

#define UNIT_BYTES (64 * KIB)
#define SLAB_BYTES (64 * UNIT_BYTES)
#define HUGE_PAGE_BYTES (2 * MIB)
#define LARGE_BYTES (256 * KIB)
#define HUGE_PAGES_FROM (256 * MIB) /* of memory: with less, their waste matters */
#define MEMORY_FOR_EACH_SHARD (256 * MIB)
#define LARGE_READS_LEAST (8 * MIB)
#define TRIM_EVERY (500 * MILLISECOND)
#define STUCK_AFTER SECOND
enum { SHARDS_MAX = 64, LARGE_READS_SHARE = 16 };

struct slab {
	struct list link;
	struct slab_shard *shard;
	uint8_t *bytes;
	uint64_t free; /* a bit for each unit */
	bool used;     /* since the last trim */
};

struct read_buffers {
	bool huge;
	unsigned shard_count;
	uint64_t trim_at;
	struct slab_shard {
		pthread_mutex_t lock;
		struct list slabs; /* with room; first the one that a processor's cache may hold */
		char apart[64];	   /* from the next one's cache line */
	} shards[SHARDS_MAX];

	pthread_mutex_t lock; /* for what follows */
	struct list large_reads;
	size_t large_pages, large_pages_most;
	pthread_cond_t large_ended;
};

/* ---- Slabs ---- */

static struct slab *map_slab(bool huge)
{
	struct slab *slab = malloc(sizeof(*slab));
	uint8_t *mapped = slab ? mmap(NULL, SLAB_BYTES + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
				      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
			       : MAP_FAILED;
	if (mapped == MAP_FAILED) {
		free(slab);
		return NULL;
	}
	size_t before = -(uintptr_t)mapped % HUGE_PAGE_BYTES;
	if (before)
		munmap(mapped, before);
	munmap(mapped + before + SLAB_BYTES, HUGE_PAGE_BYTES - before);
	*slab = (struct slab){ .bytes = mapped + before, .free = UINT64_MAX };
	madvise(slab->bytes, SLAB_BYTES, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
	io_memory_add(slab->bytes, SLAB_BYTES);
	return slab;
}

static void unmap_slabs(struct list *slabs)
{
	list_for_each (at, slabs) {
		struct slab *slab = container_of(at, struct slab, link);
		io_memory_remove(slab->bytes);
		munmap(slab->bytes, SLAB_BYTES);
		free(slab);
	}
}

struct read_buffers *read_buffers_create(uint64_t memory)
{
	struct read_buffers *buffers = calloc(1, sizeof(*buffers));
	if (!buffers)
		return NULL;
	buffers->huge = memory >= HUGE_PAGES_FROM;
	buffers->shard_count = (unsigned)clamp_u64(memory / MEMORY_FOR_EACH_SHARD, 1,
						   min_u64(thread_processors(), SHARDS_MAX));
	for (unsigned i = 0; i < buffers->shard_count; i++) {
		thread_init_lock(&buffers->shards[i].lock);
		list_init(&buffers->shards[i].slabs);
	}
	thread_init_lock(&buffers->lock);
	list_init(&buffers->large_reads);
	buffers->large_pages_most =
		max_u64(memory / LARGE_READS_SHARE, LARGE_READS_LEAST) / PAGE_BYTES;
	pthread_cond_init(&buffers->large_ended, NULL);
	return buffers;
}

void read_buffers_destroy(struct read_buffers *buffers)
{
	for (unsigned i = 0; buffers && i < buffers->shard_count; i++)
		unmap_slabs(&buffers->shards[i].slabs);
	free(buffers);
}

/* The lowest `count` neighbouring bits that are set, or 0. */
static uint64_t find_run(uint64_t bits, unsigned count)
{
	for (unsigned found = 1, step; found < count; found += step) {
		step = (unsigned)min_u64(found, count - found);
		bits &= bits >> step;
	}
	return bits ? low_bits(count) << first_bit(bits) : 0;
}

/* `added` may be NULL. */
static bool take_from(struct slab_shard *shard, struct slab *added, unsigned count,
		      struct read_buffer *out)
{
	pthread_mutex_lock(&shard->lock);
	if (added) {
		added->shard = shard;
		list_prepend(&shard->slabs, &added->link);
	}
	list_for_each (at, &shard->slabs) {
		struct slab *slab = container_of(at, struct slab, link);
		uint64_t units = find_run(slab->free, count);
		if (!units)
			continue;
		slab->free ^= units;
		slab->used = true;
		if (!slab->free)
			list_remove(at);
		*out = (struct read_buffer){ slab->bytes + first_bit(units) * UNIT_BYTES, slab,
					     units };
		break;
	}
	pthread_mutex_unlock(&shard->lock);
	return out->slab;
}

/* Only a large buffer is worth a look at the other processors' slabs. */
bool read_buffer_take(struct read_buffers *buffers, size_t bytes, struct read_buffer *out)
{
	assert(bytes <= SLAB_BYTES);
	*out = (struct read_buffer){ 0 };
	bool large = bytes >= LARGE_BYTES;
	unsigned count = (unsigned)((bytes + UNIT_BYTES - 1) / UNIT_BYTES) ?: 1;
	unsigned own = (unsigned)sched_getcpu() % buffers->shard_count;
	for (unsigned i = 0; i < (large ? buffers->shard_count : 1); i++)
		if (take_from(&buffers->shards[(own + i) % buffers->shard_count], NULL, count, out))
			return true;
	struct slab *slab = map_slab(large && buffers->huge);
	return slab && take_from(&buffers->shards[own], slab, count, out);
}

void read_buffer_return(struct read_buffer *buffer)
{
	struct slab *slab = buffer->slab;
	if (!slab)
		return;
	struct slab_shard *shard = slab->shard;
	pthread_mutex_lock(&shard->lock);
	slab->free |= buffer->units;
	list_remove(&slab->link);
	list_prepend(&shard->slabs, &slab->link);
	pthread_mutex_unlock(&shard->lock);
	*buffer = (struct read_buffer){ 0 };
}

/* Returns whether any are left. */
static bool trim(struct slab_shard *shard)
{
	struct list unused;
	list_init(&unused);
	pthread_mutex_lock(&shard->lock);
	list_for_each (at, &shard->slabs) {
		struct slab *slab = container_of(at, struct slab, link);
		if (!slab->used && slab->free == UINT64_MAX) {
			list_remove(at);
			list_append(&unused, at);
		}
		slab->used = false;
	}
	bool left = !list_empty(&shard->slabs);
	pthread_mutex_unlock(&shard->lock);
	unmap_slabs(&unused);
	return left;
}

uint64_t read_buffers_trim(struct read_buffers *buffers, uint64_t now)
{
	if (now < buffers->trim_at)
		return buffers->trim_at;
	bool left = false;
	for (unsigned i = 0; i < buffers->shard_count; i++)
		left |= trim(&buffers->shards[i]);
	buffers->trim_at = left ? now + TRIM_EVERY : 0;
	return buffers->trim_at ?: NEVER;
}

/* ---- Large reads ---- */

/* One large direct read arrives as many requests at once, each of which needs its own buffer. A
 * file's own count twice, so one file takes half of the room. Those that seem stuck count against
 * their own file alone. */
static bool has_room(const struct read_buffers *buffers, const void *file, uint64_t now)
{
	if (buffers->large_pages < buffers->large_pages_most)
		return true;
	size_t pages = 0;
	list_for_each (at, &buffers->large_reads) {
		const struct large_read *other = container_of(at, struct large_read, link);
		if (other->file == file)
			pages += 2 * other->pages;
		else if (now < other->began_at + STUCK_AFTER)
			pages += other->pages;
	}
	return pages < 2 * buffers->large_pages_most;
}

void large_read_begin(struct read_buffers *buffers, struct large_read *read, const void *file,
		      size_t pages)
{
	thread_will_sleep();
	*read = (struct large_read){ .file = file, .pages = pages, .began_at = clock_now() };
	pthread_mutex_lock(&buffers->lock);
	while (!has_room(buffers, file, read->began_at)) {
		const struct timespec until = clock_timespec(read->began_at + STUCK_AFTER);
		pthread_cond_clockwait(&buffers->large_ended, &buffers->lock, CLOCK_MONOTONIC,
				       &until);
		read->began_at = clock_now();
	}
	list_append(&buffers->large_reads, &read->link);
	buffers->large_pages += pages;
	pthread_mutex_unlock(&buffers->lock);
}

void large_read_end(struct read_buffers *buffers, struct large_read *read)
{
	pthread_mutex_lock(&buffers->lock);
	list_remove(&read->link);
	buffers->large_pages -= read->pages;
	pthread_mutex_unlock(&buffers->lock);
	pthread_cond_broadcast(&buffers->large_ended);
}
