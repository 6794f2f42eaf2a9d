#include "fs/ops/entry.h"

#include <unistd.h>

#include "fs/coherence/estale_retry.h"
#include "fs/coherence/exposure.h"
#include "fs/request/request.h"

enum {
	OUTDATED_LOOKUPS_MOST = 4,
	UNCHECKED_TRUST_SECONDS = 24 * 60 * 60,
};

double entry_trust_seconds(const struct fs *fs)
{
	return fs->check_outside ? (double)TRUST_NS / SECOND : UNCHECKED_TRUST_SECONDS;
}

bool entry_describe(struct inode *inode, const struct stat_snapshot *snapshot,
		    enum report_wait wait, struct fuse_entry_param *entry)
{
	struct fs *fs = inode->fs;
	struct stat_snapshot reported = *snapshot;
	bool current = file_state_report(inode, &reported, wait);
	*entry = (struct fuse_entry_param){ .ino = inode_node(inode),
					    .attr = reported.attributes,
					    .attr_timeout = entry_trust_seconds(fs),
					    .entry_timeout = entry_trust_seconds(fs) };
	entry->attr.st_ino = inode_shown_number(inode, inode->key.inode);
	if (!inode->seen_accessible && (entry->attr.st_uid || entry->attr.st_mode & ACCESSPERMS))
		inode->seen_accessible = true;
	if (inode_is_barred(inode, ST_NODEV)) /* the kernel opens a device without asking */
		entry->attr.st_rdev = 0;

	/* A write clears these bits in the backing file, and the kernel would not hear of it. */
	if (S_ISREG(inode->type) && entry->attr.st_mode & (S_ISUID | S_ISGID))
		entry->attr_timeout = 0;
	if (inode->state && file_is_exposed(inode->state))
		entry->attr_timeout = 0;
	if (!current ||
	    (inode->state && (uint64_t)entry->attr.st_size != file_state_size(inode->state)))
		entry->attr_timeout = 0;
	/* An open cannot tell that it came through a link that has been replaced. */
	if (S_ISLNK(inode->type) && fs->check_outside)
		entry->entry_timeout = 0;
	if (estale_retry_any_suspected(fs))
		entry->entry_timeout = 0;
	return current;
}

/* A lookup holds its directory's lock, so it must not ask the server of a mount that lies there.
 * Below a local store, only such a server could tell FROM_CACHE from AS_CACHED. */
static int stat_entry(const struct inode *parent, int directory, const char *name, bool for_readdir,
		      struct stat_snapshot *out)
{
	enum freshness freshness = FROM_CACHE;
	if (inode_is_remote(parent))
		freshness = estale_retry_is_recent(parent->fs) ? FROM_SERVER : AS_CACHED;
	if (freshness == FROM_CACHE || for_readdir || !*name)
		return backing_stat(directory, name, freshness | (for_readdir ? UNTRIGGERED : 0),
				    out);

	uint64_t began_at = clock_now();
	int fd = AS_CALLER(openat(directory, name, O_PATH | O_NOFOLLOW | O_CLOEXEC));
	if (fd < 0 && fd != -EMFILE && fd != -ENFILE)
		return fd;
	bool mounted = fd >= 0 && backing_is_mount_point(fd, parent->key.device);
	int err = fd >= 0 && !mounted ? backing_stat(fd, "", freshness, out) : -ESTALE;
	if (fd >= 0)
		close(fd);
	if (err == -ESTALE)
		err = backing_stat(directory, name, mounted ? FROM_CACHE : freshness, out);
	out->at = began_at;
	return err;
}

static int stat_across_mounts(struct found_entry *found, int directory, const char *name,
			      bool for_readdir)
{
	struct inode *parent = found->parent;
	struct stat_snapshot *snapshot = &found->snapshot;
	int err = stat_entry(parent, directory, name, for_readdir, snapshot);
	if (err)
		return err;
	found->crosses = snapshot->mount_root || (S_ISDIR(snapshot->attributes.st_mode) &&
						  snapshot->key.device != parent->key.device);
	if (for_readdir && (found->crosses || snapshot->trigger))
		return -EAGAIN;
	if (!found->crosses)
		return 0;
	/* Someone has bound this very mount below its source. */
	if (snapshot->key.device == parent->fs->device)
		return -ELOOP;

	struct inode *known = found->name ? inode_find_named(parent, found->name) : NULL;
	if (known && !snapshot->has_birth_time && same_number(&known->key, &snapshot->key))
		snapshot->key = known->key;
	inode_put(known);
	return 0;
}

static int find(struct found_entry *found, int directory, bool for_readdir, struct inode **inode)
{
	struct inode *parent = found->parent;
	if (strlen(found->name) > NAME_BYTES_MAX)
		return -ENAMETOOLONG;

	estale_retry_check_path(parent);
	int err = 0;
	for (int tries = 1; tries <= OUTDATED_LOOKUPS_MOST; tries++) {
		found->may_be_outdated = tries < OUTDATED_LOOKUPS_MOST;
		found->moves = parent->moves;
		err = stat_across_mounts(found, directory, found->name, for_readdir);
		if (err || (err = inode_learn(found, inode)) != -EAGAIN)
			break;
	}
	if (err == -ENOENT)
		inode_name_missing(parent, found->name, found->moves);
	return err;
}

int entry_find(struct inode *parent, int directory, const char *name, struct inode **inode,
	       struct fuse_entry_param *entry)
{
	struct found_entry found = { .parent = parent, .name = name };
	int err = find(&found, directory, false, inode);
	if (err)
		return err;
	entry_describe(*inode, &found.snapshot, WAIT_NONE, entry);
	if (found.crosses)
		entry->attr_timeout = 0;
	return 0;
}

int entry_find_for_readdir(struct inode *parent, int directory, const char *name,
			   struct inode **inode, struct fuse_entry_param *entry)
{
	struct found_entry found = { .parent = parent, .name = name };
	int err = find(&found, directory, true, inode);
	if (err || entry_describe(*inode, &found.snapshot, WAIT_NONE, entry))
		return err;
	inode_forget(*inode, 1);
	return -EAGAIN;
}

int entry_adopt(struct inode *parent, const char *name, int fd, struct inode **inode,
		struct stat_snapshot *snapshot)
{
	estale_retry_check_path(parent);
	struct found_entry found = { .parent = parent, .name = name };
	int err = stat_across_mounts(&found, fd, "", false);
	*snapshot = found.snapshot;
	if (!err)
		err = inode_learn(&found, inode);
	if (!err) /* before its retry_anchor is kept, or another thread might release that */
		estale_retry_found(parent->fs, creds_current().thread, inode_node(*inode));
	return err;
}

/* The kernel believes that an abandoned change failed, and may remember the name for a day. */
void entry_changed(struct inode *parent, const char *name)
{
	if (!name || !request_is_abandoned() || parent->fs->check_outside)
		return;
	thread_will_sleep();
	fuse_lowlevel_notify_inval_entry(parent->fs->session, inode_node(parent), name,
					 strlen(name));
}
