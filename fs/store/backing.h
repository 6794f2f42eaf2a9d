/* fs/store/backing.h: stats files in the backing directory, with the thread's credentials.
 * Threads: any. */
#pragma once

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#include "base/path.h"
#include "cache/borrower/borrower.h"

/* A file as it was at some moment after `at`. */
struct stat_snapshot {
	struct stat attributes;
	struct file_key key;
	uint64_t at;
	bool has_birth_time; /* else key.birth stands for its file handle */
	bool mount_root;     /* the kernel says so from Linux 5.8 on */
	bool trigger;	     /* going into it would mount something */
};

enum freshness {
	AS_CACHED,	 /* a network file system may answer from its cache */
	FROM_SERVER,	 /* it may not */
	FROM_CACHE,	 /* it should, however old that is */
	UNTRIGGERED = 4, /* added to any: nothing is automounted */
};

/* Follows no symbolic link. An empty name stands for `directory` itself, of whatever type. */
int backing_stat(int directory, const char *name, enum freshness freshness,
		 struct stat_snapshot *out);

/* Whether a file is the root of a mount, or would be automounted. It asks no server. */
bool backing_is_mount_point(int fd, uint64_t parent_device);

/* Whether the store would let the caller read a file. It opens nothing. */
bool backing_may_read(int fd);

/* The file system that a file lies on. */
struct backing_traits {
	bool remote; /* any that is not known to be local: every stat may be a round trip */
	bool nfs;    /* which knows a file by its handle, the same on every node, and not by name */
	bool clients_stamp; /* times may come from the clock of whichever node writes */
	bool image; /* its builder chose the stamps and inode numbers, which others may share */
	bool automounts;     /* it is an automounter's map */
	uint64_t id;	     /* tells a local one from others; 0 if it is remote */
	unsigned long flags; /* of its mount, as in statvfs */
};

int backing_traits(int fd, struct backing_traits *out);

static inline bool flags_write(int flags)
{
	return (flags & O_ACCMODE) != O_RDONLY;
}

static inline bool same_file(const struct file_key *a, const struct file_key *b)
{
	return !memcmp(a, b, sizeof(*a));
}

/* A stat FROM_CACHE may lack the birth time. */
static inline bool same_number(const struct file_key *a, const struct file_key *b)
{
	return a->device == b->device && a->inode == b->inode;
}
