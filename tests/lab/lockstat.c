/* A library to preload, which adds up how long each lock is held, by where it was taken:
 *
 *	LD_PRELOAD=build/lab/lockstat LOCKSTAT=FILE PROGRAM...
 *
 * FILE holds the running totals, which tests/harness/lockstat.py reads. It sees mutexes, spinlocks
 * and the write side of rwlocks. A hold counts for as long as its thread is on a processor, so
 * that with more threads than cores it is what it would be with a core for each. */
#include <dlfcn.h>
#include <err.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

enum { ROWS = 1 << 17, PROBES = 64, MOST_NESTED = 512, BATCHES = 31, BATCH = 200 };

/* No hold that is shorter has lost its processor and got it back. */
#define UNINTERRUPTED (2 * MICROSECOND)

struct lockstat_row {
	atomic_uint_least64_t key, lock, site, holds;
	atomic_int_least64_t ns;
};

struct lockstat_file {
	atomic_uint_least64_t lost; /* holds that found no row, or were nested too deeply */
	struct lockstat_row rows[ROWS];
};

struct lockstat_hold {
	const volatile void *lock;
	const void *site;
	uint64_t since, processor_since, takes_before;
};

static struct lockstat_file *totals;
/* What measuring adds to a hold, and to those around it. */
static int64_t own_ns, nested_ns;
static __thread struct {
	unsigned depth;
	uint64_t takes;
	int64_t held_ns;
	struct lockstat_hold holds[MOST_NESTED];
} self __attribute__((tls_model("initial-exec")));

static void *find_real(void *_Atomic *known, const char *name)
{
	void *found = atomic_load_explicit(known, memory_order_relaxed);
	if (!found) /* On x86-64 the condition variables have an older version too. */
		*known = found = dlvsym(RTLD_NEXT, name, "GLIBC_2.3.2") ?: dlsym(RTLD_NEXT, name);
	return found;
}

#define REAL(name) \
	({ \
		static void *_Atomic known; \
		(typeof(&(name)))find_real(&known, #name); \
	})
#define CALLER __builtin_return_address(0)

static uint64_t processor_now(void)
{
	struct timespec now;
	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return clock_nanoseconds(now);
}

static void add(const struct lockstat_hold *hold, int64_t ns)
{
	const uint64_t key = mix64((uintptr_t)hold->lock ^ mix64((uintptr_t)hold->site)) | 1;
	for (uint64_t probe = 0; probe < PROBES; probe++) {
		struct lockstat_row *row = &totals->rows[(key / 2 + probe) % ROWS];
		uint64_t found = row->key;
		if (!found && atomic_compare_exchange_strong(&row->key, &found, key)) {
			row->lock = (uintptr_t)hold->lock;
			row->site = (uintptr_t)hold->site;
		} else if (found != key) {
			continue;
		}
		row->ns += ns;
		row->holds++;
		return;
	}
	totals->lost++;
}

/* Passes on the result of an attempt to take the lock. */
static int taken(int result, const volatile void *lock, const void *site)
{
	if (result || !totals)
		return result;
	if (self.depth == MOST_NESTED) {
		totals->lost++;
		return 0;
	}
	struct lockstat_hold *hold = &self.holds[self.depth++];
	*hold = (struct lockstat_hold){ lock, site, 0, processor_now(), ++self.takes };
	hold->since = clock_now();
	return 0;
}

/* Returns where the lock was taken; NULL for a reader's, or one from before the start. */
static const void *releasing(const volatile void *lock)
{
	const uint64_t now = clock_now();
	unsigned at = self.depth;
	while (at && self.holds[at - 1].lock != lock)
		at--;
	if (!at)
		return NULL;
	const struct lockstat_hold hold = self.holds[at - 1];
	self.holds[at - 1] = self.holds[--self.depth];
	uint64_t elapsed = now - hold.since;
	if (elapsed > UNINTERRUPTED)
		elapsed = min_u64(elapsed, processor_now() - hold.processor_since);
	self.held_ns =
		(int64_t)elapsed - own_ns - (int64_t)(self.takes - hold.takes_before) * nested_ns;
	add(&hold, self.held_ns);
	return hold.site;
}

/* A wait ends with the lock held again, even one that timed out. */
static int woken(int result, pthread_mutex_t *mutex, const void *site)
{
	if (site)
		taken(0, mutex, site);
	return result;
}

/* The parameters have the names that glibc gives them, less its underscores. */
int pthread_mutex_lock(pthread_mutex_t *mutex)
{
	return taken(REAL(pthread_mutex_lock)(mutex), mutex, CALLER);
}

int pthread_mutex_trylock(pthread_mutex_t *mutex)
{
	return taken(REAL(pthread_mutex_trylock)(mutex), mutex, CALLER);
}

int pthread_mutex_clocklock(pthread_mutex_t *mutex, clockid_t clockid,
			    const struct timespec *abstime)
{
	return taken(REAL(pthread_mutex_clocklock)(mutex, clockid, abstime), mutex, CALLER);
}

int pthread_mutex_unlock(pthread_mutex_t *mutex)
{
	releasing(mutex);
	return REAL(pthread_mutex_unlock)(mutex);
}

int pthread_cond_wait(pthread_cond_t *cond, pthread_mutex_t *mutex)
{
	const void *site = releasing(mutex);
	return woken(REAL(pthread_cond_wait)(cond, mutex), mutex, site);
}

int pthread_cond_timedwait(pthread_cond_t *cond, pthread_mutex_t *mutex,
			   const struct timespec *abstime)
{
	const void *site = releasing(mutex);
	return woken(REAL(pthread_cond_timedwait)(cond, mutex, abstime), mutex, site);
}

int pthread_cond_clockwait(pthread_cond_t *cond, pthread_mutex_t *mutex, clockid_t clock_id,
			   const struct timespec *abstime)
{
	const void *site = releasing(mutex);
	return woken(REAL(pthread_cond_clockwait)(cond, mutex, clock_id, abstime), mutex, site);
}

int pthread_rwlock_wrlock(pthread_rwlock_t *rwlock)
{
	return taken(REAL(pthread_rwlock_wrlock)(rwlock), rwlock, CALLER);
}

int pthread_rwlock_trywrlock(pthread_rwlock_t *rwlock)
{
	return taken(REAL(pthread_rwlock_trywrlock)(rwlock), rwlock, CALLER);
}

int pthread_rwlock_unlock(pthread_rwlock_t *rwlock)
{
	releasing(rwlock);
	return REAL(pthread_rwlock_unlock)(rwlock);
}

int pthread_spin_lock(pthread_spinlock_t *lock)
{
	return taken(REAL(pthread_spin_lock)(lock), lock, CALLER);
}

int pthread_spin_trylock(pthread_spinlock_t *lock)
{
	return taken(REAL(pthread_spin_trylock)(lock), lock, CALLER);
}

int pthread_spin_unlock(pthread_spinlock_t *lock)
{
	releasing(lock);
	return REAL(pthread_spin_unlock)(lock);
}

/* How long a hold seems to last that does nothing, or only takes another lock. The quickest batch
 * counts, so that too little is taken off and never too much. */
static int64_t idle_hold_ns(bool nested)
{
	static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER, inner = PTHREAD_MUTEX_INITIALIZER;
	int64_t least = INT64_MAX;
	for (int batch = 0; batch < BATCHES; batch++) {
		int64_t sum = 0;
		for (int i = 0; i < BATCH; i++) {
			pthread_mutex_lock(&outer);
			if (nested) {
				pthread_mutex_lock(&inner);
				pthread_mutex_unlock(&inner);
			}
			pthread_mutex_unlock(&outer);
			sum += self.held_ns;
		}
		least = sum < least ? sum : least;
	}
	return least / BATCH;
}

__attribute__((constructor)) static void start(void)
{
	const char *path = getenv("LOCKSTAT");
	if (!path)
		return;
	const int descriptor = open(path, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
	if (descriptor < 0 || ftruncate(descriptor, sizeof(*totals)))
		err(1, "lockstat: %s", path);
	void *map = mmap(NULL, sizeof(*totals), PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
	if (map == MAP_FAILED)
		err(1, "lockstat: mmap %s", path);
	close(descriptor);
	unsetenv("LOCKSTAT"); /* or a program that this one runs would start the file afresh */
	totals = map;
	own_ns = idle_hold_ns(false);
	nested_ns = idle_hold_ns(true);
}
