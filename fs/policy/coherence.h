/* fs/policy/coherence.h: the state machine that keeps one regular file's caches true to the store.
 *
 * The pool's pages and the kernel's belong to one stamp. Another stamp means a change behind the
 * mount, and makes them stale; a change through the mount carries the stamp along. Stale pages
 * leave the pool at once. The kernel's can be removed only by a call that may block, and it has a
 * size of its own, which it takes from a reply only if nothing has overtaken the request. So:
 *
 *   1. An open, a lock or a stat waits until the pages that were stale when it began are gone.
 *   2. The kernel pads a last page with zeros. It is told no size that would show them.
 *   3. A READ may end early only once the kernel is known to believe no greater size.
 *   4. A size that changed behind the mount reaches the kernel only by a probe, which proves that
 *      it has. The kernel zeroes what lies past a new size some time after taking it, and only of
 *      a probe can it be told when that is over. An open or a lock waits for both.
 *   5. The kernel caches a write before it sends it. If a page was removed and read again in
 *      between, it has the old bytes, and the write waits until it has been removed once more.
 *
 * Pure. The owner locks, except to read an atomic field, and carries out `effects` before it
 * unlocks. fs/coherence/file_state.h does so for the mount, and tests/sim/daemon.c for a model. */
#pragma once

#include "cache/borrower/borrower.h"
#include "fs/policy/racy_stamp.h"
#include "fs/policy/span.h"

struct clocks {
	uint64_t now;	/* monotonic */
	uint64_t today; /* this node's wall clock */
};

/* What a stat of the store showed. */
struct observation {
	struct file_stamp stamp;
	uint64_t began_at;
};

enum occasion {
	SEEN_IN_PASSING,
	SEEN_IN_CACHE,	/* a network store's, which may be older than an earlier stat */
	SEEN_AT_CREATE, /* an open whose reply the kernel always takes the size from */
	SEEN_AT_OPEN,
	SEEN_AT_LOCK,
};

/* Sizes from `least` to `most`. */
struct sizes {
	uint64_t least, most;
};

struct coherence_rules {
	bool checks; /* for changes behind the mount */
	bool shares; /* with other nodes, in a volume */
	bool remote; /* on NFS a stat of the times waits for every write to reach the server */
	const struct store_clock *clock;
};

struct coherence {
	struct coherence_rules rules;
	struct coherence_effects {
		struct span unpool;
		bool unshare;
		unsigned outside_changes;
	} effects;

	/* The store. */
	struct file_stamp stamp;
	atomic_uint_least64_t size; /* the stamp's */
	uint64_t seen_at;	    /* the stamp, for the first time */
	uint64_t stamped_at;	    /* a stat that began before this may be out of date */
	uint64_t resized_at;	    /* the same, for its size alone */
	unsigned changing, stamping;
	uint64_t max_size; /* how far the changes under way may extend the file */
	bool unstamped;	   /* changed through the mount since; only stamp.size is up to date */

	/* Until a stamp has settled, a second change may get it too: fs/policy/racy_stamp.h. */
	atomic_uint_least64_t racy_until; /* someone else's; 0 once that is over */
	struct span racy_range;		  /* read meanwhile */
	bool left_early;		  /* our own, in a volume, when its writers had finished */

	atomic_bool exposed; /* to changes that need not move the stamp: fs/coherence/exposure.h */

	/* The kernel's pages. They are removed in rounds, one at a time. */
	struct span stale; /* for the next round */
	uint64_t rounds_begun, rounds_done;
	uint64_t padded_at, padded_at_in_round; /* the least size that a stale page may end at */

	unsigned outgrowing;  /* writes that have extended it past the cache, and are unanswered */
	uint64_t outgrown_at; /* the size that could be reported before them */
	uint64_t zeroed_at;   /* the least size that a probe has grown the kernel's to meanwhile */

	/* Since the last buffered write was answered. */
	unsigned removals;   /* under way, rounds or not */
	atomic_bool removed; /* one has run */
	struct span reread;  /* read after that */
	uint64_t writes;
	unsigned rereading, rereading_early; /* unanswered: of those, and of the ones before */

	/* The kernel's size. */
	struct sizes kernel;
	atomic_uint_least64_t kernel_most;
	bool imposed;	     /* it will have the stamp's, once it has taken a truncation's reply */
	uint64_t written_to; /* a write that has been answered may yet raise it to this */
	struct list probes;
	uint64_t probe_replies; /* so far */

	/* In a volume, pages are fetched under the stamp at once, and put once it has settled. */
	_Atomic enum sharing sharing; /* as the borrower was told */
	atomic_bool review_due;	      /* the next read is to see whether that still holds */
	bool changed;	     /* through the mount, and no open has found it settled since */
	uint64_t waited_for; /* the seen_at of the last stamp that was waited for */
	uint64_t rested_at;  /* when the waits so far will have been made up for */
};

/* The kernel is taken to know the size: if it may not, call coherence_lose_size. */
void coherence_init(struct coherence *file, struct coherence_rules rules,
		    struct observation observed, struct clocks clocks);

/* ---- Stats of the store ---- */

void coherence_observe(struct coherence *file, struct observation observed, enum occasion occasion,
		       struct clocks clocks);

/* No change is taken from SEEN_IN_CACHE. If this says that one shows, ask the server. */
bool coherence_disputes(const struct coherence *file, struct file_stamp stamp);

/* Makes pages stale, in the pool and in the kernel. */
void coherence_distrust(struct coherence *file, struct span span);

/* Between these, no page from before is trusted, and none is shared. */
void coherence_expose(struct coherence *file);
void coherence_cover(struct coherence *file);

/* A lock on part of the file has been granted. */
void coherence_record_locked(struct coherence *file, struct span record);

/* The stamp that the pool's pages may be kept under once the file is forgotten; or NULL. */
const struct file_stamp *coherence_forget(struct coherence *file);

/* ---- Reads into the kernel's cache ---- */

struct page_read {
	bool racy, reread;
	uint64_t writes;
};

/* Whether a read must be announced, which most need not be. */
static inline bool coherence_watches_reads(const struct coherence *file, bool has_writers)
{
	return file->racy_until || (has_writers && file->removed);
}

bool coherence_settle(struct coherence *file, uint64_t now); /* returns whether it has */
struct page_read coherence_read_begin(struct coherence *file, struct span span, uint64_t now);

/* `loaded` includes what was read ahead. Needed only if the read is racy or a reread. */
void coherence_read_end(struct coherence *file, struct page_read read, struct span loaded);

static inline bool coherence_may_end_at(const struct coherence *file, uint64_t end)
{
	return file->kernel_most <= end;
}

/* A read that began at `began_at` met the end early, even after a stat. */
void coherence_met_end(struct coherence *file, uint64_t end, uint64_t began_at,
		       struct clocks clocks);

/* ---- Changes through the mount ---- */

enum write_path {
	WRITE_NONE,	/* some other change */
	WRITE_CACHED,	/* the kernel has put the bytes in its pages */
	WRITE_DIRECT,	/* it removes the pages itself, after the reply */
	WRITE_UNCACHED, /* it may leave them as they are */
	WRITE_MAPPED,	/* the bytes come from its pages, which nothing can remove meanwhile */
};

struct file_change {
	bool writes; /* through a handle, whose close will follow */
	enum write_path path;
	uint64_t max_size; /* that it may give the file; UINT64_MAX if it may cut */

	/* The machine's to set. */
	uint64_t old_size;
	bool left_early, outgrows;
	uint64_t probe_replies; /* which must have returned before it removes any page */
	uint64_t raises_to;	/* the reply to a write makes the kernel's size at least this */

	/* The owner's to set before the end. */
	uint64_t size;
	bool resizes; /* `size` is the new size, not one that the file has at least */
};

/* The new stamp would hide an earlier change behind the mount. If this says so, stat first. */
bool coherence_wants_stat(const struct coherence *file);

void coherence_change_begin(struct coherence *file, struct file_change *change);

/* If it returns true, stat, and give coherence_stamped the result, or NULL after a failure. */
bool coherence_change_end(struct coherence *file, struct file_change *change, uint64_t now);
void coherence_stamped(struct coherence *file, const struct observation *observed,
		       struct clocks clocks);

/* The kernel meant to write `meant`, and the store has `stored`. Returns what to remove before the
 * reply, outside of any round: one may be waiting for a page that this write keeps locked. */
struct span coherence_written(struct coherence *file, struct file_change *write, struct span meant,
			      struct span stored);

/* Then this. False if a probe has cut the kernel's size meanwhile, so that READs may have padded
 * pages that the reply would show, or if the kernel's zeroing for one may reach the write's bytes:
 * wait for `probe_replies`, remove *more, and ask again. */
bool coherence_write_answer(struct coherence *file, struct file_change *write, struct span *more);

/* The same for any other change that tells the kernel of a greater size. */
struct span coherence_extended(struct coherence *file, uint64_t size);

/* The writers have finished, and `cached` bytes may be in the kernel. In a volume another node may
 * now change the file within the same tick, so unless the stamp has settled, the next open trusts
 * nothing that is cached. If much is, this returns a time to wait out instead. */
uint64_t coherence_leave(struct coherence *file, uint64_t cached, struct clocks clocks);

/* ---- Removing the kernel's pages ---- */

/* All that is stale now is gone once `rounds_done` has reached this. */
uint64_t coherence_round_needed(const struct coherence *file);

/* Whether no page is stale or being removed, and the kernel may be told this size. */
bool coherence_pages_allow(const struct coherence *file, uint64_t size);

/* False if one is under way, or there is nothing to do. */
bool coherence_round_begin(struct coherence *file, struct span *out);
void coherence_round_end(struct coherence *file);

/* Brackets any other removal. */
void coherence_removal_begin(struct coherence *file);
void coherence_removal_end(struct coherence *file);

/* ---- The kernel's size ---- */

uint64_t coherence_size_to_report(const struct coherence *file);
bool coherence_may_report(const struct coherence *file, uint64_t size); /* or all that is left */
bool coherence_size_is_known(const struct coherence *file);
void coherence_lose_size(struct coherence *file); /* the kernel may believe anything */

/* Until the kernel has finished with every write that was answered, a smaller size than they gave
 * proves nothing. A chown shows that it has, by taking the inode's lock. */
bool coherence_needs_chown(const struct coherence *file);
void coherence_writes_returned(struct coherence *file);

/* Once a probe has begun, the owner makes the kernel ignore all attributes that are on their way,
 * and then has it ask for them until it is seen to hold a size that the file has had since. */
struct probe {
	struct list link;
	struct sizes wanted;
	uint64_t reported; /* while the kernel may be acting on it */
	uint64_t limit;	   /* the same, unless a change through the mount has gone past that */
	uint64_t reply;	   /* the number of its latest */
	bool grows;	   /* the kernel may have had less than `reported` */
	bool invalidated;
};

void coherence_probe_begin(struct coherence *file, struct probe *probe);
uint64_t coherence_probe_report(struct coherence *file, struct probe *probe);
void coherence_probe_returned(struct coherence *file, struct probe *probe);
bool coherence_probe_saw(struct coherence *file, const struct probe *probe, uint64_t size);
void coherence_probe_end(struct probe *probe);

/* Whether the kernel has done all its zeroing for the first so many `replies`. */
bool coherence_probes_returned(const struct coherence *file, uint64_t replies);

/* ---- Sharing ---- */

void coherence_opened(struct coherence *file, struct clocks clocks);
uint64_t coherence_time_to_settle(const struct coherence *file, struct clocks clocks);

/* Whether the stamp may be waited for, which it counts. After three waits in a row, a file that
 * keeps changing is waited for once a second. */
bool coherence_may_wait(struct coherence *file, uint64_t now);

/* Decides on the sharing of `stamp`, for which the owner has sought a name. Returns whether the
 * borrower is to be told of `sharing`, and sets how long it is until pages can be put. */
bool coherence_review(struct coherence *file, struct file_stamp stamp, bool named,
		      struct clocks clocks, uint64_t *left);
