#include "fs/io/syncfs.h"

#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/coherence/exposure.h"
#include "fs/inode/resolve.h"
#include "fs/store/proc_task.h"

#define UNASKED_NS SECOND
#define RELEASE_NS (60 * SECOND) /* a submount stays busy while it is listed */

struct syncfs_state {
	pthread_mutex_t lock;
	struct list stores; /* with changes since their last sync */
	struct list exposed;
};

/* A change that is under way. It does not hold its inode, whose FORGET ends it. */
struct exposed_file {
	struct list link;
	struct store *store;
	uint64_t node;
};

struct syncfs_state *syncfs_create(void)
{
	struct syncfs_state *all = malloc(sizeof(*all));
	if (!all)
		return NULL;
	pthread_mutex_init(&all->lock, NULL);
	list_init(&all->stores);
	list_init(&all->exposed);
	return all;
}

static void end_exposed(struct exposed_file *file)
{
	syncfs_end(file->store);
	free(file);
}

void syncfs_destroy(struct syncfs_state *all)
{
	if (!all)
		return;
	list_for_each (at, &all->exposed)
		end_exposed(container_of(at, struct exposed_file, link));
	list_for_each (at, &all->stores) {
		list_remove(at);
		inode_put(container_of(at, struct store, sync.link)->sync.top);
	}
	free(all);
}

static uint64_t interval_of(const struct fs *fs, const struct store *store)
{
	if (!fs->syncfs_passed_on && !store_is_remote(store))
		return UNASKED_NS;
	return store == fs->root->store ? NEVER : RELEASE_NS;
}

struct store *syncfs_begin(struct inode *inode)
{
	struct fs *fs = inode->fs;
	struct store *store = inode->store;
	uint64_t interval = interval_of(fs, store);
	if (interval == NEVER) /* it is the root's, which is synced whenever that is asked for */
		return NULL;
	store_hold(store)->sync.changing++;
	if (store->sync.listed)
		return store;

	struct inode *top = inode_hold_node(fs, store->top);
	if (!top || top->store != store) {
		inode_put(top);
		top = inode_hold(inode);
	}
	pthread_mutex_lock(&fs->syncfs->lock);
	bool first = list_empty(&store->sync.link);
	if (first) {
		store->sync.top = top;
		store->sync.due = clock_now() + interval;
		list_append(&fs->syncfs->stores, &store->sync.link);
	}
	store->sync.listed = true;
	pthread_mutex_unlock(&fs->syncfs->lock);
	if (first)
		event_signal(&fs->watcher_wakeup);
	else
		inode_put(top);
	return store;
}

void syncfs_end(struct store *store)
{
	if (!store)
		return;
	store->sync.changes++;
	store->sync.changing--;
	store_put(store);
}

void syncfs_note_writer(struct inode *inode)
{
	if (!inode_is_remote(inode))
		return;
	pthread_mutex_lock(&inode->fs->syncfs->lock);
	inode->store->sync.writer = creds_stored();
	pthread_mutex_unlock(&inode->fs->syncfs->lock);
}

/* Takes `file`. */
static void list_exposed(struct inode *inode, struct exposed_file *file)
{
	struct syncfs_state *all = inode->fs->syncfs;
	if (!file_is_exposed(inode->state) ||
	    atomic_exchange(&inode->state->keeps_store_listed, true)) {
		end_exposed(file);
		return;
	}
	pthread_mutex_lock(&all->lock);
	list_append(&all->exposed, &file->link);
	pthread_mutex_unlock(&all->lock);
}

int syncfs_note_exposed(struct inode *inode)
{
	struct exposed_file *file = malloc(sizeof(*file));
	if (!file)
		return -ENOMEM;
	*file = (struct exposed_file){ .store = syncfs_begin(inode), .node = inode_node(inode) };
	if (file->store)
		list_exposed(inode, file);
	else
		free(file);
	return 0;
}

/* Or a file that no one opens again would keep its store busy, and being synced. */
static void review_exposed(struct fs *fs, const struct store *store)
{
	struct list taken;
	list_init(&taken);
	pthread_mutex_lock(&fs->syncfs->lock);
	list_for_each (at, &fs->syncfs->exposed) {
		if (container_of(at, struct exposed_file, link)->store != store)
			continue;
		list_remove(at);
		list_append(&taken, at);
	}
	pthread_mutex_unlock(&fs->syncfs->lock);

	list_for_each (at, &taken) {
		struct exposed_file *file = container_of(at, struct exposed_file, link);
		list_remove(at);
		struct inode *inode = inode_hold_node(fs, file->node);
		if (!inode) {
			end_exposed(file);
			continue;
		}
		if (!creds_assume_daemon())
			exposure_review(inode);
		inode->state->keeps_store_listed = false; /* first, for whoever exposes it now */
		list_exposed(inode, file);
		inode_put(inode);
	}
}

static int sync_store(struct inode *top)
{
	pthread_mutex_lock(&top->fs->syncfs->lock);
	struct creds writer = top->store->sync.writer;
	pthread_mutex_unlock(&top->fs->syncfs->lock);
	struct descriptor *file = NULL;
	int err = creds_assume(writer) ?: resolve_open_again(top, O_RDONLY | O_NONBLOCK, &file);
	if (err)
		return err == -ESTALE ? 0 : err; /* it has been unmounted */
	err = syncfs(file->fd) ? -errno : 0;
	descriptor_put(file);
	return err;
}

/* Each is held, and the root is not among them. */
static ssize_t list_tops(struct fs *fs, struct inode ***out)
{
	size_t count = 0;
	pthread_mutex_lock(&fs->syncfs->lock);
	list_for_each (at, &fs->syncfs->stores)
		count++;
	struct inode **tops = *out = calloc(count + 1, sizeof(*tops));
	count = 0;
	list_for_each (at, &fs->syncfs->stores) {
		struct store *store = container_of(at, struct store, sync.link);
		if (tops && store != fs->root->store)
			tops[count++] = inode_hold(store->sync.top);
	}
	pthread_mutex_unlock(&fs->syncfs->lock);
	return tops ? (ssize_t)count : -ENOMEM;
}

static int sync_all(struct fs *fs)
{
	struct inode **tops;
	ssize_t count = list_tops(fs, &tops);
	if (count < 0)
		return (int)count;
	int err = sync_store(fs->root);
	for (ssize_t i = 0; i < count; i++) {
		int failure = sync_store(tops[i]);
		err = err ? err : failure;
		inode_put(tops[i]);
	}
	free(tops);
	int loss = atomic_exchange(&fs->unreported_loss, 0);
	return err ? err : loss;
}

/* The kernel sends the same request for sync, and throws the answer away. */
void syncfs_answer(struct fs *fs, const struct kernel_message *message)
{
	int err = sync_all(fs);
	if (err && task_waits_in(message->thread, SYS_sync))
		fs->unreported_loss = err;
	if (protocol_reply(fs, message->unique, err, NULL, 0) && err)
		fs->unreported_loss = err;
}

static void sync_unasked(struct work *work)
{
	struct store *store = container_of(work, struct store, sync.work);
	struct inode *top = store->sync.top;
	struct fs *fs = top->fs;
	uint64_t began_at = clock_now();
	review_exposed(fs, store);
	unsigned changes = store->sync.changes;
	int err = sync_store(top);
	if (err && err != -EACCES && atomic_exchange(&fs->unreported_loss, err) != err)
		log_error("cannot sync the store of %s: %s", fs->mountpoint, strerror(-err));

	uint64_t interval = interval_of(fs, store);
	pthread_mutex_lock(&fs->syncfs->lock);
	/* First, so that a change which is missed here lists it again. */
	store->sync.listed = false;
	bool clean = !store->sync.changing && store->sync.changes == changes;
	if (clean)
		list_remove(&store->sync.link);
	store->sync.listed = !clean;
	store->sync.due = began_at + min_u64(interval, RELEASE_NS);
	store->sync.running = false;
	pthread_mutex_unlock(&fs->syncfs->lock);
	if (clean)
		inode_put(top);
	else
		event_signal(&fs->watcher_wakeup);
}

uint64_t syncfs_tick(struct fs *fs, uint64_t now)
{
	uint64_t next = NEVER;
	pthread_mutex_lock(&fs->syncfs->lock);
	list_for_each (at, &fs->syncfs->stores) {
		struct store *store = container_of(at, struct store, sync.link);
		if (store->sync.running)
			continue;
		store->sync.running = store->sync.due <= now;
		if (store->sync.running)
			workqueue_add(fs->helpers, &store->sync.work, sync_unasked);
		else
			next = min_u64(next, store->sync.due);
	}
	pthread_mutex_unlock(&fs->syncfs->lock);
	return next;
}
