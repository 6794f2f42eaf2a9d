#include "fs/request.h"

#include <fcntl.h>

#include "fs/notifier.h"
#include "fs/reach.h"
#include "fs/second_try.h"

#define INVALIDATION_NS_MOST (2 * SECOND)

enum {
	OUTDATED_LOOKUPS_MOST = 4,
	UNCHECKED_TRUST_SECONDS = 24 * 60 * 60,
};

struct caller request_caller(fuse_req_t request)
{
	const struct fuse_ctx *context = fuse_req_ctx(request);
	return (struct caller){ context->uid, context->gid, context->pid };
}

struct inode *request_begin(fuse_req_t request, fuse_ino_t node)
{
	struct inode *inode = inode_of_node(fuse_req_userdata(request), node);
	int err = inode ? caller_assume(request_caller(request)) : -ESTALE;
	if (!err)
		return inode;
	reply_status(request, err);
	return NULL;
}

void reply_status(fuse_req_t request, int err)
{
	struct fs *fs = fuse_req_userdata(request);
	if (err == -ESTALE) {
		second_try_suspect(fs, request_caller(request).thread);
		fs->wary_until = clock_now() + TRUST_NS;
	}
	REPLY(err, request, -err);
}

static bool has_fresh_names(const struct inode *directory, uint32_t now_ms)
{
	return now_ms - directory->fresh_at < TRUST_NS / MILLISECOND / 2;
}

void fresh_name_note(struct inode *directory)
{
	uint32_t now_ms = (uint32_t)(clock_now() / MILLISECOND);
	if (!has_fresh_names(directory, now_ms)) {
		directory->fresh_at = now_ms;
		directory->fresh_names = 0;
	}
	directory->fresh_names++;
}

bool fresh_name_take(struct inode *directory)
{
	unsigned names = directory->fresh_names;
	return names && has_fresh_names(directory, (uint32_t)(clock_now() / MILLISECOND)) &&
	       atomic_compare_exchange_strong(&directory->fresh_names, &names, names - 1);
}

ino_t shown_number(const struct fs *fs, dev_t device, ino_t number)
{
	if (device == fs->inodes.root->key.device)
		return number;
	return number ^ (mix64(device) << 40 | (uint64_t)1 << 63);
}

double trust_seconds(const struct fs *fs)
{
	return fs->check_outside ? (double)TRUST_NS / SECOND : UNCHECKED_TRUST_SECONDS;
}

void entry_describe(struct inode *inode, const struct sighting *sighting,
		    struct fuse_entry_param *entry)
{
	const struct fs *fs = inode->fs;
	struct sighting fresh;
	if (inode->remote && inode->content && content_disputes(inode->content, sighting)) {
		if (!reach_look(inode, FROM_SERVER, &fresh))
			sighting = &fresh;
		content_observe(inode, sighting, SEEN_IN_PASSING);
	}
	content_observe(inode, sighting, SEEN_FOR_KERNEL);
	/* A larger size would show the zeros that pad the old last page as the file's bytes. */
	if (inode->content)
		notifier_wait(inode->content, INVALIDATION_NS_MOST);
	*entry = (struct fuse_entry_param){ .ino = inode_node(inode),
					    .attr = sighting->attributes,
					    .attr_timeout = trust_seconds(fs),
					    .entry_timeout = trust_seconds(fs) };
	entry->attr.st_ino = shown_number(fs, inode->key.device, inode->key.inode);

	/* A write clears these bits in the backing file, and the kernel would not hear of it. */
	if (S_ISREG(inode->type) && entry->attr.st_mode & (S_ISUID | S_ISGID))
		entry->attr_timeout = 0;
	/* An open cannot tell that it came through a link that has been replaced. */
	if (S_ISLNK(inode->type) && fs->check_outside)
		entry->entry_timeout = 0;
	if (second_try_any_suspected(fs))
		entry->entry_timeout = 0;
}

static int look_across_mounts(struct finding *finding, int directory, const char *name)
{
	struct inode *parent = finding->parent;
	bool wary = parent->remote && clock_now() < parent->fs->wary_until;
	int err = backing_look(directory, name, wary ? FROM_SERVER : AS_CACHED, &finding->sighting);
	if (err)
		return err;
	finding->remote = parent->remote;
	if (finding->sighting.key.device == parent->key.device)
		return 0;
	/* Someone has bound this very mount below its source. */
	if (finding->sighting.key.device == parent->fs->device)
		return -ELOOP;
	if (!*name) {
		finding->remote = backing_is_remote(directory);
		return 0;
	}

	struct descriptor *top;
	err = descriptor_open(&parent->fs->descriptors, directory, name, O_PATH | O_NOFOLLOW, 0,
			      &top);
	if (err)
		return err;
	finding->remote = backing_is_remote(top->source.fd);
	descriptor_put(top);
	return 0;
}

int entry_find(struct inode *parent, int directory, const char *name, struct inode **inode,
	       struct fuse_entry_param *entry)
{
	if (strlen(name) > NAME_BYTES_MAX)
		return -ENAMETOOLONG;

	second_try_check_path(parent);
	struct finding finding = { .parent = parent, .name = name };
	int err = -EAGAIN;
	for (int tries = 1; err == -EAGAIN && tries <= OUTDATED_LOOKUPS_MOST; tries++) {
		finding.may_be_outdated = tries < OUTDATED_LOOKUPS_MOST;
		finding.moves = parent->moves;
		err = look_across_mounts(&finding, directory, name);
		if (!err)
			err = inode_learn(&finding, inode);
	}
	if (err == -ENOENT)
		inode_name_missing(parent, name, finding.moves);
	if (!err)
		entry_describe(*inode, &finding.sighting, entry);
	return err;
}

int entry_adopt(struct inode *parent, const char *name, int fd, struct inode **inode,
		struct sighting *sighting)
{
	second_try_check_path(parent);
	struct finding finding = { .parent = parent, .name = name };
	int err = look_across_mounts(&finding, fd, "");
	*sighting = finding.sighting;
	if (!err)
		err = inode_learn(&finding, inode);
	if (!err) /* before its lease is kept, or another thread might release that */
		second_try_found(parent->fs, caller_current().thread, inode_node(*inode));
	return err;
}
