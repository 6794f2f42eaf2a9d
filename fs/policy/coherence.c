#include "fs/policy/coherence.h"

#include <string.h>

#define WORTH_A_TICK_BYTES (32 * MIB) /* reading less again is quicker than waiting */
#define RACY_BYTES_MOST (64 * MIB)
#define WAITS_APART_NS SECOND
#define NO_PADDING UINT64_MAX

enum { WAITS_IN_A_ROW = 3 }; /* enough for a close, a chmod and a rename */

static bool same_stamp(struct file_stamp a, struct file_stamp b)
{
	return !memcmp(&a, &b, sizeof(a));
}

/* ---- The kernel's size ---- */

static struct sizes with_size(struct sizes sizes, uint64_t size)
{
	return (struct sizes){ min_u64(sizes.least, size), max_u64(sizes.most, size) };
}

static void set_kernel(struct coherence *file, struct sizes sizes)
{
	file->kernel = sizes;
	file->kernel_most = sizes.most;
}

/* From now on the kernel may be told this size, and so may have it. */
static void allow_size(struct coherence *file, uint64_t size)
{
	set_kernel(file, with_size(file->kernel, size));
	list_for_each (at, &file->probes) {
		struct probe *probe = container_of(at, struct probe, link);
		probe->wanted = with_size(probe->wanted, size);
	}
}

static void set_size(struct coherence *file, uint64_t size, uint64_t now)
{
	if (size != file->size)
		file->resized_at = now;
	file->size = file->stamp.size = size;
	allow_size(file, size);
}

uint64_t coherence_size_to_report(const struct coherence *file)
{
	uint64_t size = min_u64(file->size, min_u64(file->padded_at, file->padded_at_in_round));
	if (file->outgrowing)
		size = min_u64(size, file->outgrown_at);
	list_for_each (at, &file->probes)
		size = min_u64(size, container_of(at, struct probe, link)->limit);
	return size;
}

bool coherence_may_report(const struct coherence *file, uint64_t size)
{
	return coherence_size_to_report(file) >= min_u64(size, file->size);
}

bool coherence_size_is_known(const struct coherence *file)
{
	return file->imposed || file->kernel.least == file->kernel.most;
}

/* It may come to have a size that it was never told. */
static void suspect_size(struct coherence *file, uint64_t size)
{
	set_kernel(file, with_size(file->kernel, size));
	file->imposed = false;
	list_for_each (at, &file->probes)
		container_of(at, struct probe, link)->invalidated = true;
}

void coherence_lose_size(struct coherence *file)
{
	suspect_size(file, 0);
	suspect_size(file, UINT64_MAX);
}

bool coherence_needs_chown(const struct coherence *file)
{
	return coherence_size_to_report(file) < file->written_to;
}

void coherence_writes_returned(struct coherence *file)
{
	file->written_to = 0;
}

void coherence_probe_begin(struct coherence *file, struct probe *probe)
{
	*probe = (struct probe){ .wanted = { coherence_size_to_report(file), file->size },
				 .reported = NO_PADDING,
				 .limit = NO_PADDING };
	list_append(&file->probes, &probe->link);
}

uint64_t coherence_probe_report(struct coherence *file, struct probe *probe)
{
	probe->reported = probe->limit = coherence_size_to_report(file);
	probe->grows = probe->reported > file->kernel.least;
	probe->reply = ++file->probe_replies;
	allow_size(file, probe->reported);
	return probe->reported;
}

void coherence_probe_returned(struct coherence *file, struct probe *probe)
{
	if (probe->reported < file->size) {
		file->padded_at = min_u64(file->padded_at, probe->limit);
		span_include(&file->stale, (struct span){ probe->reported, TO_THE_END });
	}
	if (probe->grows)
		file->zeroed_at = min_u64(file->zeroed_at, probe->reported);
	probe->reported = probe->limit = NO_PADDING;
}

bool coherence_probe_saw(struct coherence *file, const struct probe *probe, uint64_t size)
{
	if (size < max_u64(probe->wanted.least, file->written_to) || size > probe->wanted.most)
		return false;
	if (!probe->invalidated)
		set_kernel(file, (struct sizes){ max_u64(file->kernel.least, probe->wanted.least),
						 min_u64(file->kernel.most, probe->wanted.most) });
	return true;
}

void coherence_probe_end(struct probe *probe)
{
	list_remove(&probe->link);
}

bool coherence_probes_returned(const struct coherence *file, uint64_t replies)
{
	list_for_each (at, &file->probes) {
		const struct probe *probe = container_of(at, struct probe, link);
		if (probe->reported != NO_PADDING && probe->reply <= replies)
			return false;
	}
	return true;
}

/* ---- Stale pages ---- */

static void unpool(struct coherence *file, struct span span)
{
	span_include(&file->effects.unpool, span);
	if (file->rules.shares) /* the borrower ends the sharing too */
		file->review_due = true;
}

void coherence_distrust(struct coherence *file, struct span span)
{
	if (span_empty(span))
		return;
	unpool(file, span);
	span_include(&file->stale, span);
}

/* Programs that lock parts of a file write to it at the same time, and the stamp that follows our
 * writes then covers theirs. */
void coherence_record_locked(struct coherence *file, struct span record)
{
	if (record.start < file->size)
		coherence_distrust(file, record);
}

uint64_t coherence_round_needed(const struct coherence *file)
{
	return file->rounds_begun + !span_empty(file->stale);
}

bool coherence_pages_allow(const struct coherence *file, uint64_t size)
{
	return coherence_round_needed(file) == file->rounds_done &&
	       coherence_may_report(file, size);
}

void coherence_removal_begin(struct coherence *file)
{
	file->removals++;
	file->removed = true;
}

void coherence_removal_end(struct coherence *file)
{
	file->removals--;
}

bool coherence_round_begin(struct coherence *file, struct span *out)
{
	if (file->rounds_begun != file->rounds_done || span_empty(file->stale))
		return false;
	*out = file->stale;
	file->stale = (struct span){ 0 };
	file->padded_at_in_round = file->padded_at;
	file->padded_at = NO_PADDING;
	file->rounds_begun++;
	coherence_removal_begin(file);
	return true;
}

void coherence_round_end(struct coherence *file)
{
	file->padded_at_in_round = NO_PADDING;
	file->rounds_done++;
	coherence_removal_end(file);
}

/* ---- Stamps ---- */

static uint64_t settles_at(const struct coherence *file, uint64_t today)
{
	return racy_stamp_settles_at(file->rules.clock, file->stamp.ctime_ns, file->seen_at, today);
}

static void stop_sharing(struct coherence *file)
{
	file->effects.unshare |= file->sharing != SHARING_OFF;
	file->sharing = SHARING_OFF;
}

static void adopt(struct coherence *file, struct observation observed, uint64_t now)
{
	set_size(file, observed.stamp.size, observed.began_at);
	file->stamp = observed.stamp;
	file->seen_at = now;
	file->stamped_at = max_u64(file->stamped_at, observed.began_at);
	file->unstamped = file->changing;
	stop_sharing(file);
	file->review_due = file->rules.shares && !file->changed;
}

/* Someone else may still give the stamp to another change. */
static void suspect_stamp(struct coherence *file, uint64_t today)
{
	uint64_t at = settles_at(file, today);
	file->racy_until = file->rules.checks && file->size && at > file->seen_at ? at : 0;
	file->left_early = false;
}

static void distrust_racy(struct coherence *file)
{
	coherence_distrust(file, file->racy_range);
	file->racy_range = (struct span){ 0 };
}

static void adopt_outside_change(struct coherence *file, struct observation observed,
				 struct clocks clocks)
{
	file->padded_at = min_u64(file->padded_at, file->size);
	file->imposed &= observed.stamp.size == file->size;
	adopt(file, observed, clocks.now);
	suspect_stamp(file, clocks.today);
	file->racy_range = (struct span){ 0 };
	coherence_distrust(file, WHOLE_FILE);
	file->effects.outside_changes++;
}

void coherence_init(struct coherence *file, struct coherence_rules rules,
		    struct observation observed, struct clocks clocks)
{
	*file = (struct coherence){ .rules = rules,
				    .padded_at = NO_PADDING,
				    .padded_at_in_round = NO_PADDING,
				    .kernel = { observed.stamp.size, observed.stamp.size } };
	list_init(&file->probes);
	adopt(file, observed, clocks.now);
	suspect_stamp(file, clocks.today);
}

/* A size that none of our changes, finished or not, accounts for. */
static bool is_foreign_size(const struct coherence *file, uint64_t size)
{
	return file->max_size != UINT64_MAX &&
	       (size < file->size || size > max_u64(file->size, file->max_size));
}

static bool shows_outside_change(const struct coherence *file, struct file_stamp stamp, bool strict)
{
	if (file->changing || file->stamping || stamp.size != file->size)
		return is_foreign_size(file, stamp.size);
	if (file->unstamped)
		return strict;
	/* Other nodes rely on a volume's stamps, whatever this one was promised. */
	return (file->rules.checks || file->rules.shares) && !same_stamp(stamp, file->stamp);
}

bool coherence_disputes(const struct coherence *file, struct file_stamp stamp)
{
	return shows_outside_change(file, stamp, false);
}

static void compare(struct coherence *file, struct observation observed, enum occasion occasion,
		    struct clocks clocks)
{
	/* Whatever overlapped this stat has made one of its own, or will. */
	bool overlapped = file->changing || file->stamping || observed.began_at < file->stamped_at;
	/* Whoever held the lock may have written since our own unstamped writes. */
	bool strict = occasion == SEEN_AT_LOCK;
	bool outside = overlapped ? observed.began_at >= file->resized_at &&
					    is_foreign_size(file, observed.stamp.size)
				  : shows_outside_change(file, observed.stamp, strict);
	if (outside && occasion != SEEN_IN_CACHE)
		adopt_outside_change(file, observed, clocks);
	else if (!outside && !overlapped && file->unstamped)
		adopt(file, observed, clocks.now);
}

void coherence_observe(struct coherence *file, struct observation observed, enum occasion occasion,
		       struct clocks clocks)
{
	compare(file, observed, occasion, clocks);
	bool revalidates = occasion != SEEN_IN_PASSING && occasion != SEEN_IN_CACHE;
	if (revalidates) { /* no slower stat from before this one may bring an old stamp back */
		file->stamped_at = max_u64(file->stamped_at, observed.began_at);
		file->resized_at = max_u64(file->resized_at, observed.began_at);
	}
	if (revalidates && file->left_early) {
		suspect_stamp(file, clocks.today);
		file->racy_range = WHOLE_FILE;
	}
	if (revalidates || observed.began_at >= file->racy_until)
		distrust_racy(file);
}

void coherence_expose(struct coherence *file)
{
	coherence_distrust(file, WHOLE_FILE);
	stop_sharing(file);
	file->exposed = file->changed = true;
	file->review_due = false;
}

void coherence_cover(struct coherence *file)
{
	coherence_distrust(file, WHOLE_FILE);
	file->exposed = file->review_due = false;
	file->unstamped = true;
}

const struct file_stamp *coherence_forget(struct coherence *file)
{
	/* Going through a long span takes long; dropping all does not. */
	if (file->unstamped || file->left_early || file->exposed ||
	    file->racy_range.end - file->racy_range.start > RACY_BYTES_MOST)
		return NULL;
	distrust_racy(file);
	return &file->stamp;
}

/* ---- Reads ---- */

/* The racy span may cover the whole file, so the sooner it is dropped the less that costs. */
bool coherence_settle(struct coherence *file, uint64_t now)
{
	if (now < file->racy_until)
		return false;
	file->racy_until = 0;
	distrust_racy(file);
	return true;
}

struct page_read coherence_read_begin(struct coherence *file, struct span span, uint64_t now)
{
	struct page_read read = { .racy = !coherence_settle(file, now), .writes = file->writes };
	if (read.racy)
		span_include(&file->racy_range, span);
	read.reread = file->removed;
	if (read.reread) {
		span_include(&file->reread, span);
		file->rereading++;
	}
	return read;
}

void coherence_read_end(struct coherence *file, struct page_read read, struct span loaded)
{
	if (read.reread)
		--*(read.writes == file->writes ? &file->rereading : &file->rereading_early);
	if (read.racy && file->racy_until)
		span_include(&file->racy_range, loaded);
	else if (read.racy)
		coherence_distrust(file, loaded);
}

/* Some stores give sizes that their reads do not bear out, and then the read is believed. */
void coherence_met_end(struct coherence *file, uint64_t end, uint64_t began_at,
		       struct clocks clocks)
{
	struct observation observed = { file->stamp, began_at };
	observed.stamp.size = end;
	if (end < file->size && began_at >= file->resized_at && !file->changing)
		adopt_outside_change(file, observed, clocks);
}

/* ---- Changes ---- */

bool coherence_wants_stat(const struct coherence *file)
{
	return file->rules.checks && !file->changing && !file->unstamped;
}

void coherence_change_begin(struct coherence *file, struct file_change *change)
{
	stop_sharing(file);
	file->changed = true;
	file->review_due = false;
	file->left_early &= !change->writes; /* the file is still in use here */
	if (change->path == WRITE_CACHED || change->path == WRITE_UNCACHED)
		coherence_writes_returned(file); /* it holds the inode's lock */
	file->changing++;
	file->max_size = max_u64(file->max_size, change->max_size);
	change->left_early = file->left_early;
	change->old_size = file->size;
}

bool coherence_change_end(struct coherence *file, struct file_change *change, uint64_t now)
{
	change->outgrows = (change->path == WRITE_DIRECT || change->path == WRITE_UNCACHED) &&
			   change->size > file->size;
	if (change->outgrows) {
		file->outgrown_at = coherence_size_to_report(file);
		file->zeroed_at = NO_PADDING;
		file->outgrowing++;
	}
	if (change->resizes || change->size > file->size)
		set_size(file, change->size, now);
	if (change->resizes) {
		file->resized_at = now;
		file->imposed = true;
		coherence_writes_returned(file);
	}
	file->unstamped = true;
	file->stamped_at = now;
	if (--file->changing)
		return false;
	file->max_size = 0;
	bool deferred = change->writes && (file->rules.remote || !file->rules.checks);
	file->stamping += !deferred;
	return !deferred;
}

void coherence_stamped(struct coherence *file, const struct observation *observed,
		       struct clocks clocks)
{
	unsigned others = file->stamping - 1;
	file->stamping = 0;
	if (observed)
		compare(file, *observed, SEEN_IN_PASSING, clocks);
	file->stamping = others;
}

struct span coherence_extended(struct coherence *file, uint64_t size)
{
	struct span exposed = { min_u64(file->padded_at, file->padded_at_in_round), size };
	file->padded_at = max_u64(file->padded_at, size);
	file->padded_at_in_round = max_u64(file->padded_at_in_round, size);
	list_for_each (at, &file->probes) {
		struct probe *probe = container_of(at, struct probe, link);
		probe->limit = max_u64(probe->limit, size);
	}
	if (size <= file->size)
		file->kernel.least = max_u64(file->kernel.least, size);
	else
		suspect_size(file, size);
	return exposed;
}

static struct span take_reread(struct coherence *file, struct span written)
{
	struct span old = span_overlap(written, file->reread);
	file->reread = (struct span){ 0 };
	file->rereading_early += file->rereading;
	file->rereading = 0;
	file->writes++;
	return old;
}

struct span coherence_written(struct coherence *file, struct file_change *write, struct span meant,
			      struct span stored)
{
	enum write_path path = write->path;
	/* The kernel keeps what it has cached even if the store refuses it. */
	uint64_t done = stored.end - stored.start;
	struct span wrong = { meant.start + done, meant.end };
	if (path == WRITE_MAPPED) {
		coherence_distrust(file, wrong);
		return (struct span){ 0 };
	}

	/* It holds the lock that a truncation held, so the kernel has taken that reply. */
	if (file->imposed)
		set_kernel(file, (struct sizes){ file->size, file->size });
	file->imposed = false;

	if (done && stored.start != meant.start) { /* an append, to an end that had moved */
		coherence_distrust(file,
				   (struct span){ min_u64(stored.start, meant.start), TO_THE_END });
		wrong = (struct span){ min_u64(stored.start, meant.start), meant.end };
	}
	write->raises_to = meant.start + done; /* if it failed, an earlier part may not have */
	if (done)
		span_include(&wrong, coherence_extended(file, write->raises_to));
	if (path == WRITE_CACHED)
		span_include(&wrong, take_reread(file, meant));
	else if (path == WRITE_UNCACHED || write->outgrows)
		span_include(&wrong, meant);
	return wrong;
}

/* Where probes have had the kernel zero from since this was last asked, or may yet. */
static uint64_t take_zeroed(struct coherence *file)
{
	uint64_t least = file->zeroed_at;
	file->zeroed_at = NO_PADDING;
	list_for_each (at, &file->probes) {
		const struct probe *probe = container_of(at, struct probe, link);
		least = min_u64(least, probe->grows ? probe->reported : NO_PADDING);
	}
	return least;
}

bool coherence_write_answer(struct coherence *file, struct file_change *write, struct span *more)
{
	/* Only a write past the cache can wait for that: another may hold the page concerned. */
	uint64_t zeroed = write->outgrows ? take_zeroed(file) : NO_PADDING;
	if (zeroed < write->raises_to) {
		*more = (struct span){ zeroed, write->raises_to };
		write->probe_replies = file->probe_replies;
		return false;
	}
	if (file->kernel.most < write->raises_to) {
		*more = (struct span){ file->kernel.least, write->raises_to };
		suspect_size(file, write->raises_to);
		return false;
	}
	file->written_to = max_u64(file->written_to, write->raises_to);
	file->outgrowing -= write->outgrows;
	if (write->path == WRITE_CACHED) {
		file->removed = file->removals; /* a finished one is no danger to the next write */
		file->reread = (struct span){ 0 };
	}
	return true;
}

/* ---- Sharing ---- */

uint64_t coherence_time_to_settle(const struct coherence *file, struct clocks clocks)
{
	if (file->changing || file->unstamped)
		return FINE_TICK_NS;
	return less(settles_at(file, clocks.today), clocks.now);
}

bool coherence_may_wait(struct coherence *file, uint64_t now)
{
	if (file->waited_for == file->seen_at)
		return true;
	uint64_t at = max_u64(file->rested_at, now) + WAITS_APART_NS;
	if (at > now + WAITS_IN_A_ROW * WAITS_APART_NS)
		return false;
	file->rested_at = at;
	file->waited_for = file->seen_at;
	return true;
}

uint64_t coherence_leave(struct coherence *file, uint64_t cached, struct clocks clocks)
{
	if (!file->rules.shares || !file->rules.checks)
		return 0;
	uint64_t left = file->unstamped ? NEVER : less(settles_at(file, clocks.today), clocks.now);
	if (!left)
		return 0;
	bool waits = left <= FINE_TICK_NS && min_u64(cached, file->size) >= WORTH_A_TICK_BYTES &&
		     coherence_may_wait(file, clocks.now);
	file->left_early = !waits;
	return waits ? left : 0;
}

void coherence_opened(struct coherence *file, struct clocks clocks)
{
	if (file->changed && !file->exposed && !coherence_time_to_settle(file, clocks))
		file->changed = false;
	file->review_due = !file->changed; /* a directory above it may have moved */
}

bool coherence_review(struct coherence *file, struct file_stamp stamp, bool named,
		      struct clocks clocks, uint64_t *left)
{
	*left = 0;
	if (file->changed || !same_stamp(stamp, file->stamp)) {
		*left = max_u64(coherence_time_to_settle(file, clocks), MILLISECOND);
		file->review_due = !file->changed;
		return false;
	}
	if (!named) { /* one that has lost its path keeps the name that it had */
		file->review_due = false;
		return false;
	}
	if (file->sharing != SHARING_SETTLED)
		*left = coherence_time_to_settle(file, clocks);
	if (!*left)
		coherence_settle(file, NEVER);
	file->sharing = *left ? SHARING_UNSETTLED : SHARING_SETTLED;
	file->review_due = *left;
	return true;
}
