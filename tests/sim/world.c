#include "tests/sim/world.h"

#include "cache/lender/arena.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>

struct world world;

uint64_t world_now(void)
{
	return world.now;
}

uint64_t draw(uint64_t below)
{
	return random_next(&world.random) % below;
}

uint64_t draw_between(uint64_t low, uint64_t high)
{
	return low + draw(high - low + 1);
}

bool one_in(unsigned odds)
{
	return odds && !draw(odds);
}

const char *fault_name(enum fault fault)
{
	static const char *const names[FAULTS] = {
		"kill",	  "freeze", "partition", "reset", "shrink", "reclaim", "late",
		"double", "cut",    "corrupt",	 "swap",  "stale",  "backing", "memory",
	};
	return names[fault];
}

bool strikes(enum fault fault)
{
	if (!one_in(world.fault_odds[fault]))
		return false;
	note(fault_name(fault), ++world.faults_struck[fault], 0, 0);
	return true;
}

void preempt(unsigned odds)
{
	if (!world.step || world.depth == DEPTH_MAX || !one_in(odds))
		return;
	world.depth++;
	for (uint64_t steps = draw_between(1, 4); steps; steps--)
		world.step();
	world.depth--;
}

void note(const char *event, uint64_t a, uint64_t b, uint64_t c)
{
	world.digest = mix64(mix64(mix64(world.digest + world.now) + a) + b) + c;
	if (world.verbose)
		printf("%11.6f %*s%s %" PRIu64 " %" PRIu64 " %" PRIu64 "\n",
		       (double)world.now / SECOND, 2 * (int)world.depth, "", event, a, b, c);
}

void fail(const char *format, ...)
{
	fflush(stdout);
	va_list arguments;
	va_start(arguments, format);
	vfprintf(stderr, format, arguments);
	va_end(arguments);
	fputc('\n', stderr);
	_Exit(1);
}

/* ---- The linker sends the product's calls here ---- */

void *__real_malloc(size_t bytes);
void *__real_calloc(size_t count, size_t size);
void *__real_realloc(void *memory, size_t bytes);
void *__real_aligned_alloc(size_t alignment, size_t bytes);
void __real_free(void *memory);
long __real_syscall(long number, ...);
int __real_pthread_mutex_unlock(pthread_mutex_t *lock);

void *take_memory(size_t bytes)
{
	void *memory = __real_calloc(1, bytes + 1);
	require(memory, "the simulation itself is out of memory");
	return memory;
}

void return_memory(void *memory)
{
	__real_free(memory);
}

static void *counted(void *memory)
{
	world.allocations += memory != NULL;
	return memory;
}

void *__wrap_malloc(size_t bytes)
{
	return strikes(FAULT_MEMORY) ? NULL : counted(__real_malloc(bytes));
}

void *__wrap_calloc(size_t count, size_t size)
{
	return strikes(FAULT_MEMORY) ? NULL : counted(__real_calloc(count, size));
}

void *__wrap_aligned_alloc(size_t alignment, size_t bytes)
{
	return strikes(FAULT_MEMORY) ? NULL : counted(__real_aligned_alloc(alignment, bytes));
}

void *__wrap_realloc(void *memory, size_t bytes)
{
	if (!memory)
		return __wrap_malloc(bytes);
	return strikes(FAULT_MEMORY) ? NULL : __real_realloc(memory, bytes);
}

void __wrap_free(void *memory)
{
	world.allocations -= memory != NULL;
	__real_free(memory);
}

void __wrap_log_line(int priority, const char *format, ...)
{
	note(format, (uint64_t)priority, 0, 0);
}

/* The real kernel would take lazy memory at times of its own choosing, and spoil the replay. */
int __wrap_madvise(void *memory, size_t bytes, int advice)
{
	if (advice == MADV_DONTNEED_LOCKED && one_in(2)) { /* as before Linux 5.18 */
		errno = EINVAL;
		return -1;
	}
	if (advice == MADV_DONTNEED || advice == MADV_DONTNEED_LOCKED)
		memset(memory, 0, bytes);
	else if (advice == MADV_FREE && strikes(FAULT_RECLAIM))
		memset((char *)memory + draw(pages_in(bytes)) * PAGE_BYTES, 0, PAGE_BYTES);
	return 0;
}

/* Memory is never really locked, so that the user's limit has no say. */
long __wrap_syscall(long number, long a, long b, long c, long d, long e, long f)
{
	if (number == SYS_mlock2 && strikes(FAULT_MEMORY)) {
		errno = ENOMEM;
		return -1;
	}
	if (number == SYS_mlock2 || number == SYS_munlock)
		return 0;
	return __real_syscall(number, a, b, c, d, e, f);
}

int __wrap_pthread_mutex_lock(pthread_mutex_t *lock)
{
	require(!pthread_mutex_trylock(lock), "deadlock: a lock was taken twice, or never let go");
	world.locks_held++;
	return 0;
}

int __wrap_pthread_mutex_unlock(pthread_mutex_t *lock)
{
	require(world.locks_held, "a lock was let go that was not held");
	int err = __real_pthread_mutex_unlock(lock);
	if (!--world.locks_held)
		preempt(world.preemption_odds);
	return err;
}
