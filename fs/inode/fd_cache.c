#include "fs/inode/fd_cache.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "fs/inode/inode.h"

enum {
	SPARE_MOST = 4096,
	SPARE_LEAST = 32, /* open files give way below this, or no path could be walked */
	BUDGET_MOST = 1 << 20,
	CLOSING_MOST = 64,
};

struct fd_cache {
	pthread_mutex_t lock;
	struct list ranks[RANK_COUNT]; /* least recently used first */
	size_t counts[RANK_COUNT];
	size_t budget;
	atomic_uint closing; /* by helpers */
};

struct fd_cache *fd_cache_create(void)
{
	struct fd_cache *all = malloc(sizeof(*all));
	if (!all)
		return NULL;
	struct rlimit limit = { 1024, 1024 };
	getrlimit(RLIMIT_NOFILE, &limit);
	*all = (struct fd_cache){ .lock = PTHREAD_MUTEX_INITIALIZER,
				  .budget = min_u64(limit.rlim_cur / 8 * 5, BUDGET_MOST) };
	for (int rank = 0; rank < RANK_COUNT; rank++)
		list_init(&all->ranks[rank]);
	return all;
}

static void destroy(struct descriptor *descriptor)
{
	struct inode *inode = descriptor->inode;
	if (close(descriptor->fd) && errno != EINTR && inode && flags_write(descriptor->flags))
		inode->fs->hooks->close_failed(inode->state, -errno);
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
	return descriptor->inode && !(descriptor->flags & O_PATH) &&
	       inode_is_remote(descriptor->inode);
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
	struct inode *inode = descriptor->inode;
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
	struct inode *inode = victim && victim->inode ? inode_hold(victim->inode) : NULL;
	if (victim)
		leave_slot(victim);
	pthread_mutex_unlock(&all->lock);
	if (victim && aside) {
		all->closing++;
		workqueue_add(inode->fs->helpers, &victim->closing, close_aside);
	} else if (victim) {
		destroy(victim);
		inode_put(inode);
	}
	return victim;
}

int descriptor_open(struct fd_cache *all, int directory, const char *name, int flags, mode_t mode,
		    struct descriptor **out)
{
	struct descriptor *descriptor = malloc(sizeof(*descriptor));
	if (!descriptor)
		return -ENOMEM;

	make_room(all, false);
	int fd;
	do
		fd = AS_CALLER(name ? openat(directory, name, flags | O_CLOEXEC | O_NOCTTY, mode)
				    : fcntl(directory, F_DUPFD_CLOEXEC, 0));
	while ((fd == -EMFILE || fd == -ENFILE) && make_room(all, true));
	if (fd < 0) {
		free(descriptor);
		return fd == -EMFILE ? -ENFILE : fd; /* it is not the program that has too many */
	}
	*descriptor = (struct descriptor){ .fd = fd, .flags = flags, .all = all, .users = 1 };
	*out = descriptor;
	return 0;
}

int descriptor_reopen(const struct descriptor *descriptor, int flags, struct descriptor **out)
{
	return descriptor_open(descriptor->all, AT_FDCWD, path_of_fd(descriptor->fd).text, flags, 0,
			       out);
}

int descriptor_duplicate(const struct descriptor *descriptor, struct descriptor **out)
{
	return descriptor_open(descriptor->all, descriptor->fd, NULL, descriptor->flags, 0, out);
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
