/* fs/fuse/protocol.h: the parts of FUSE's wire protocol that lendfs speaks past libfuse. */
#pragma once

#include <linux/fuse.h>
#include <stddef.h>
#include <sys/stat.h>

/* Newer than some of the headers that lendfs is built with. */
enum { OPCODE_NONE = 0, OPCODE_SYNCFS = 50, OPCODE_TMPFILE = 51, OPCODE_STATX = 52 };
#define INIT_HANDLE_KILLPRIV_V2 ((uint64_t)1 << 28)
#define INIT_EXTENDED ((uint64_t)1 << 30) /* there is a second word of flags */
#define INIT_NO_EXPORT_SUPPORT ((uint64_t)1 << 38)
#define INIT_HAS_SYNCFS ((uint64_t)1 << 44)

struct fs;

static inline const void *protocol_arguments(const struct fuse_in_header *request)
{
	return request + 1;
}

/* A request takes one reply: a second fails with -ENOENT. It never blocks. */
int protocol_reply(const struct fs *fs, uint64_t unique, int err, const void *bytes, size_t length);

struct fuse_attr protocol_attributes(const struct stat *attributes);

struct init_request {
	struct fuse_in_header header;
	uint32_t major, minor, max_readahead, flags, more_flags;
	char room[FUSE_MIN_READ_BUFFER];
};

/* Reads a new connection's first request. Returns its length, and the flags that it offers. */
int protocol_read_init(int connection, struct init_request *out, uint64_t *flags);
