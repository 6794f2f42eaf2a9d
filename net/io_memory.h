/* net/io_memory.h: memory that an RDMA device may reach by itself, so that a large reply is sent
 * from where it lies and lands where it is wanted. All other memory is copied, as over TCP.
 *
 * A range is registered, and so pinned whole, only when such a reply first uses it. A device goes
 * on using the pages that it pinned, so remove a range before it is unmapped or given back with
 * madvise. Like the address space, the ranges are the whole process's.
 * Threads: any. Removal may wait for the kernel, so hold no busy lock. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Whole pages. It does nothing if they overlap a range, or without memory. */
void io_memory_add(void *start, size_t bytes);

/* Of a range that no call or reply is using. Does nothing if there is none at `start`. */
void io_memory_remove(void *start);

/* Whether a device may still be reading that range, for a reply that has been released. */
bool io_memory_is_registered(void *start);
