#include "base/async_task.h"

#include <errno.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/thread.h"

static void *work(void *argument)
{
	struct chore *chore = argument;
	chore->run(chore);
	chore->done = true;
	eventfd_write(chore->fd, 1);
	chore_release(chore);
	return NULL;
}

int chore_start(struct chore *chore, const char *thread_name)
{
	pthread_t thread = 0;
	chore->references = 2;
	chore->fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	int err = chore->fd < 0 ? -errno : thread_start(&thread, thread_name, work, chore);
	if (!err)
		return -pthread_detach(thread);
	chore->references = 1;
	chore_release(chore);
	return err;
}

bool chore_await(struct chore *chore, uint64_t deadline)
{
	for (uint64_t now; !chore->done && (now = clock_now()) < deadline;) {
		const struct timespec timeout = clock_timespec(deadline - now);
		ppoll(&(struct pollfd){ chore->fd, POLLIN, 0 }, 1, &timeout, NULL);
	}
	return chore->done;
}

bool chore_is_abandoned(const struct chore *chore)
{
	return chore->references == 1;
}

void chore_release(struct chore *chore)
{
	if (--chore->references)
		return;
	if (chore->fd >= 0)
		close(chore->fd);
	chore->destroy(chore);
}
