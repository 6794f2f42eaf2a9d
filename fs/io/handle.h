/* fs/io/handle.h: a file or directory that a program has open. Its descriptors may be closed to
 * make room, and are opened again, as the program that opened it, when they are next needed.
 * Ownership: the kernel's until RELEASE, and each request's that names it. It holds its inode.
 * Threads: any, and several at once. */
#pragma once

#include "common/control/ioctl.h"
#include "fs/coherence/file_state.h"
#include "fs/io/way.h"

enum { OPEN_TO_EXECUTE = 040 }; /* the kernel's __FMODE_EXEC, which no program can pass */

struct handle {
	struct handle_fds fds;
	struct inode *inode;
	struct creds opener;
	int flags; /* for the backing file */
	atomic_uint uses;
	struct readahead_file *_Atomic readahead; /* once it may have a stream */
	atomic_uint_least64_t read_until;	  /* the end of its last uncached read */
	atomic_uint_least64_t size_checked_at;	  /* at the store, for such a read */
	struct work ending;
	pthread_mutex_t lock; /* held over the store's part in a close, or in a listing */

	struct way_watch watch;
	int backing_id;	    /* 0 unless it passes through */
	bool reads_pass;    /* else only its mappings do */
	bool passes_first;  /* no other handle had the file open */
	bool counted_apart; /* among the handles that keep its file from passing through */
	atomic_bool direct_refused;

	/* For lendfsctl measure: see IOCTL_STREAM. */
	_Atomic enum ioctl_source direct_source;
	atomic_uint_least64_t direct_hits;

	/* It was opened without opening it in the store, and no change of rights has had that done
	 * since. Under the inode table's lock. */
	bool open_deferred;
	struct handle *next_to_open; /* belongs to whoever clears open_deferred */

	atomic_bool wrote;    /* since the last FLUSH */
	atomic_bool undo_due; /* the kernel is about to cut the file back, after a failed write */
	atomic_uint losses_seen;
	bool closes_silently;
	bool append_only;		 /* so its writes pass the kernel's cache by */
	atomic_uint_least64_t closed_at; /* the last FLUSH */
	struct dir_buffer *buffer;	 /* a directory's; one allocation */
};

static inline struct handle *handle_of(const struct fuse_file_info *file)
{
	return (struct handle *)(uintptr_t)file->fh;
}

/* Opened by the thread's caller. `descriptor`, if any, stays in the caller's use. NULL without
 * memory. A regular file must have its state. */
struct handle *handle_create(struct inode *inode, int flags, struct descriptor *descriptor);
void handle_close(struct handle *handle);  /* ends the kernel's use */
void handles_destroy(struct inode *inode); /* all that are left, once no other thread is */

struct handle *handle_hold(struct handle *handle);
void handle_put(struct handle *handle);	      /* may block; accepts NULL */
void handle_put_later(struct handle *handle); /* does not */

/* Whether the store's cache is the only one that the file may have. */
bool store_cache_is_in_use(const struct inode *inode);

/* Whether reads of a file opened with `flags` had better bypass the backing store's cache now. */
bool store_reads_bypass_cache(const struct inode *inode, int flags);
void note_direct_refused(struct fs *fs);

/* Each gives a descriptor in use. */
int handle_plain(struct handle *handle, struct descriptor **out);
int handle_for_reading(struct handle *handle, struct descriptor **out);
int handle_whichever(struct handle *handle, struct descriptor **out);

/* Opens the file for each handle that has put that off, before a change of rights forbids it. */
void handles_open_now(struct inode *inode);
