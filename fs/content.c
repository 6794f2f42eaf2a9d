#include "fs/content.h"

#include <stdlib.h>

#include "fs/naming.h"
#include "fs/notifier.h"
#include "fs/sharing.h"
#include "fs/state.h"

#define SERVER_SKEW_NS (3 * SECOND)
#define WORTH_A_TICK_BYTES (32 * MIB) /* reading less again is quicker than waiting */
#define DOUBTED_BYTES_MOST (64 * MIB)
#define SEVERAL_SIZES UINT32_MAX

static struct file_stamp stamp_of(const struct sighting *sighting)
{
	return (struct file_stamp){ .size = (uint64_t)sighting->attributes.st_size,
				    .mtime_ns = clock_nanoseconds(sighting->attributes.st_mtim),
				    .ctime_ns = clock_nanoseconds(sighting->attributes.st_ctim) };
}

/* When a stamp that someone else made, and that has just been adopted, can no longer be given to a
 * second change; or 0 if that is so already. */
static uint64_t doubted_until(const struct content *content)
{
	const struct inode *inode = content->inode;
	if (!inode->fs->check_outside || !content->stamp.size)
		return 0;

	uint64_t now = clock_now(), ctime = content->stamp.ctime_ns;
	if (inode->fs->volume) {
		uint64_t at = sharing_settles_at(content);
		return at > content->shared.seen_at ? at : 0;
	}
	uint64_t tick = ctime % SECOND ? FINE_TICK_NS : COARSE_TICK_NS;
	uint64_t margin = tick + (inode->remote ? SERVER_SKEW_NS : 0) + (now - content->stamped_at);
	return ctime + margin > clock_today() ? now + tick : 0;
}

static void adopt(struct content *content, const struct sighting *sighting)
{
	content->stamp = stamp_of(sighting);
	content->stamped_at = sighting->at;
	content->size = content->stamp.size;
	content->unstamped = false;
	content->deleted = !sighting->attributes.st_nlink;
	content->linked = sighting->attributes.st_nlink > 1;
	sharing_note_stamp(content);
}

/* Below 4 GiB, the size itself. */
static uint32_t size_digest(const struct sighting *sighting)
{
	uint64_t size = (uint64_t)sighting->attributes.st_size;
	return (uint32_t)(size + mix64(size >> 32));
}

/* Of two replies that overlap, the kernel keeps whichever comes first. Until the file has content
 * no invalidation sets that right, so it is remembered that they differed. */
static void note_told(struct inode *inode, const struct sighting *sighting)
{
	uint32_t change = (uint32_t)clock_nanoseconds(sighting->attributes.st_ctim);
	bool first = !atomic_exchange(&inode->told_change, change);
	uint32_t size = size_digest(sighting), told = inode->told_size, next;
	do
		next = inode->content || told == size || (first && !told) ? size : SEVERAL_SIZES;
	while (!atomic_compare_exchange_weak(&inode->told_size, &told, next));
}

int content_create(struct inode *inode, const struct sighting *sighting)
{
	if (inode->content)
		return 0;
	struct content *content = calloc(1, sizeof(*content));
	if (!content)
		return -ENOMEM;
	content->inode = inode;
	adopt(content, sighting);
	content->deleted = false; /* O_TMPFILE's may yet be given a name */
	content->settles_at = doubted_until(content);
	bool untold = inode->told_size != size_digest(sighting);
	content->telling.untold = untold;
	pthread_mutex_init(&content->lock, NULL);
	list_init(&content->stale.link);
	list_init(&content->stale.parked);
	list_init(&content->dirty.link);
	list_init(&content->holders);

	struct fs *fs = inode->fs;
	pthread_mutex_lock(&fs->inodes.lock);
	if (!inode->content) {
		content->file = borrower_attach(fs->borrower, &inode->key, &content->stamp,
						inode_node(inode));
		inode->content = content;
		content = NULL;
	}
	pthread_mutex_unlock(&fs->inodes.lock);
	free(content);

	if (untold) {
		content = inode->content;
		pthread_mutex_lock(&content->lock);
		notifier_resize(fs->notifier, content, content->stamp.size);
		pthread_mutex_unlock(&content->lock);
	}
	return 0;
}

void content_destroy(struct inode *inode)
{
	struct content *content = inode->content;
	if (!content)
		return;
	struct borrower *borrower = inode->fs->borrower;
	struct span doubted = content->doubted;
	/* Going through a long span would keep the inode table's lock; dropping all does not. */
	bool worthless = content->deleted || content->unstamped || content->left_early ||
			 doubted.end - doubted.start > DOUBTED_BYTES_MOST;
	if (!worthless && !span_empty(doubted))
		borrower_invalidate(borrower, content->file, doubted.start,
				    doubted.end - doubted.start);
	borrower_detach(borrower, content->file, worthless ? NULL : &content->stamp);
	pthread_mutex_destroy(&content->lock);
	free(content);
}

static void invalidate_pooled(struct content *content, uint64_t start, uint64_t end)
{
	borrower_invalidate(content->inode->fs->borrower, content->file, start,
			    end == TO_THE_END ? TO_THE_END : end - start);
	sharing_note_invalidation(content);
}

void content_invalidate(struct content *content, uint64_t start, uint64_t end)
{
	invalidate_pooled(content, start, end);
	notifier_invalidate(content->inode->fs->notifier, content, start, end);
}

static void adopt_outside_change(struct content *content, const struct sighting *sighting)
{
	if (content->stamp.size != (uint64_t)sighting->attributes.st_size)
		telling_begin(&content->telling);
	adopt(content, sighting);
	content->settles_at = doubted_until(content);
	content->doubted = content->held_back = (struct span){ 0 };
	content->left_early = false;
	invalidate_pooled(content, 0, TO_THE_END);
	/* Even at the same size: a read in the middle of a rewrite may have come short. */
	notifier_resize(content->inode->fs->notifier, content, content->stamp.size);
	counter_add(content->inode->fs->counters, COUNTER_files_outside_changes, 1);
}

static bool changed_outside(const struct content *content, struct file_stamp stamp, bool strict)
{
	if (stamp.size != content->stamp.size)
		return true;
	if (content->unstamped)
		return strict;
	/* Other nodes rely on a volume's stamps, whatever this one was promised. */
	const struct fs *fs = content->inode->fs;
	return (fs->check_outside || fs->volume) &&
	       memcmp(&stamp, &content->stamp, sizeof(stamp)) != 0;
}

static bool is_disputed(const struct content *content, const struct sighting *sighting)
{
	return content->inode->remote && !content->changing &&
	       changed_outside(content, stamp_of(sighting), false);
}

static void compare(struct content *content, const struct sighting *sighting,
		    enum occasion occasion)
{
	struct file_stamp stamp = stamp_of(sighting);
	/* Whoever held the lock may have written since our own unstamped writes. */
	bool strict = occasion == SEEN_AT_LOCK;
	/* Whatever overlapped this sighting has taken one of its own, or will. */
	bool overlapped = content->changing || sighting->at < content->stamped_at;
	if (overlapped || (occasion == SEEN_FOR_KERNEL && is_disputed(content, sighting)))
		content->size = max_u64(content->size, stamp.size);
	else if (changed_outside(content, stamp, strict))
		adopt_outside_change(content, sighting);
	else if (content->unstamped)
		adopt(content, sighting);
}

bool content_disputes(struct content *content, const struct sighting *sighting)
{
	pthread_mutex_lock(&content->lock);
	bool disputed = is_disputed(content, sighting);
	pthread_mutex_unlock(&content->lock);
	return disputed;
}

static void invalidate_doubted(struct content *content, bool at_lock)
{
	struct span doubted = content->doubted;
	if (!span_empty(doubted)) {
		invalidate_pooled(content, doubted.start, doubted.end);
		span_include(&content->held_back, doubted.start, doubted.end);
	}
	content->doubted = (struct span){ 0 };
	if (span_empty(content->held_back) || (content->telling.untold && !at_lock))
		return;
	/* If it may overtake the read of the last page, it must remove that page too. */
	notifier_invalidate(content->inode->fs->notifier, content, content->held_back.start,
			    content->telling.untold ? TO_THE_END : content->held_back.end);
	content->held_back = (struct span){ 0 };
}

static struct disturbance disturbance_of(const struct content *content)
{
	/* First, since each is counted before it ends. */
	bool pending = content->stale.rounds || content->stale.dropping;
	return (struct disturbance){ content->stale.invalidations, pending };
}

bool content_observe(struct inode *inode, const struct sighting *sighting, enum occasion occasion)
{
	inode->set_id = sighting->attributes.st_mode & (S_ISUID | S_ISGID);
	if (occasion == SEEN_FOR_KERNEL)
		note_told(inode, sighting);
	if (inode->fs->volume)
		naming_observe(inode->fs->volume, sighting);
	struct content *content = inode->content;
	if (!content)
		return false;

	pthread_mutex_lock(&content->lock);
	compare(content, sighting, occasion);
	if (occasion == SEEN_FOR_KERNEL)
		telling_offer(&content->telling, disturbance_of(content));
	if (occasion == SEEN_AT_OPEN)
		telling_opened(&content->telling, disturbance_of(content), caller_current().thread);
	bool promised = occasion == SEEN_AT_OPEN || occasion == SEEN_AT_LOCK;
	if (promised) /* no slower sighting from before this one may bring an old stamp back */
		content->stamped_at = max_u64(content->stamped_at, sighting->at);
	if (promised && content->left_early) {
		content->left_early = false;
		content->settles_at = doubted_until(content);
		span_include(&content->doubted, 0, TO_THE_END);
	}
	if (promised || sighting->at >= content->settles_at)
		invalidate_doubted(content, occasion == SEEN_AT_LOCK);
	bool left = !span_empty(content->held_back);
	pthread_mutex_unlock(&content->lock);
	return left;
}

bool content_wants_lookup(struct content *content)
{
	if (!content->telling.untold)
		return false;
	pthread_mutex_lock(&content->lock);
	bool wants = telling_wants_lookup(&content->telling, disturbance_of(content), clock_now());
	pthread_mutex_unlock(&content->lock);
	return wants;
}

void content_send_back(struct content *content, pid_t thread)
{
	pthread_mutex_lock(&content->lock);
	telling_send_back(&content->telling, disturbance_of(content), thread, clock_now());
	pthread_mutex_unlock(&content->lock);
}

void content_doubt(struct content *content, uint64_t start, uint64_t end)
{
	pthread_mutex_lock(&content->lock);
	span_include(&content->doubted, start, end);
	if (!content->settles_at)
		invalidate_doubted(content, false);
	pthread_mutex_unlock(&content->lock);
}

void content_end_doubt(struct content *content)
{
	content->settles_at = 0;
	invalidate_doubted(content, false);
}

bool content_settle(struct content *content)
{
	if (!content->settles_at)
		return true;
	pthread_mutex_lock(&content->lock);
	bool settled = clock_now() >= content->settles_at;
	if (settled)
		content_end_doubt(content);
	pthread_mutex_unlock(&content->lock);
	return settled;
}

static void leave_to_others(struct content *content, bool may_wait)
{
	const struct fs *fs = content->inode->fs;
	if (!fs->volume || !fs->check_outside)
		return;
	pthread_mutex_lock(&content->lock);
	uint64_t at = content->unstamped ? NEVER : sharing_settles_at(content), now = clock_now();
	uint64_t cached = content->stamp.size;
	if (!content->was_read)
		cached = min_u64(cached, content->written_bytes);
	bool waits = may_wait && at > now && at - now <= FINE_TICK_NS &&
		     cached >= WORTH_A_TICK_BYTES && !content->deleted && sharing_may_wait(content);
	if (at > now)
		content->left_early = !waits;
	pthread_mutex_unlock(&content->lock);
	if (waits)
		sharing_sleep(at - now);
}

void content_closed(struct content *content)
{
	leave_to_others(content, true);
}

void content_restamp(struct content *content, int fd)
{
	struct sighting sighting;
	pthread_mutex_lock(&content->lock);
	if (content->unstamped && !content->changing &&
	    !backing_look(fd, "", FROM_SERVER, &sighting))
		compare(content, &sighting, SEEN_IN_PASSING);
	pthread_mutex_unlock(&content->lock);
}

/* The new stamp would hide an earlier change behind the mount, so that is looked for first. */
static void begin(struct change *change, const struct sighting *before)
{
	struct content *content = change->content;
	struct sighting sighting;
	pthread_mutex_lock(&content->lock);
	if (!before && content->inode->fs->check_outside && !content->changing &&
	    !content->unstamped && !backing_look(change->fd, "", FROM_SERVER, &sighting))
		before = &sighting;
	if (before)
		compare(content, before, SEEN_IN_PASSING);
	sharing_note_change(content);
	content->left_early &= !change->writes; /* the file is still in use here */
	change->left_early = content->left_early;
	content->changing++;
	change->old_size = content->stamp.size;
	pthread_mutex_unlock(&content->lock);
}

int change_begin(struct change *change, struct inode *inode, int fd, const struct sighting *before)
{
	*change = (struct change){ .fd = fd };
	if (!S_ISREG(inode->type))
		return 0;

	struct sighting sighting;
	if (!inode->content) {
		int err = before ? 0 : backing_look(fd, "", FROM_SERVER, &sighting);
		before = before ? before : &sighting;
		if (!err)
			err = content_create(inode, before);
		if (err)
			return err;
	}
	change->content = inode->content;
	begin(change, before);
	return 0;
}

void change_begin_writing(struct change *change, struct content *content, int fd)
{
	/* On NFS a look at the times waits for every write to reach the server. */
	const struct inode *inode = content->inode;
	*change = (struct change){ .content = content,
				   .fd = fd,
				   .writes = true,
				   .put_off = inode->remote || !inode->fs->check_outside };
	begin(change, NULL);
}

bool change_end(struct change *change, struct sighting *after)
{
	struct content *content = change->content;
	if (!content)
		return false;

	pthread_mutex_lock(&content->lock);
	if (change->resizes)
		content->size = content->stamp.size = change->size;
	content->stamp.size = max_u64(content->stamp.size, change->size);
	content->size = max_u64(content->size, change->size);
	content->unstamped = true;
	content->stamped_at = clock_now();
	bool seen = !--content->changing && !change->put_off && change->fd >= 0 &&
		    !backing_look(change->fd, "", FROM_SERVER, after);
	if (seen)
		compare(content, after, SEEN_IN_PASSING);
	pthread_mutex_unlock(&content->lock);
	if (!change->writes) {
		content->reader = 0; /* its rights may have changed */
		/* An open writer's close will wait. Once left early, there is nothing to keep. */
		leave_to_others(content, !content->writers && !change->left_early);
	}
	return seen;
}
