/* fs/content.h: keeps what is cached of a regular file, by the kernel and in the pool, true to the
 * backing file. The cached pages belong to one stamp. A different stamp means a change behind the
 * mount, and empties the caches; a change through the mount carries the stamp along.
 * Threads: any. The inode must be held, or named by the request being served. */
#pragma once

#include "fs/caller.h"
#include "fs/inode.h"
#include "fs/telling.h"

/* Bytes [start, end); all zeros is empty. */
struct span {
	uint64_t start, end;
};

static inline bool span_empty(struct span span)
{
	return span.start >= span.end;
}

static inline void span_include(struct span *span, uint64_t start, uint64_t end)
{
	span->start = span_empty(*span) ? start : min_u64(span->start, start);
	span->end = max_u64(span->end, end);
}

struct content {
	struct inode *inode;
	struct cached_file *file;
	atomic_uint_least64_t size;	  /* no less than the kernel believes */
	atomic_uint_least64_t settles_at; /* until then, an outside change might keep the stamp */
	atomic_bool deleted;
	uint64_t open_bytes; /* its part of the inode table's, under that lock */
	atomic_uint writers; /* handles */
	atomic_uint reader;  /* the user whom the store last let read it, plus one; or 0 */
	atomic_bool was_read;
	atomic_uint_least64_t written_bytes;

	pthread_mutex_t lock;
	struct file_stamp stamp;
	uint64_t stamped_at;
	unsigned changing;
	bool unstamped;	       /* changed through the mount since; only stamp.size is up to date */
	bool left_early;       /* its writers had finished before their stamp settled */
	bool linked;	       /* it has several names */
	struct span doubted;   /* read before the stamp settled */
	struct span held_back; /* the same, but left only in the kernel: see fs/telling.h */
	struct telling telling;

	/* See fs/sharing.h. Written under the lock. */
	struct {
		uint64_t seen_at;    /* the stamp, for the first time */
		uint64_t waited_for; /* the seen_at of the last stamp that was waited for */
		uint64_t rested_at;  /* when the waits so far will have been made up for */
		bool on;	     /* the borrower has been given its identity */
		atomic_bool settled; /* as the borrower was told */
		atomic_bool due;     /* the next read is to see whether that still holds */
		bool changed;	     /* through the mount, and no open has found it settled since */
	} shared;

	/* The notifier's, under its lock. */
	struct {
		struct list link, parked;
		struct span span;
		uint64_t size;	    /* for the kernel to grow the file to; or 0 */
		atomic_uint rounds; /* queued or under way: one of each at most */
		atomic_uint finished;
		atomic_uint
			invalidations; /* drops, and the finished rounds that had something to do */
		atomic_bool dropping;
	} stale;

	/* The notifier's too: what has happened since the last buffered write was answered. */
	struct {
		unsigned removals;   /* of the kernel's pages, under way now */
		atomic_bool removed; /* one has run */
		struct span reread;  /* read after that */
		atomic_uint_least64_t at;
		atomic_bool ragged; /* some write has ended within a page */
	} last_write;

	/* The cleaner's, under its lock. */
	struct {
		struct list link;
		struct span span;
		uint64_t bytes, due;
		struct caller writer;
		atomic_uint rounds; /* queued or under way */
		atomic_int error;   /* of a writeback, kept for the next fsync */
	} dirty;

	/* The lock table's, under its lock. */
	struct list holders;
	atomic_uint holder_count;
};

/* Gives a regular file its content, if it has none, and attaches it to the borrower. */
int content_create(struct inode *inode, const struct sighting *sighting);
void content_destroy(struct inode *inode);

enum occasion {
	SEEN_IN_PASSING,
	SEEN_FOR_KERNEL, /* the attributes are on their way to the kernel */
	SEEN_AT_OPEN,
	SEEN_AT_LOCK,
};

/* Has the caches emptied if the file has changed behind the mount. Accepts any inode. Returns
 * whether it has left pages in the kernel that an open's reply must drop. */
bool content_observe(struct inode *inode, const struct sighting *sighting, enum occasion occasion);

/* What a network file system answers from its cache may be older than a sighting that began before
 * it. So there a change is never taken from SEEN_FOR_KERNEL: if this says that one shows, the
 * caller is to ask the server, and have that observed first. */
bool content_disputes(struct content *content, const struct sighting *sighting);

/* An open's reply has no room for a new size, but the lookup of its second try has. So the first
 * says whether to refuse an open with ESTALE, and the second is called as that is done. */
bool content_wants_lookup(struct content *content);
void content_send_back(struct content *content, pid_t thread);

/* Empties part of both caches; the kernel's a little later. */
void content_invalidate(struct content *content, uint64_t start, uint64_t end);

/* Whether the stamp has settled. Once it has, what was read before is dropped: the doubted span may
 * cover the whole file, so the sooner that happens the less it costs. */
bool content_settle(struct content *content);

void content_end_doubt(struct content *content); /* it is known to have; under the lock */

/* Notes a read that began before the stamp had settled. */
void content_doubt(struct content *content, uint64_t start, uint64_t end);

/* A writer has closed the file. In a volume, another node may now change it within the same tick,
 * so unless the stamp has settled, the next open trusts nothing that is cached. If much is, this
 * waits out the tick instead. */
void content_closed(struct content *content);

/* Catches up with changes whose stamp was put off. */
void content_restamp(struct content *content, int fd);

/* Anything done through the mount that moves the file's stamp. */
struct change {
	struct content *content; /* NULL if the file is not regular: then nothing is done */
	int fd;			 /* may be set to -1 before the end */
	bool writes;
	bool put_off;	 /* it is to be stamped later with those that follow */
	bool left_early; /* the content was, when it began */
	uint64_t old_size;

	/* The caller's to set before the end. */
	uint64_t size;
	bool resizes; /* `size` is the new size, not one that the file has at least */
};

/* `before` is a fresh sighting, or NULL. Fails only if the inode has no content yet. */
int change_begin(struct change *change, struct inode *inode, int fd, const struct sighting *before);
void change_begin_writing(struct change *change, struct content *content, int fd);

/* Returns whether it took a sighting, and left it in `after`. No close need follow a change other
 * than a write, so that ends as content_closed does. */
bool change_end(struct change *change, struct sighting *after);
