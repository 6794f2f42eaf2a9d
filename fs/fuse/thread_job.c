#include "fs/fuse/thread_job.h"

#include <pthread.h>

#include "base/clock.h"
#include "fs/store/proc_task.h"

/* A process can be moved, a limit changed and a pid reused; a wrong answer only blurs a policy. */
#define REMEMBERED_FOR (2 * SECOND)
enum { REMEMBERED = 1024 };

struct known_thread {
	pid_t pid;
	struct job job;
	uint64_t program;
	uint64_t expires_at;
};

/* A lock for each, since every READ asks. Zeros are an unlocked mutex. */
static struct thread_slot {
	pthread_mutex_t lock;
	struct known_thread known;
} slots[REMEMBERED];

static struct known_thread look_up(pid_t pid)
{
	if (pid <= 0) /* the kernel itself, or a process in a namespace that we cannot see */
		return (struct known_thread){ 0 };

	struct thread_slot *slot = &slots[pid % REMEMBERED];
	pthread_mutex_lock(&slot->lock);
	struct known_thread known = slot->known;
	pthread_mutex_unlock(&slot->lock);
	uint64_t now = clock_now();
	if (known.pid == pid && now < known.expires_at)
		return known;

	known = (struct known_thread){ pid, cgroup_job_of(pid), task_program(pid),
				       now + REMEMBERED_FOR };
	pthread_mutex_lock(&slot->lock);
	slot->known = known;
	pthread_mutex_unlock(&slot->lock);
	return known;
}

struct job job_of_thread(pid_t pid)
{
	return look_up(pid).job;
}

uint64_t program_of_thread(pid_t pid)
{
	return look_up(pid).program;
}
