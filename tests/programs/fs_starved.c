/* usage: fs_starved SOURCE MOUNTPOINT
 * Serves a mount whose allocations fail. Each line of standard input holds a number N: from then on
 * about one allocation in N fails, or none for 0. The answer is how many have failed so far. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fs/fs.h"

static atomic_ulong one_in, allocations, failures;

/* Through a pointer, or the compiler would turn the call into one of malloc. */
static void *(*volatile reallocate)(void *, size_t) = realloc;

/* Being hidden, these two replace the C library's for lendfs's own code alone. */
__asm__(".hidden malloc\n.hidden calloc");

void *malloc(size_t size)
{
	unsigned long rate = one_in;
	if (!rate || mix64(++allocations) % rate)
		return reallocate(NULL, size);
	failures++;
	errno = ENOMEM;
	return NULL;
}

void *calloc(size_t nmemb, size_t size)
{
	void *memory = malloc(nmemb * size);
	if (memory)
		explicit_bzero(memory, nmemb * size);
	return memory;
}

int main(int count, char **arguments)
{
	if (count != 3)
		return 2;
	static struct counters counters;
	struct fs_options options = { .source = arguments[1],
				      .mountpoint = arguments[2],
				      .check_outside = true,
				      .counters = &counters };
	struct borrower_options alone = { .name = "starved",
					  .memory_bytes = 16 * MIB,
					  .counters = &counters };
	struct borrower *borrower = NULL;
	struct fs *fs = NULL;
	struct error why;
	int err = borrower_create(&alone, &borrower, &why);
	if (!err)
		err = fs_mount(&options, &fs, &why);
	if (!err)
		err = fs_start(fs, borrower, &why);
	if (err)
		fprintf(stderr, "%s\n", why.text);

	for (char line[32]; !err && fgets(line, sizeof(line), stdin);) {
		one_in = strtoul(line, NULL, 10);
		printf("%lu\n", (unsigned long)failures);
		fflush(stdout);
	}
	fs_destroy(fs);
	borrower_destroy(borrower);
	return err ? 1 : 0;
}
