/* fs/backing.h: looks at files in the backing directory, with the thread's credentials.
 * Threads: any. */
#pragma once

#include <string.h>
#include <sys/stat.h>

#include "cache/borrower.h"

/* A file as it was at some moment after `at`. */
struct sighting {
	struct stat attributes;
	struct file_key key;
	uint64_t at;
};

enum freshness {
	AS_CACHED,   /* a network file system may answer from its cache */
	FROM_SERVER, /* it may not */
};

/* Follows no symbolic link. An empty name stands for `directory` itself, of whatever type. */
int backing_look(int directory, const char *name, enum freshness freshness, struct sighting *out);

/* Whether a file lies on a network or cluster file system, where every look may be a round trip. */
bool backing_is_remote(int fd);

/* A path to an open file, for the calls that do not take an O_PATH descriptor. */
struct fd_path {
	char text[32];
};

struct fd_path backing_path(int fd);

static inline bool same_file(const struct file_key *a, const struct file_key *b)
{
	return !memcmp(a, b, sizeof(*a));
}
