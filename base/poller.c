#include "base/poller.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

int poller_set(int epoll, int fd, uint32_t *current, uint32_t events, void *tag)
{
	if (events == *current)
		return 0;
	int operation = EPOLL_CTL_MOD;
	if (!events)
		operation = EPOLL_CTL_DEL;
	else if (!*current)
		operation = EPOLL_CTL_ADD;
	struct epoll_event event = { .events = events, .data.ptr = tag };
	if (epoll_ctl(epoll, operation, fd, &event))
		return -errno;
	*current = events;
	return 0;
}

int poller_open(int wake)
{
	int epoll = epoll_create1(EPOLL_CLOEXEC);
	if (epoll < 0)
		return -errno;
	uint32_t current = 0;
	int err = poller_set(epoll, wake, &current, EPOLLIN, NULL);
	if (err)
		close(epoll);
	return err ? err : epoll;
}

static uint64_t time_until(uint64_t deadline)
{
	uint64_t now = deadline ? clock_now() : 0;
	return deadline > now ? deadline - now : 0;
}

unsigned poller_wait(int epoll, int wake, uint64_t deadline, void *tags[POLLER_EVENTS_MAX])
{
	int timeout = -1;
	if (deadline != NEVER)
		timeout = (int)min_u64((time_until(deadline) + MILLISECOND - 1) / MILLISECOND,
				       INT_MAX);
	struct epoll_event events[POLLER_EVENTS_MAX];
	int count = epoll_wait(epoll, events, POLLER_EVENTS_MAX, timeout);
	for (int i = 0; i < count; i++) {
		eventfd_t signals;
		tags[i] = events[i].data.ptr;
		if (!tags[i])
			eventfd_read(wake, &signals);
	}
	return count > 0 ? (unsigned)count : 0;
}

void poll_one(int fd, short events, uint64_t deadline)
{
	struct pollfd watched = { .fd = fd, .events = events };
	const struct timespec timeout = clock_timespec(time_until(deadline));
	ppoll(&watched, 1, &timeout, NULL);
}

void close_if_open(int fd)
{
	if (fd >= 0)
		close(fd);
}
