#include "fs/request/handler.h"

#include "base/log.h"
#include "fs/coherence/estale_retry.h"
#include "fs/inode/resolve.h"
#include "fs/inode/root.h"
#include "fs/store/proc_task.h"

struct creds handler_creds(fuse_req_t req)
{
	const struct fuse_ctx *context = fuse_req_ctx(req);
	return (struct creds){ .user = context->uid,
			       .group = context->gid,
			       .thread = context->pid };
}

/* The kernel knows nothing of a server's ACLs. A local store's it has checked, but perhaps as they
 * were a second ago, which will do for a lookup and for root. */
static bool needs_groups(const struct request *request, const struct inode *inode, uid_t user)
{
	if (!(request->traits & REQUEST_CHECKED))
		return false;
	if (inode_is_remote(inode))
		return true;
	return user && inode->fs->check_outside &&
	       (request->traits & REQUEST_CHANGES || request->op == OP_OPEN);
}

/* An overlay makes its work directory root's, with mode 000. */
static bool is_overlay_workdir(const struct inode *inode)
{
	return inode && S_ISDIR(inode->type) && !inode->seen_accessible && !inode_is_remote(inode);
}

/* Its clients' file handles would go stale whenever the kernel forgot an inode. */
static int refuse_export(const struct fs *fs)
{
	static atomic_bool said;
	if (!atomic_exchange(&said, true))
		log_error(
			"refusing the NFS server: %s cannot be exported; export its store instead",
			fs->mountpoint);
	return -EACCES;
}

static void identify_store(struct inode *inode)
{
	struct descriptor *file;
	if (resolve_inode(inode, &file))
		return;
	store_identify(inode->store, file->fd);
	descriptor_put(file);
}

int handler_prepare(fuse_req_t req, fuse_ino_t node, struct inode **out)
{
	const struct request *request = request_current();
	struct fs *fs = request->fs;
	if (request->traits & REQUEST_WALKS)
		root_follow(fs);
	struct inode *inode = *out =
		node == FUSE_ROOT_ID && !request->handle ? fs->root : request->inode;
	if (!inode)
		return -ESTALE;

	struct creds caller = handler_creds(req);
	if (fs->exportable && request->traits & REQUEST_CHECKED && task_serves_nfs(caller.thread))
		return refuse_export(fs);
	caller.in_groups = needs_groups(request, inode, caller.user);
	int err = creds_assume(caller) ?: estale_retry_take_refusal(inode);
	if (!err && request->traits & REQUEST_CHECKED && !request->handle)
		err = estale_retry_check_refused(inode);
	if (err)
		return err;
	if (!inode->store->known)
		identify_store(inode);
	/* An overlay works in such a directory under its user's id, with its mounter's
	 * capabilities. */
	if (caller.user && request->traits & REQUEST_CHECKED && request->traits & REQUEST_WALKS &&
	    (is_overlay_workdir(inode) || is_overlay_workdir(request->other)))
		creds_override();
	return 0;
}

struct inode *handler_begin(fuse_req_t req, fuse_ino_t node)
{
	struct inode *inode;
	int err = handler_prepare(req, node, &inode);
	if (!err)
		return inode;
	reply_status(req, err);
	return NULL;
}

void reply_status(fuse_req_t req, int err)
{
	if (err == -ESTALE &&
	    !estale_retry_expect(fuse_req_userdata(req), handler_creds(req).thread, 0))
		err = -ENOMEM;
	if (err == -ENOSYS) /* the kernel would never ask again, about any store */
		err = -EOPNOTSUPP;
	REPLY(err, req, -err);
}
