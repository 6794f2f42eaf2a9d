/* fs/fuse/protocol.h: the parts of FUSE's wire protocol that lendfs speaks past libfuse. Requests
 * are decoded here, so that they can be tracked, queued and batched before libfuse sees them.
 * Threads: any. */
#pragma once

#include "fs/state.h"

/* The kinds of request that are told apart ahead of their handlers. */
enum op {
	OP_OTHER,
	OP_LOOKUP,
	OP_GETATTR,
	OP_SETATTR,
	OP_GETXATTR,
	OP_OPEN, /* of a directory too */
	OP_READ,
	OP_MAPPED_WRITE, /* of pages that a mapping has changed */
	OP_COPY,
	OP_SYNCFS,
	OP_INTERRUPT,
};

enum request_trait {
	REQUEST_HAS_HANDLE = 1 << 0,
	REQUEST_WALKS = 1 << 1,	       /* it finds its file by a path */
	REQUEST_CHECKED = 1 << 2,      /* the store judges the caller's right to it */
	REQUEST_CHANGES = 1 << 3,      /* the store */
	REQUEST_CHANGES_FILE = 1 << 4, /* which later changes must not overtake */
	REQUEST_LOCKS = 1 << 5,
	REQUEST_OUTLIVES = 1 << 6,  /* its work must be done even if it is abandoned */
	REQUEST_UNWAITED = 1 << 7,  /* no program is waiting for it, so it is never abandoned */
	REQUEST_UNTRACKED = 1 << 8, /* it is the kernel's own notice, and is served at once */
	REQUEST_QUICK = 1 << 9,	    /* its handler calls thread_will_sleep before any wait */
};

enum { PROTOCOL_READ_BYTES = 80 }; /* the length of a READ request */

/* A request as it came from the kernel. What does not apply to it is 0. */
struct kernel_message {
	void *bytes; /* the caller's */
	size_t length;
	enum op op;
	unsigned traits;
	uint64_t kind;	 /* tells apart all requests of which one might wait for the other */
	uint64_t unique; /* its id */
	pid_t thread;	 /* 0 if it is in a PID namespace that the daemon cannot see */
	uint64_t node, other_node; /* the second is a link's file, or a rename's new directory */
	uint64_t handle, other_handle; /* the second is a copy's target */
	const char *name;	       /* a lookup's */
	uint64_t interrupted;	       /* the id of the request that an interrupt concerns */
	uint64_t offset;	       /* a read's */
	bool has_lock_owner;	       /* a read names a lock owner */
	uint32_t size;		       /* a read's or a write's */
	int flags;		       /* O_APPEND and O_DIRECT, of a program's read or write */
};

void protocol_decode(void *bytes, size_t length, struct kernel_message *out);

/* Has libfuse call the request's handler. */
void protocol_process(const struct fs *fs, const struct kernel_message *message);

/* A request takes one reply: a second fails with -ENOENT. None of these blocks. */
int protocol_reply(const struct fs *fs, uint64_t unique, int err, const void *bytes, size_t length);
int protocol_reply_parts(const struct fs *fs, uint64_t unique, int err, struct iovec *parts,
			 unsigned count); /* the first is left for the header */
int protocol_reply_entry(const struct fs *fs, uint64_t unique,
			 const struct fuse_entry_param *entry);
int protocol_reply_attributes(const struct fs *fs, uint64_t unique, const struct stat *attributes);

/* To an OPEN; or with `entry`, to a CREATE. With `direct_io`, only mappings pass through. */
int protocol_reply_passthrough(const struct fs *fs, uint64_t unique,
			       const struct fuse_entry_param *entry, uint64_t handle,
			       int backing_id, bool direct_io, bool flushes);

/* For a record of a READDIRPLUS reply. The first returns its length, and gives its name, or an
 * empty one if that does not fit. The second fills in what a lookup would have said. */
size_t protocol_dirent_name(const void *record, char *name, size_t room);
void protocol_dirent_describe(void *record, const struct fuse_entry_param *entry);
