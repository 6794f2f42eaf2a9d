/* fs/fuse/leaks.h: brackets calls in which libfuse allocates memory that it may never free, so that
 * LeakSanitizer reports only our own leaks. Without it these do nothing.
 * Threads: they concern the calling thread alone. */
#pragma once

/* Present only under LeakSanitizer. */
__attribute__((weak)) void __lsan_disable(void);
__attribute__((weak)) void __lsan_enable(void);

static inline void leaks_ignore(void)
{
	if (__lsan_disable)
		__lsan_disable();
}

static inline void leaks_heed(void)
{
	if (__lsan_enable)
		__lsan_enable();
}
