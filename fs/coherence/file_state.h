/* fs/coherence/file_state.h: what is known of a regular file that has been opened or changed. It
 * feeds stats of the store to the file's state machine (fs/policy/coherence.h), and carries out
 * what that decides.
 * Ownership: it is its inode's, which the caller must hold.
 * Threads: any. The lock is never held over a call to the store or to the kernel. */
#pragma once

#include "fs/coherence/lost_writes.h"
#include "fs/coherence/openers.h"
#include "fs/coherence/pagecache.h"
#include "fs/inode/inode.h"
#include "fs/policy/ways.h"

struct file_state {
	struct inode *inode;
	struct cached_file *file;
	atomic_bool deleted;

	/* Only fs/coherence/ uses these. */
	pthread_mutex_t lock;
	pthread_cond_t progress; /* a round, a probe's try, a change or a mapped write has ended */
	struct coherence coherence;
	bool linked; /* it has several names */
	struct {
		struct range_guard guard; /* keeps the pool out of it meanwhile */
		bool ever;
	} exposure;

	/* Under the lock: see fs/io/passthrough.h. */
	struct passthrough {
		atomic_uint handles; /* that pass through */
		unsigned others;
		int backing_id;	     /* 0 while there are none of the first */
		uint64_t registrant; /* a digest of its credentials */
	} passthrough;

	/* Each is its own module's. The last two are one allocation each, made on first use. */
	struct openers openers;
	struct pagecache pages;
	struct lost_writes losses;
	struct file_history history; /* this and the next: see fs/io/way.c */
	atomic_bool was_cached;	     /* open that way, since the kernel was last found to lack it */
	atomic_bool keeps_store_listed; /* see fs/io/syncfs.c */
	struct writeback_file *_Atomic dirty;
	struct file_locks *_Atomic locks;
};

static inline uint64_t file_state_size(const struct file_state *state)
{
	return state->coherence.size;
}

/* Gives a regular file its state, if it has none, and attaches it to the borrower. */
int file_state_create(struct inode *inode, const struct stat_snapshot *snapshot);
void file_state_destroy(struct file_state *state);

static inline struct clocks clocks_now(void)
{
	return (struct clocks){ clock_now(), clock_today() };
}

/* Whoever has changed `coherence` calls one of these. The first keeps the lock, and leaves the
 * kernel's pages alone. */
void file_state_apply_effects(struct file_state *state);
void file_state_unlock(struct file_state *state);

/* ---- Stats of the store. Where an inode is asked for, it may be of any type. ---- */

void file_state_observe(struct inode *inode, const struct stat_snapshot *snapshot);

/* For change.c: the same under the lock; and the stat that follows a change, or NULL. */
void file_state_observe_locked(struct file_state *state, const struct stat_snapshot *snapshot,
			       enum occasion occasion);
void file_state_stamped(struct file_state *state, const struct stat_snapshot *after);

/* Catches up with changes whose stamp was put off. */
void file_state_restamp(struct file_state *state, int fd);

enum report_wait {
	WAIT_NONE,	/* for a request that holds a directory, or that a removal could wait for */
	WAIT_FOR_PAGES, /* until the stale ones are gone */
	WAIT_FOR_SIZE,	/* and then briefly for the size, since that has overtaken the request */
};

/* Observes a snapshot that is on its way to the kernel, and corrects it. Returns false if the
 * kernel's cache has yet to catch up with it. */
bool file_state_report(struct inode *inode, struct stat_snapshot *snapshot, enum report_wait wait);

/* For an open or a lock: returns once the kernel's cache is no older than the snapshot. `record`
 * is the part of the file that is locked, if that is not all of it. */
int file_state_revalidate(struct file_state *state, const struct stat_snapshot *snapshot,
			  enum occasion occasion, struct span record);

/* The same with no new stat. False if the kernel may have another size. */
bool file_state_is_current(struct file_state *state);

/* Each empties part of both caches. The first leaves the kernel's to be done a little later. */
void file_state_invalidate(struct file_state *state, struct span span);
void file_state_invalidate_now(struct file_state *state, struct span span);

/* ---- Reads ---- */

/* Whether the kernel is known to expect nothing past this offset. */
static inline bool file_state_may_end_at(const struct file_state *state, uint64_t end)
{
	return coherence_may_end_at(&state->coherence, end);
}

/* For the stamp to settle, or for the kernel to take a size. */
static inline bool file_state_read_may_wait(const struct file_state *state)
{
	return state->coherence.review_due || !file_state_may_end_at(state, file_state_size(state));
}

bool file_state_settle(struct file_state *state); /* whether the stamp has */
struct page_read file_state_read_begin(struct file_state *state, struct span span);
void file_state_read_end(struct file_state *state, struct page_read read, struct span loaded);

/* One READ's tries. It starts as zeros. */
struct early_end {
	uint64_t end, began_at; /* of the last */
	uint64_t end_before;
	uint64_t waited;       /* for the kernel, and never for the store */
	bool may_end_anywhere; /* the kernel's size is out of reach, and the READ may end where it
				  must */
};

/* The read met the end of the file where the kernel may expect more. On 0, read again. */
int file_state_confirm_end(struct file_state *state, struct early_end *early);
