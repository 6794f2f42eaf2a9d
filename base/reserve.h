/* base/reserve.h: an array that never moves, and costs memory only as far as it is used. */
#pragma once

#include <stddef.h>
#include <sys/mman.h>

/* All zeros, or NULL. */
static inline void *reserve_array(size_t count, size_t element_bytes)
{
	void *array = mmap(NULL, count * element_bytes, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	return array == MAP_FAILED ? NULL : array;
}

static inline void reserve_free(void *array, size_t count, size_t element_bytes)
{
	if (array)
		munmap(array, count * element_bytes);
}
