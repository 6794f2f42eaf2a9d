/* Starts many programs that each stat, open, lock and read a file, for the tests of a stuck store.
 * One in eight reads a megabyte directly. It prints "ready" once all have started, and fails if
 * any of them does. */
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/util.h"

static const char usage[] = "usage: crowd COUNT FILE...\nThe programs take the files in turn.\n";

static int visit(const char *path, unsigned number)
{
	bool direct = number % 8 == 0;
	struct flock lock = { .l_type = F_RDLCK };
	void *buffer = aligned_alloc(PAGE_BYTES, MIB);
	int fd = stat(path, &(struct stat){ 0 }) ? -1 : open(path, direct ? O_DIRECT : 0);
	if (fd < 0 || fcntl(fd, F_SETLKW, &lock) ||
	    pread(fd, buffer, direct ? MIB : PAGE_BYTES, (off_t)(number * MIB)) < 0 || close(fd)) {
		warn("%s", path);
		return 1;
	}
	return 0;
}

int main(int count, char **words)
{
	if (count < 3) {
		fputs(usage, stderr);
		return 2;
	}
	for (unsigned i = 0, programs = (unsigned)strtoul(words[1], NULL, 10); i < programs; i++) {
		pid_t child = fork();
		if (child < 0)
			err(1, "fork");
		if (!child)
			_exit(visit(words[2 + i % (unsigned)(count - 2)], i));
	}
	puts("ready");
	fflush(stdout);
	bool failed = false;
	for (int status; wait(&status) > 0;)
		failed |= status != 0;
	return failed;
}
