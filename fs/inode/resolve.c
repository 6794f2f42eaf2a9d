#include "fs/inode/resolve.h"

static bool leads_elsewhere(int err)
{
	return err == -ENOENT || err == -ENOTDIR || err == -ELOOP || err == -EISDIR ||
	       err == -ENXIO || err == -ESTALE;
}

static int check_identity(const struct inode *inode, int err, const struct stat_snapshot *snapshot)
{
	if (err)
		return leads_elsewhere(err) ? -ESTALE : err;
	bool same = same_file(&inode->key, &snapshot->key) &&
		    inode->type == (snapshot->attributes.st_mode & S_IFMT);
	return same ? 0 : -ESTALE;
}

static int open_entry(struct inode *inode, const struct descriptor *directory, const char *name,
		      int flags, enum freshness freshness, struct descriptor **out,
		      struct stat_snapshot *snapshot)
{
	struct descriptor *descriptor = NULL;
	int err = descriptor_open(directory->all, directory->fd, name, flags | O_NOFOLLOW, 0,
				  &descriptor);
	if (!err)
		err = backing_stat(descriptor->fd, "", freshness, snapshot);
	err = check_identity(inode, err, snapshot);
	if (err)
		descriptor_put(descriptor);
	else
		*out = descriptor;
	return err;
}

/* The caller goes first, since NFS may trust it more than root. But a program needs no right to the
 * directories above a file that it already holds. */
static int step(struct inode *inode, const struct descriptor *directory, const char *name,
		struct descriptor **out)
{
	struct stat_snapshot snapshot;
	int flags = O_PATH | (S_ISDIR(inode->type) ? O_DIRECTORY : 0); /* which automounts it */
	int err = open_entry(inode, directory, name, flags, AS_CACHED, out, &snapshot);
	if (err != -EACCES)
		return err;

	struct creds caller = creds_current();
	if (!creds_assume_daemon())
		err = open_entry(inode, directory, name, flags, AS_CACHED, out, &snapshot);
	int lost = creds_assume(caller);
	if (lost && !err)
		descriptor_put(*out);
	return lost ? lost : err;
}

/* Whether a failure to follow the inode's name may be the work of a rename through the mount, which
 * anchors the inode before it starts and counts a move before it lets go. */
static bool was_overtaken(struct inode *inode, unsigned moves)
{
	struct descriptor *descriptor = inode_descriptor(inode);
	descriptor_put(descriptor);
	return descriptor || inode->moves != moves;
}

/* Anchors the highest directory on the way to `directory` that has no descriptor. */
static int anchor_highest(struct inode *directory)
{
	struct inode *inode = inode_hold(directory);
	struct descriptor *above = NULL, *found = NULL;
	struct inode_name entry;
	unsigned moves = inode->moves;
	while (inode_get_name(inode, 0, &entry) && !(above = inode_descriptor(entry.parent))) {
		inode_put(inode);
		inode = entry.parent;
		moves = inode->moves;
	}

	int err = -ESTALE;
	if (above) {
		err = step(inode, above, entry.name, &found);
		descriptor_put(above);
		inode_put(entry.parent);
	}
	if (!err) {
		/* A working directory may be in it, so an automounter must not find it idle. */
		bool top = inode->store->top == inode_node(inode);
		if (!top || descriptor_keep(found, &inode->anchor, RANK_KEPT))
			descriptor_keep(found, &inode->anchor, RANK_SPARE);
		descriptor_put(found);
	} else if (err == -ESTALE && was_overtaken(inode, moves)) {
		err = 0;
	}
	inode_put(inode);
	return err;
}

static int resolve_directory(struct inode *directory, struct descriptor **out)
{
	int err = 0;
	while (!err && !(*out = inode_descriptor(directory)))
		err = anchor_highest(directory);
	return err;
}

static int resolve_by_names(struct inode *inode, struct descriptor **out)
{
	int err = -ESTALE;
	struct inode_name entry;
	for (unsigned i = 0; err && inode_get_name(inode, i, &entry); i++) {
		struct descriptor *directory;
		err = resolve_directory(entry.parent, &directory);
		if (!err) {
			err = step(inode, directory, entry.name, out);
			descriptor_put(directory);
		}
		inode_put(entry.parent);
	}
	return err;
}

int resolve_inode(struct inode *inode, struct descriptor **out)
{
	if (S_ISDIR(inode->type))
		return resolve_directory(inode, out);

	int err;
	unsigned moves;
	do {
		moves = inode->moves;
		*out = inode_descriptor(inode);
		err = *out ? 0 : resolve_by_names(inode, out);
	} while (err == -ESTALE && was_overtaken(inode, moves));
	return err;
}

static int stat_by_name(struct inode *inode, const struct inode_name *entry,
			enum freshness freshness, struct stat_snapshot *out)
{
	struct descriptor *directory;
	int err = resolve_directory(entry->parent, &directory);
	if (err)
		return err;
	err = backing_stat(directory->fd, entry->name, freshness, out);
	descriptor_put(directory);
	return check_identity(inode, err, out);
}

int resolve_stat(struct inode *inode, enum freshness freshness, struct stat_snapshot *out)
{
	struct descriptor *descriptor = inode_descriptor(inode);
	struct inode_name entry;
	if (!descriptor && inode_get_name(inode, 0, &entry)) {
		int err = stat_by_name(inode, &entry, freshness, out);
		inode_put(entry.parent);
		if (!err)
			return 0;
	}
	int err = descriptor ? 0 : resolve_inode(inode, &descriptor);
	if (err)
		return err;
	err = backing_stat(descriptor->fd, "", freshness, out);
	descriptor_put(descriptor);
	return err;
}

int resolve_open(struct inode *inode, int flags, struct descriptor **out)
{
	struct descriptor *any;
	int err = resolve_inode(inode, &any);
	if (err)
		return err;
	err = descriptor_reopen(any, flags, out);
	descriptor_put(any);
	return err;
}

int resolve_open_again(struct inode *inode, int flags, struct descriptor **out)
{
	int err = resolve_open(inode, flags, out);
	if (err != -EACCES)
		return err;

	struct creds caller = creds_current();
	if (!creds_assume_daemon())
		err = resolve_open(inode, flags, out);
	int lost = creds_assume(caller);
	if (lost && !err)
		descriptor_put(*out);
	return lost ? lost : err;
}

static bool name_holds(struct inode *inode, const struct inode_name *entry)
{
	struct stat_snapshot snapshot;
	return !stat_by_name(inode, entry, AS_CACHED, &snapshot);
}

/* The kernel asks again about a name that it learned long ago, so it cannot have come that way. */
static bool may_be_cached(const struct inode_name *entry, uint64_t now)
{
	return entry->seen_at + 2 * TRUST_NS > now;
}

static bool ancestors_hold(struct inode *directory, uint64_t now)
{
	bool hold = true;
	struct inode *inode = inode_hold(directory);
	for (struct inode_name entry; hold && inode_get_name(inode, 0, &entry);
	     inode = entry.parent) {
		hold = !may_be_cached(&entry, now) || name_holds(inode, &entry);
		inode_put(inode);
	}
	inode_put(inode);
	return hold;
}

static bool paths_hold(struct inode *inode, const struct inode_name *first)
{
	uint64_t now = clock_now();
	bool hold = ancestors_hold(first->parent, now);
	struct inode_name entry;
	for (unsigned i = 1; hold && inode_get_name(inode, i, &entry); i++) {
		hold = !may_be_cached(&entry, now) ||
		       (name_holds(inode, &entry) && ancestors_hold(entry.parent, now));
		inode_put(entry.parent);
	}
	return hold;
}

int resolve_open_by_path(struct inode *inode, int flags, struct descriptor **out,
			 struct stat_snapshot *snapshot)
{
	struct inode_name entry;
	if (!inode_get_name(inode, 0, &entry))
		return -ESTALE;

	struct descriptor *directory = NULL;
	int err = -ESTALE;
	if (!inode->fs->check_outside || paths_hold(inode, &entry))
		err = resolve_directory(entry.parent, &directory);
	/* The name may have become a FIFO's, whose opening would wait. */
	if (!err)
		err = open_entry(inode, directory, entry.name, flags | O_NONBLOCK, FROM_SERVER, out,
				 snapshot);
	descriptor_put(directory);
	inode_put(entry.parent);
	/* A refusal may be the directory's, on a path that the caller did not take. */
	return err == -EACCES ? -ESTALE : err;
}
