/* fs/request/handler.h: what every handler does on the way in and on the way out. */
#pragma once

#include "fs/request/loop.h"
#include "fs/state.h"
#include "fs/store/creds.h"

struct creds handler_creds(fuse_req_t req);

/* Takes on the caller's credentials, and gives the inode that the request names, if there is one,
 * even after a failure. */
int handler_prepare(fuse_req_t req, fuse_ino_t node, struct inode **out);

/* The same, but on failure it replies and gives NULL. */
struct inode *handler_begin(fuse_req_t req, fuse_ino_t node);

/* Replies by fuse_reply_KIND. The handler must not block afterwards. */
#define REPLY(kind, ...) (loop_resume(), fuse_reply_##kind(__VA_ARGS__))

void reply_status(fuse_req_t req, int err);

/* A program that has just looked up a directory's names, as git does, needs no attributes when it
 * lists them. So each lookup lets a listing that follows soon give one entry without. */
void fresh_name_note(struct inode *directory);
bool fresh_name_take(struct inode *directory);

/* An inode number that no file of another backing device shares. */
ino_t inode_shown_number(const struct fs *fs, dev_t device, ino_t number);

/* Fills in what the kernel is to be told of a file, and checks it for outside changes. Returns
 * what file_state_report does. */
bool entry_describe(struct inode *inode, const struct stat_snapshot *snapshot,
		    enum report_wait wait, struct fuse_entry_param *entry);

/* Looks a name up in `parent`, open as `directory`, and counts a lookup of the inode. */
int entry_find(struct inode *parent, int directory, const char *name, struct inode **inode,
	       struct fuse_entry_param *entry);

/* The same for a listing, which must neither mount anything nor wait for the kernel. Fails with
 * -EAGAIN for an entry that is better left to a lookup. */
int entry_list(struct inode *parent, int directory, const char *name, struct inode **inode,
	       struct fuse_entry_param *entry);

/* Call it after replying to a request that may have changed the name. */
void entry_changed(struct inode *parent, const char *name);

/* The same for a file that is open as `fd`. `name` may be NULL. */
int entry_adopt(struct inode *parent, const char *name, int fd, struct inode **inode,
		struct stat_snapshot *snapshot);

/* Whether the inode's store is mounted with this flag of statvfs's, and the mount is not. */
static inline bool inode_is_barred(const struct inode *inode, unsigned long flag)
{
	return inode->store->known && inode->store->traits.flags & inode->fs->guarded_flags & flag;
}

/* How long the kernel may trust what it is told, in seconds. */
double trust_seconds(const struct fs *fs);
