/* fs/coherence/file_state.h: what is known of a regular file that has been opened or changed. It
 * feeds the file's state machine (fs/policy/coherence.h) with looks at the store, and carries out
 * what that decides. Threads: any. The inode must be held. The lock is never held over a call to
 * the store or to the kernel. */
#pragma once

#include "base/workqueue.h"
#include "fs/inode/inode.h"
#include "fs/policy/coherence.h"
#include "fs/store/creds.h"

struct file_state {
	struct inode *inode;
	struct cached_file *file;
	atomic_bool deleted;
	uint64_t open_bytes;	      /* its part of the inode table's, under that lock */
	atomic_uint writers;	      /* handles */
	atomic_uint mappers;	      /* those of them that a mapping could be writing through */
	atomic_uint_least64_t reader; /* a digest of the credentials that last might read it */
	atomic_bool was_read;
	atomic_uint_least64_t written_bytes;

	pthread_mutex_t lock;
	pthread_cond_t moved; /* a round, a probe's try or a change has ended */
	struct coherence coherence;
	bool linked; /* it has several names */

	/* Writes that were answered, and then lost. */
	struct {
		atomic_uint count;
		int last;
		bool unheard; /* no fsync has reported it */
	} losses;

	/* See fs/coherence/pagecache.h. */
	struct {
		struct work work, rescue;
		bool queued;
		atomic_bool used; /* the kernel may have had a page of it */
		atomic_bool dropping;
		atomic_bool partial_page; /* some write has ended within a page */
		atomic_uint_least64_t written_at;
		atomic_uint writing;	       /* requests with a mapping's pages, unanswered */
		atomic_uint_least64_t written; /* the bytes of all such requests */
	} pages;

	/* The cleaner's, under its lock. */
	struct {
		struct list link;
		struct work work;
		struct span span;
		atomic_uint_least64_t bytes; /* waiting, or being written */
		uint64_t bytes_taken, due;
		struct creds writer;
		bool running;
		atomic_bool held; /* it is queued or running, and its inode is held */
	} dirty;

	/* See fs/lock/locks.c. */
	struct {
		pthread_mutex_t turn;
		struct list owners, waiters, link;
		atomic_uint owner_count;
		struct work work;
		bool retrying, again;
		uint64_t due;
	} locks;
};

static inline uint64_t file_state_size(const struct file_state *state)
{
	return state->coherence.size;
}

/* Gives a regular file its content, if it has none, and attaches it to the borrower. */
int file_state_create(struct inode *inode, const struct stat_snapshot *snapshot);
void file_state_destroy(struct inode *inode);

static inline struct clocks clocks_now(void)
{
	return (struct clocks){ clock_now(), clock_today() };
}

/* Whoever has changed `state` calls one of these. The first leaves the kernel's pages alone. */
void file_state_apply_effects(struct file_state *state);
void file_state_unlock(struct file_state *state);

/* ---- Looks. The first two accept any inode. ---- */

void file_state_observe(struct inode *inode, const struct stat_snapshot *snapshot);

enum report_wait {
	WAIT_NONE,	/* for a request that holds a directory, or that a removal could wait for */
	WAIT_FOR_PAGES, /* until the stale ones are gone */
	WAIT_FOR_SIZE,	/* and then briefly for the size, since that has overtaken the request */
};

/* Observes a sighting that is on its way to the kernel, and corrects it. Returns false if the
 * kernel's cache has yet to catch up with it. */
bool file_state_report(struct inode *inode, struct stat_snapshot *snapshot, enum report_wait wait);

/* For an open or a lock: returns once the kernel's cache is no older than the sighting. `record`
 * is the part of the file that is locked, if that is not all of it. */
int file_state_revalidate(struct file_state *state, const struct stat_snapshot *snapshot,
			  enum occasion occasion, struct span record);

/* The same with no new look. False if the kernel may have another size. */
bool file_state_is_current(struct file_state *state);

/* Each empties part of both caches. The first leaves the kernel's to be done a little later. */
void file_state_invalidate(struct file_state *state, struct span span);
void file_state_invalidate_now(struct file_state *state, struct span span);

/* ---- Reads ---- */

bool file_state_settle(struct file_state *state); /* whether the stamp has */
struct page_read file_state_read_begin(struct file_state *state, struct span span);
void file_state_read_end(struct file_state *state, struct page_read read, struct span loaded);

/* One READ's tries. It starts as zeros. */
struct early_end {
	uint64_t end, began_at; /* of the last */
	uint64_t end_before;
	uint64_t waited; /* for the kernel, and never for the store */
	bool unguarded;	 /* the kernel's size is out of reach, and the READ may end where it must */
};

/* The read met the end of the file where the kernel may expect more. On 0, read again. */
int file_state_confirm_end(struct file_state *state, struct early_end *early);

/* ---- Changes through the mount ---- */

struct store_change {
	struct file_state *state; /* NULL if the file is not regular: then nothing is done */
	int fd;			  /* may be set to -1 before the end */
	struct file_change what;
};

/* `before` is a fresh sighting, or NULL. Fails only if the inode has no content yet. */
int change_begin(struct store_change *change, struct inode *inode, int fd,
		 const struct stat_snapshot *before, bool resizes);
void change_begin_writing(struct store_change *change, struct file_state *state, int fd,
			  enum write_path path, uint64_t max_size);

/* Returns whether it took a sighting, and left it in `after`. No close need follow a change other
 * than a write, so that ends as change_writer_closed does. */
bool change_end(struct store_change *change, struct stat_snapshot *after);

void change_writer_closed(struct file_state *state); /* by a writer: see coherence_leave */

/* Catches up with changes whose stamp was put off. */
void file_state_restamp(struct file_state *state, int fd);

/* A change that was abandoned (fs/request/request.h) in the store may still land. Later ones must
 * wait for it by the first of these, as must the release of a lock. The second says that it has. */
void change_await_abandoned(struct file_state *state);
void change_abandoned_landed(struct inode *inode);

/* The kernel was told that a change had failed, though it may have been made. */
void change_disown(struct inode *inode);

/* ---- Lost writes ---- */

/* Logs it, empties the caches, and keeps it for each handle that is open. */
void lost_writes_record(struct file_state *state, int err);

/* The last loss, if there has been one since *heard; else 0. A close reports it every time. An
 * fsync does so once, and also reports an older one that no fsync has. */
int lost_writes_at_close(struct file_state *state, const atomic_uint *heard);
int lost_writes_at_sync(struct file_state *state, atomic_uint *heard);
