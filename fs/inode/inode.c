#include "fs/inode/inode.h"

#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <xxhash.h>

enum {
	NAMES_MOST = 16,
	TRIM_STEP = 2048, /* inodes freed before it is worth giving memory back */
};

struct name {
	struct table_item item;
	struct inode *parent; /* held */
	struct inode *inode;
	struct name *next; /* of the same inode, or among those to be freed */
	uint64_t seen_at;
	char text[];
};

/* ---- Names. Freeing one may free its parent, so that is left until the lock is released. ---- */

static uint64_t name_hash(const struct inode *parent, const char *text)
{
	return XXH3_64bits_withSeed(text, strlen(text), inode_node(parent));
}

static struct name *find_name(const struct inode *parent, const char *text)
{
	struct table_item *item = table_find(&parent->fs->inodes->names, name_hash(parent, text));
	for (; item; item = table_find_next(item)) {
		struct name *name = container_of(item, struct name, item);
		if (name->parent == parent && !strcmp(name->text, text))
			return name;
	}
	return NULL;
}

static void remove_name(struct name *name, struct name **removed)
{
	struct name **link = &name->inode->names;
	while (*link != name)
		link = &(*link)->next;
	*link = name->next;
	table_remove(&name->inode->fs->inodes->names, &name->item);
	name->next = *removed;
	*removed = name;
}

static bool is_within(const struct inode *inode, const struct inode *directory)
{
	while (inode && inode != directory)
		inode = inode->names ? inode->names->parent : NULL;
	return inode;
}

static int add_name(struct inode *parent, const char *text, struct inode *inode,
		    struct name **removed)
{
	/* Bind mounts, and renames behind the mount, can make a directory seem to hold itself. */
	bool directory = S_ISDIR(inode->type);
	if (directory && (inode == inode->fs->root || is_within(parent, inode)))
		return 0;

	size_t bytes = strlen(text) + 1;
	struct name *name = malloc(sizeof(*name) + bytes);
	if (!name)
		return -ENOMEM;
	*name = (struct name){ .parent = inode_hold(parent),
			       .inode = inode,
			       .next = inode->names,
			       .seen_at = clock_now() };
	memcpy(name->text, text, bytes);
	inode->names = name;
	table_insert(&inode->fs->inodes->names, &name->item, name_hash(parent, text));

	struct name *excess = name;
	for (unsigned kept = directory ? 1 : NAMES_MOST; kept && excess; kept--)
		excess = excess->next;
	if (excess)
		remove_name(excess, removed);
	return 0;
}

/* `found` says that this was done behind the mount. */
static int set_name(struct inode *parent, const char *text, struct inode *inode, bool found,
		    struct name **removed)
{
	struct name *name = find_name(parent, text);
	if (name && name->inode == inode) {
		name->seen_at = clock_now();
		return 0;
	}
	if (name && found)
		name->inode->displaced = true;
	if (name)
		remove_name(name, removed);
	return inode ? add_name(parent, text, inode, removed) : 0;
}

/* ---- Lifetime ---- */

static uint64_t key_hash(const struct file_key *key)
{
	return mix64(key->device) ^ key->inode;
}

/* With no store, it is the top of a new one. */
static struct inode *create(struct fs *fs, const struct stat_snapshot *snapshot,
			    struct store *store, uint64_t node)
{
	struct inode *inode = calloc(1, sizeof(*inode));
	if (inode && !store && (store = store_create()))
		store->top = node;
	if (!inode || !store) {
		free(inode);
		return NULL;
	}
	inode->fs = fs;
	inode->store = store_hold(store);
	inode->key = snapshot->key;
	inode->type = snapshot->attributes.st_mode & S_IFMT;
	inode->has_birth_time = snapshot->has_birth_time;
	list_init(&inode->handles);

	struct inodes *all = fs->inodes;
	table_insert(&all->by_node, &inode->by_node, node);
	table_insert(&all->by_key, &inode->by_key, key_hash(&inode->key));
	all->peak = max_u64(all->peak, all->by_node.count);
	return inode;
}

/* Returns whether so many inodes have gone that their memory should go back to the system. */
static bool unlist(struct inode *inode, struct name **removed)
{
	struct inodes *all = inode->fs->inodes;
	table_remove(&all->by_node, &inode->by_node);
	table_remove(&all->by_key, &inode->by_key);
	while (inode->names)
		remove_name(inode->names, removed);
	/* Under the lock, so that the key is detached before another inode can have it. */
	if (inode->state)
		inode->fs->hooks->destroy_state(inode->state);

	size_t count = all->by_node.count;
	if (count > all->peak / 2 || all->peak - count < TRIM_STEP)
		return false;
	all->peak = count;
	return true;
}

/* Gives its elder, if that is now to be released too. */
static struct inode *release_one(struct inode *inode, struct name **removed)
{
	unsigned references = inode->references;
	struct fs *fs = inode->fs;
	bool old_root = inode_node(inode) == FUSE_ROOT_ID && inode != fs->root;
	while (references > 1) {
		if (!atomic_compare_exchange_weak(&inode->references, &references, references - 1))
			continue;
		if (old_root && references == 2) /* its store need not stay busy */
			descriptor_drop(fs->fd_cache, &inode->anchor);
		return NULL;
	}

	pthread_mutex_lock(&fs->inodes->lock);
	bool last = !--inode->references;
	bool trim = last && unlist(inode, removed);
	pthread_mutex_unlock(&fs->inodes->lock);
	if (!last)
		return NULL;
	struct inode *elder = inode->elder;
	struct descriptor *anchor = descriptor_take(fs->fd_cache, &inode->anchor);
	if (anchor)
		thread_will_sleep(); /* it may be all that is left of a large file */
	descriptor_put(anchor);
	descriptor_drop(fs->fd_cache, &inode->retry_anchor);
	store_put(inode->store);
	free(inode);
	if (trim)
		malloc_trim(0);
	return elder;
}

static void release(struct inode *inode, struct name **removed)
{
	while (inode)
		inode = release_one(inode, removed);
}

static void free_names(struct name *removed)
{
	while (removed) {
		struct name *name = removed;
		removed = name->next;
		release(name->parent, &removed);
		free(name);
	}
}

struct inode *inode_hold(struct inode *inode)
{
	inode->references++;
	return inode;
}

void inode_put(struct inode *inode)
{
	struct name *removed = NULL;
	release(inode, &removed);
	free_names(removed);
}

int inodes_create(struct fs *fs)
{
	struct inodes *all = fs->inodes = malloc(sizeof(*all));
	if (!all)
		return -ENOMEM;
	*all = (struct inodes){ .lock = PTHREAD_MUTEX_INITIALIZER, .last_node = PROBE_NODE };
	return table_init(&all->by_node) ?: table_init(&all->by_key) ?: table_init(&all->names);
}

struct inode *inode_create_root(struct fs *fs, const struct stat_snapshot *snapshot)
{
	pthread_mutex_lock(&fs->inodes->lock);
	struct inode *root = create(fs, snapshot, NULL, FUSE_ROOT_ID);
	if (root)
		inode_hold(root);
	pthread_mutex_unlock(&fs->inodes->lock);
	return root;
}

size_t inodes_count(struct fs *fs)
{
	pthread_mutex_lock(&fs->inodes->lock);
	size_t count = fs->inodes->by_node.count;
	pthread_mutex_unlock(&fs->inodes->lock);
	return count;
}

static void visit_all(struct inodes *all, void (*visit)(struct inode *))
{
	for (size_t i = 0; i < all->by_node.size; i++) {
		for (struct table_item *item = all->by_node.buckets[i], *next; item; item = next) {
			next = item->next;
			visit(container_of(item, struct inode, by_node));
		}
	}
}

void inodes_visit(struct fs *fs, void (*visit)(struct inode *))
{
	pthread_mutex_lock(&fs->inodes->lock);
	visit_all(fs->inodes, visit);
	pthread_mutex_unlock(&fs->inodes->lock);
}

static void discard(struct inode *inode)
{
	for (struct name *name = inode->names, *next; name; name = next) {
		next = name->next;
		free(name);
	}
	if (inode->state)
		inode->fs->hooks->destroy_state(inode->state);
	descriptor_drop(inode->fs->fd_cache, &inode->anchor);
	descriptor_drop(inode->fs->fd_cache, &inode->retry_anchor);
	store_put(inode->store);
	free(inode);
}

void inodes_destroy(struct fs *fs, void (*close_all)(struct inode *))
{
	if (!fs->inodes)
		return;
	visit_all(fs->inodes, close_all); /* first: a failure to close a file logs its path */
	visit_all(fs->inodes, discard);
	table_destroy(&fs->inodes->by_node);
	table_destroy(&fs->inodes->by_key);
	table_destroy(&fs->inodes->names);
	free(fs->inodes);
}

/* ---- Finding ---- */

struct inode *inode_hold_node(struct fs *fs, uint64_t node)
{
	if (node == FUSE_ROOT_ID)
		return inode_hold(fs->root);
	pthread_mutex_lock(&fs->inodes->lock);
	struct table_item *item = table_find(&fs->inodes->by_node, node);
	struct inode *inode = item ? inode_hold(container_of(item, struct inode, by_node)) : NULL;
	pthread_mutex_unlock(&fs->inodes->lock);
	return inode;
}

/* `type` may be 0 for any. Gives in *retired the one passed over that may change the file most. */
static struct inode *find_by_key(struct fs *fs, const struct file_key *key, mode_t type,
				 struct inode **retired)
{
	struct table_item *item = table_find(&fs->inodes->by_key, key_hash(key));
	for (; item; item = table_find_next(item)) {
		struct inode *inode = container_of(item, struct inode, by_key);
		if (!same_file(&inode->key, key) || (type && inode->type != type))
			continue;
		if (inode->retired)
			*retired =
				*retired && (*retired)->retired > inode->retired ? *retired : inode;
		else if (inode_node(inode) != FUSE_ROOT_ID || inode == fs->root)
			return inode;
	}
	return NULL;
}

struct inode *inode_find(struct fs *fs, const struct file_key *key)
{
	pthread_mutex_lock(&fs->inodes->lock);
	struct inode *inode = find_by_key(fs, key, 0, &(struct inode *){ NULL });
	if (inode)
		inode_hold(inode);
	pthread_mutex_unlock(&fs->inodes->lock);
	return inode;
}

struct inode *inode_find_named(struct inode *parent, const char *name)
{
	pthread_mutex_lock(&parent->fs->inodes->lock);
	const struct name *found = find_name(parent, name);
	struct inode *inode = found ? inode_hold(found->inode) : NULL;
	pthread_mutex_unlock(&parent->fs->inodes->lock);
	return inode;
}

static int learn(const struct found_entry *found, struct inode **out, struct name **removed)
{
	struct inode *parent = found->parent;
	const struct stat_snapshot *snapshot = &found->snapshot;
	if (found->may_be_outdated && found->moves != parent->moves)
		return -EAGAIN;

	struct inode *retired = NULL;
	struct inode *inode = find_by_key(parent->fs, &snapshot->key,
					  snapshot->attributes.st_mode & S_IFMT, &retired);
	if (!inode) {
		inode = create(parent->fs, snapshot, found->crosses ? NULL : parent->store,
			       ++parent->fs->inodes->last_node);
		if (!inode)
			return -ENOMEM;
		if (retired) {
			inode->twin = retired->retired;
			inode->elder = inode_hold(retired->elder ?: retired);
		}
	}
	if (!inode->lookups++)
		inode_hold(inode);
	*out = inode;
	return found->name ? set_name(parent, found->name, inode, true, removed) : 0;
}

int inode_learn(const struct found_entry *found, struct inode **out)
{
	struct inodes *all = found->parent->fs->inodes;
	struct name *removed = NULL;
	struct inode *inode = NULL;
	pthread_mutex_lock(&all->lock);
	int err = learn(found, &inode, &removed);
	pthread_mutex_unlock(&all->lock);
	free_names(removed);
	if (err && inode)
		inode_forget(inode, 1);
	else
		*out = inode;
	return err;
}

void inode_remember(struct inode *inode)
{
	pthread_mutex_lock(&inode->fs->inodes->lock);
	if (!inode->lookups++)
		inode_hold(inode);
	pthread_mutex_unlock(&inode->fs->inodes->lock);
}

void inode_forget(struct inode *inode, uint64_t lookups)
{
	struct inodes *all = inode->fs->inodes;
	pthread_mutex_lock(&all->lock);
	bool last = inode->lookups && lookups >= inode->lookups;
	inode->lookups -= min_u64(lookups, inode->lookups);
	pthread_mutex_unlock(&all->lock);
	if (last && inode->retired) /* it may live on as an elder */
		descriptor_drop(inode->fs->fd_cache, &inode->anchor);
	if (last)
		inode_put(inode);
}

void inode_retire(struct inode *inode, enum twin as)
{
	pthread_mutex_lock(&inode->fs->inodes->lock);
	if (!inode->retired)
		inode->retired = as;
	pthread_mutex_unlock(&inode->fs->inodes->lock);
}

void inode_rename(struct inode *parent, const char *name, struct inode *inode)
{
	struct inodes *all = parent->fs->inodes;
	struct name *removed = NULL;
	pthread_mutex_lock(&all->lock);
	/* Without memory for the name, the inode is left to its anchor until the next lookup. */
	set_name(parent, name, inode, false, &removed);
	parent->moves++;
	pthread_mutex_unlock(&all->lock);
	free_names(removed);
}

void inode_name_missing(struct inode *parent, const char *name, unsigned moves)
{
	struct inodes *all = parent->fs->inodes;
	struct name *removed = NULL;
	pthread_mutex_lock(&all->lock);
	if (parent->moves == moves)
		set_name(parent, name, NULL, true, &removed);
	pthread_mutex_unlock(&all->lock);
	free_names(removed);
}

bool inode_get_name(struct inode *inode, unsigned index, struct inode_name *out)
{
	pthread_mutex_lock(&inode->fs->inodes->lock);
	const struct name *name = inode->names;
	for (; name && index; index--)
		name = name->next;
	if (name) {
		out->parent = inode_hold(name->parent);
		out->seen_at = name->seen_at;
		memcpy(out->name, name->text, strlen(name->text) + 1);
	}
	pthread_mutex_unlock(&inode->fs->inodes->lock);
	return name;
}

bool inode_path(struct inode *inode, char *out, size_t size)
{
	struct inodes *inodes = inode->fs->inodes;
	size_t start = size - 1;
	out[start] = '\0';
	pthread_mutex_lock(&inodes->lock);
	const struct inode *at = inode;
	for (; at != inode->fs->root && at->names; at = at->names->parent) {
		size_t length = strlen(at->names->text);
		if (length + (at != inode) > start)
			break;
		if (at != inode)
			out[--start] = '/';
		start -= length;
		memcpy(out + start, at->names->text, length);
	}
	pthread_mutex_unlock(&inodes->lock);
	memmove(out, out + start, size - start);
	return at == inode->fs->root;
}

char *inode_child_names(struct inode *directory, size_t *bytes)
{
	struct inodes *all = directory->fs->inodes;
	char *names = NULL;
	FILE *out = open_memstream(&names, bytes);
	if (!out)
		return NULL;
	pthread_mutex_lock(&all->lock);
	for (size_t i = 0; i < all->names.size; i++) {
		for (struct table_item *item = all->names.buckets[i]; item; item = item->next) {
			const struct name *name = container_of(item, struct name, item);
			if (name->parent == directory)
				fwrite(name->text, strlen(name->text) + 1, 1, out);
		}
	}
	pthread_mutex_unlock(&all->lock);
	fclose(out);
	return names;
}

bool inode_has_name(struct inode *inode)
{
	pthread_mutex_lock(&inode->fs->inodes->lock);
	bool named = inode->names;
	pthread_mutex_unlock(&inode->fs->inodes->lock);
	return named;
}

bool inode_is_open(struct inode *inode)
{
	pthread_mutex_lock(&inode->fs->inodes->lock);
	bool open = !list_empty(&inode->handles);
	pthread_mutex_unlock(&inode->fs->inodes->lock);
	return open;
}

struct descriptor *inode_descriptor(struct inode *inode)
{
	struct fs *fs = inode->fs;
	struct descriptor *descriptor =
		descriptor_use(fs->fd_cache, &inode->anchor)
			?: descriptor_use(fs->fd_cache, &inode->retry_anchor);
	if (descriptor)
		return descriptor;

	pthread_mutex_lock(&fs->inodes->lock);
	list_for_each (at, &inode->handles) {
		struct handle_fds *fds = container_of(at, struct handle_fds, link);
		descriptor = descriptor_use(fs->fd_cache, &fds->plain)
				     ?: descriptor_use(fs->fd_cache, &fds->direct);
		if (!descriptor)
			descriptor = descriptor_use(fs->fd_cache, &fds->located);
		if (descriptor)
			break;
	}
	pthread_mutex_unlock(&fs->inodes->lock);
	return descriptor;
}

ino_t inode_shown_number(const struct inode *on_device, ino_t number)
{
	uint64_t device = on_device->key.device;
	if (device == on_device->fs->root->key.device)
		return number;
	return number ^ (mix64(device) << 40 | (uint64_t)1 << 63);
}

bool inode_expire_attributes(struct inode *inode)
{
	return !fuse_lowlevel_notify_inval_inode(inode->fs->session, inode_node(inode), -1, 0);
}
