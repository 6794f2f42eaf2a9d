#include "fs/fuse/thread_job.h"

#include <pthread.h>

#include "base/clock.h"

/* A process can be moved, a limit changed and a pid reused; a wrong answer only blurs capture. */
#define REMEMBERED_FOR (2 * SECOND)
enum { REMEMBERED = 1024 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct cached_job {
	pid_t pid;
	struct job job;
	uint64_t expires_at;
} cache[REMEMBERED];

struct job job_of_thread(pid_t pid)
{
	if (pid <= 0) /* the kernel itself, or a process in a namespace that we cannot see */
		return (struct job){ 0 };

	struct cached_job *slot = &cache[pid % REMEMBERED];
	pthread_mutex_lock(&lock);
	struct cached_job cached = *slot;
	pthread_mutex_unlock(&lock);
	uint64_t now = clock_now();
	if (cached.pid == pid && now < cached.expires_at)
		return cached.job;

	cached = (struct cached_job){ pid, cgroup_job_of(pid), now + REMEMBERED_FOR };
	pthread_mutex_lock(&lock);
	*slot = cached;
	pthread_mutex_unlock(&lock);
	return cached.job;
}
