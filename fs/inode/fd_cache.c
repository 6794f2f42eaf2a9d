#include "fs/inode/fd_cache.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "fs/coherence/file_state.h"
#include "fs/store/backing.h"

enum {
	SPARE_MOST = 4096,
	SPARE_LEAST = 32, /* open files give way below this, or no path could be walked */
	BUDGET_MOST = 1 << 20,
	CLOSING_MOST = 64,
};

void fd_cache_create(struct fd_cache *all)
{
	struct rlimit limit = { 1024, 1024 };
	getrlimit(RLIMIT_NOFILE, &limit);
	uint64_t share = limit.rlim_cur / 8 * 5;
	*all = (struct fd_cache){ .lock = PTHREAD_MUTEX_INITIALIZER,
				  .budget = min_u64(share, BUDGET_MOST) };
	for (int rank = 0; rank < RANK_COUNT; rank++)
		list_init(&all->ranks[rank]);
}

static void destroy(struct descriptor *descriptor)
{
	if (close(descriptor->fd) && errno != EINTR && descriptor->state &&
	    (descriptor->flags & O_ACCMODE) != O_RDONLY)
		lost_writes_record(descriptor->state, -errno);
	free(descriptor);
}

static void leave_slot(struct descriptor *descriptor)
{
	list_remove(&descriptor->link);
	descriptor->all->counts[descriptor->rank]--;
	*descriptor->slot = NULL;
	descriptor->slot = NULL;
}

static void enter_slot(struct descriptor *descriptor, struct descriptor **slot, enum rank rank)
{
	list_append(&descriptor->all->ranks[rank], &descriptor->link);
	descriptor->all->counts[rank]++;
	descriptor->rank = rank;
	descriptor->slot = slot;
	*slot = descriptor;
}

/* Closing it may wait for a server, which must not hold up the request that needs its room. */
static bool may_block(const struct descriptor *descriptor)
{
	return descriptor->state && !(descriptor->flags & O_PATH) &&
	       inode_is_remote(descriptor->state->inode);
}

static struct descriptor *oldest_idle(struct fd_cache *all, enum rank rank)
{
	list_for_each (at, &all->ranks[rank]) {
		struct descriptor *descriptor = container_of(at, struct descriptor, link);
		if (!descriptor->users)
			return descriptor;
	}
	return NULL;
}

static struct descriptor *choose_victim(struct fd_cache *all, bool needed)
{
	size_t spare = all->counts[RANK_SPARE];
	if (!needed && spare <= SPARE_MOST &&
	    spare + all->counts[RANK_OPEN] + all->counts[RANK_KEPT] < all->budget)
		return NULL;

	struct descriptor *victim = spare > SPARE_LEAST ? oldest_idle(all, RANK_SPARE) : NULL;
	if (!victim)
		victim = oldest_idle(all, RANK_OPEN);
	return victim || !needed ? victim : oldest_idle(all, RANK_SPARE);
}

static void close_aside(struct work *work)
{
	struct descriptor *descriptor = container_of(work, struct descriptor, closing);
	struct fd_cache *all = descriptor->all;
	struct inode *inode = descriptor->state->inode;
	destroy(descriptor);
	inode_put(inode);
	all->closing--;
}

/* Closes one descriptor, if there are too many or one is `needed`. Returns whether it did. */
static bool make_room(struct fd_cache *all, bool needed)
{
	pthread_mutex_lock(&all->lock);
	struct descriptor *victim = choose_victim(all, needed);
	bool aside = victim && may_block(victim) && !needed;
	if (aside && all->closing >= CLOSING_MOST)
		victim = NULL; /* the budget leaves some slack */
	/* Under the lock: an owner that finds its slot empty may free the file at once. */
	struct inode *inode = victim && victim->state ? inode_hold(victim->state->inode) : NULL;
	if (victim)
		leave_slot(victim);
	pthread_mutex_unlock(&all->lock);
	if (victim && aside) {
		all->closing++;
		workqueue_add(all->closers, &victim->closing, close_aside);
	} else if (victim) {
		destroy(victim);
		inode_put(inode);
	}
	return victim;
}

/* Takes over `descriptor`, and `fd`, which may be an error. */
static int wrap(struct descriptor *descriptor, struct fd_cache *all, int fd, int flags,
		struct descriptor **out)
{
	if (fd < 0) {
		free(descriptor);
		return fd == -EMFILE ? -ENFILE : fd; /* it is not the program that has too many */
	}
	descriptor->fd = fd;
	descriptor->flags = flags;
	descriptor->all = all;
	descriptor->users = 1;
	*out = descriptor;
	return 0;
}

int descriptor_open(struct fd_cache *all, int directory, const char *name, int flags, mode_t mode,
		    struct descriptor **out)
{
	struct descriptor *descriptor = calloc(1, sizeof(*descriptor));
	if (!descriptor)
		return -ENOMEM;

	make_room(all, false);
	int fd;
	do
		fd = AS_CALLER(openat(directory, name, flags | O_CLOEXEC | O_NOCTTY, mode));
	while ((fd == -EMFILE || fd == -ENFILE) && make_room(all, true));
	return wrap(descriptor, all, fd, flags, out);
}

int descriptor_reopen(const struct descriptor *descriptor, int flags, struct descriptor **out)
{
	struct fd_path path = path_of_fd(descriptor->fd);
	return descriptor_open(descriptor->all, AT_FDCWD, path.text, flags, 0, out);
}

int descriptor_duplicate(const struct descriptor *descriptor, struct descriptor **out)
{
	struct descriptor *copy = calloc(1, sizeof(*copy));
	if (!copy)
		return -ENOMEM;

	make_room(descriptor->all, false);
	int fd;
	do
		fd = AS_CALLER(fcntl(descriptor->fd, F_DUPFD_CLOEXEC, 0));
	while (fd == -EMFILE && make_room(descriptor->all, true));
	return wrap(copy, descriptor->all, fd, descriptor->flags, out);
}

int descriptor_keep(struct descriptor *descriptor, struct descriptor **slot, enum rank rank)
{
	struct fd_cache *all = descriptor->all;
	pthread_mutex_lock(&all->lock);
	struct descriptor *present = *slot;
	bool full = rank == RANK_KEPT && all->counts[RANK_KEPT] >= all->budget &&
		    !(present && present->rank == RANK_KEPT);
	if (!full) {
		if (present)
			leave_slot(present);
		enter_slot(present ? present : descriptor, slot, rank);
	}
	pthread_mutex_unlock(&all->lock);
	return full ? -ENFILE : 0;
}

struct descriptor *descriptor_use(struct fd_cache *all, struct descriptor **slot)
{
	pthread_mutex_lock(&all->lock);
	struct descriptor *descriptor = *slot;
	if (descriptor) {
		descriptor->users++;
		list_remove(&descriptor->link);
		list_append(&all->ranks[descriptor->rank], &descriptor->link);
	}
	pthread_mutex_unlock(&all->lock);
	return descriptor;
}

void descriptor_put(struct descriptor *descriptor)
{
	if (!descriptor)
		return;
	struct fd_cache *all = descriptor->all;
	pthread_mutex_lock(&all->lock);
	bool last = !--descriptor->users && !descriptor->slot;
	pthread_mutex_unlock(&all->lock);
	if (last)
		destroy(descriptor);
}

struct descriptor *descriptor_take(struct fd_cache *all, struct descriptor **slot)
{
	pthread_mutex_lock(&all->lock);
	struct descriptor *descriptor = *slot;
	if (descriptor) {
		descriptor->users++;
		leave_slot(descriptor);
	}
	pthread_mutex_unlock(&all->lock);
	return descriptor;
}

void descriptor_drop(struct fd_cache *all, struct descriptor **slot)
{
	descriptor_put(descriptor_take(all, slot));
}
