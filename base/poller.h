/* base/poller.h: the few things that every event loop here does with epoll. */
#pragma once

#include <stdint.h>
#include <sys/epoll.h>

/* Changes what `epoll` reports for `fd` from *current to `events`. 0 stands for not registered. */
int poller_set(int epoll, int fd, uint32_t *current, uint32_t events, void *tag);

/* A new epoll descriptor that reports a NULL tag when the eventfd `wake` is signalled. */
int poller_open(int wake);

/* Waits until `deadline` at most, and returns how many tags it stored. It clears `wake` if that
 * was signalled, and stores a NULL tag for it. */
enum { POLLER_EVENTS_MAX = 64 };
unsigned poller_wait(int epoll, int wake, uint64_t deadline, void *tags[POLLER_EVENTS_MAX]);

/* Sleeps in ppoll on one descriptor. */
void poll_one(int fd, short events, uint64_t deadline);

void close_if_open(int fd); /* accepts a negative one */
