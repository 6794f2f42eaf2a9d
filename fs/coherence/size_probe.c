#include "fs/coherence/size_probe.h"

#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "common/system/mountpoint.h"

#define CHECK_SOONEST_NS (100 * MICROSECOND)
#define CHECK_LATEST_NS (20 * MILLISECOND)

enum { STATS_BEFORE_CHOWN = 4, PENDING = 1, DIRECTORY_TRUST_SECONDS = 1 << 30 };

/* Its thread may block after the kernel has taken the size, on a page of the very READ that is
 * waiting for it. So the waiter polls the size too: the kernel does not announce it. */
struct size_probe {
	struct work work;
	struct list link;
	struct file_state *state;
	struct probe probe;
	struct stat attributes;
	pid_t thread;
	atomic_bool named; /* its name leads to the file */
	atomic_int fd, result;
	atomic_uint users;
	struct event wakeup;
};

struct size_probes {
	char directory[40]; /* its name, in the mount's root */
	pthread_mutex_t lock;
	struct list running;
	atomic_uint count;
	atomic_bool unreachable; /* the last found no path to the mount */
};

struct size_probes *size_probes_create(void)
{
	struct size_probes *probes = calloc(1, sizeof(*probes));
	if (!probes)
		return NULL;
	uint64_t secret = clock_now();
	getentropy(&secret, sizeof(secret));
	snprintf(probes->directory, sizeof(probes->directory), ".lendfs-probe-%016" PRIx64, secret);
	pthread_mutex_init(&probes->lock, NULL);
	list_init(&probes->running);
	return probes;
}

bool size_probes_can_reach(const struct size_probes *probes)
{
	return !probes->unreachable;
}

/* ---- Asking ---- */

static int open_below(struct size_probe *prober, const char *mountpoint)
{
	struct fs *fs = prober->state->inode->fs;
	int root = mountpoint_hold(mountpoint);
	if (root < 0)
		return root == -EMFILE || root == -ENFILE || root == -ENOMEM ? root : -ENODEV;
	struct mount_identity mount;
	int fd = -ENODEV;
	if (!mountpoint_identify(root, &mount) && mount.device == fs->device) {
		char path[64];
		snprintf(path, sizeof(path), "%s/%d", fs->probes->directory, prober->thread);
		prober->named = true;
		fd = openat(root, path, O_PATH | O_NOFOLLOW | O_CLOEXEC);
		fd = fd >= 0 ? fd : errno == EMFILE || errno == ENOMEM ? -errno : -ENODEV;
		/* A failed lookup drops the name, which would keep a deleted file alive. */
		prober->named = false;
		fstatat(root, path, &(struct stat){ 0 }, AT_SYMLINK_NOFOLLOW);
	}
	close(root);
	return fd == -EMFILE ? -ENFILE : fd;
}

/* The mount may have been moved or covered, or a directory above it renamed. */
static int open_own(struct size_probe *prober)
{
	int fd = open_below(prober, prober->state->inode->fs->mountpoint);
	FILE *table = fd == -ENODEV ? setmntent("/proc/self/mounts", "re") : NULL;
	if (!table)
		return fd;
	char line[4 * PATH_MAX];
	for (struct mntent entry; fd == -ENODEV && getmntent_r(table, &entry, line, sizeof(line));)
		if (mountpoint_is_lendfs(entry.mnt_type))
			fd = open_below(prober, entry.mnt_dir);
	endmntent(table);
	return fd;
}

static void conclude(struct size_probe *prober, int result)
{
	int pending = PENDING;
	atomic_compare_exchange_strong(&prober->result, &pending, result);
	event_signal(&prober->wakeup);
}

static void check_size(struct size_probe *prober)
{
	struct statx found;
	int fd = prober->fd;
	if (fd < 0)
		return;
	if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &found)) {
		conclude(prober, -errno);
		return;
	}
	struct file_state *state = prober->state;
	pthread_mutex_lock(&state->lock);
	bool taken = coherence_probe_saw(&state->coherence, &prober->probe, found.stx_size);
	pthread_mutex_unlock(&state->lock);
	if (taken)
		conclude(prober, 0);
}

static void insist(struct size_probe *prober)
{
	struct file_state *state = prober->state;
	check_size(prober);
	for (unsigned tries = 0; prober->result == PENDING; tries++) {
		pthread_mutex_lock(&state->lock);
		bool chowns =
			tries >= STATS_BEFORE_CHOWN || coherence_needs_chown(&state->coherence);
		pthread_mutex_unlock(&state->lock);
		bool imposed =
			chowns && !fchownat(prober->fd, "", (uid_t)-1, (gid_t)-1, AT_EMPTY_PATH);
		int err = imposed || !statx(prober->fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC,
					    STATX_SIZE, &(struct statx){ 0 })
				  ? 0
				  : -errno;
		pthread_mutex_lock(&state->lock);
		if (chowns && !imposed) /* the file or the mount is read-only by now */
			coherence_writes_returned(&state->coherence);
		coherence_probe_returned(&state->coherence, &prober->probe);
		pthread_cond_broadcast(&state->progress);
		file_state_unlock(state);
		if (err)
			conclude(prober, err);
		else
			check_size(prober);
	}
}

static void prober_put(struct size_probe *prober)
{
	if (--prober->users)
		return;
	struct file_state *state = prober->state;
	pthread_mutex_lock(&state->lock);
	coherence_probe_end(&prober->probe);
	pthread_mutex_unlock(&state->lock);
	if (prober->fd >= 0)
		close(prober->fd);
	inode_put(state->inode);
	free(prober);
}

static void run(struct work *work)
{
	struct size_probe *prober = container_of(work, struct size_probe, work);
	struct size_probes *probes = prober->state->inode->fs->probes;
	prober->thread = gettid();
	pthread_mutex_lock(&probes->lock);
	list_append(&probes->running, &prober->link);
	probes->count++;
	pthread_mutex_unlock(&probes->lock);

	int fd = creds_assume_daemon() ?: open_own(prober);
	probes->unreachable = fd == -ENODEV;
	if (fd < 0) {
		conclude(prober, fd);
	} else {
		prober->fd = fd;
		insist(prober);
	}

	pthread_mutex_lock(&probes->lock);
	list_remove(&prober->link);
	probes->count--;
	pthread_mutex_unlock(&probes->lock);
	prober_put(prober);
}

int size_probe_run(struct file_state *state, const struct stat_snapshot *snapshot,
		   uint64_t deadline)
{
	struct size_probe *prober = malloc(sizeof(*prober));
	if (!prober)
		return -ENOMEM;
	*prober = (struct size_probe){ .state = state,
				       .attributes = snapshot->attributes,
				       .fd = -1,
				       .result = PENDING,
				       .users = 2 };
	struct inode *inode = inode_hold(state->inode);
	prober->attributes.st_ino = inode_shown_number(inode, inode->key.inode);
	pthread_mutex_lock(&state->lock);
	coherence_probe_begin(&state->coherence, &prober->probe);
	pthread_mutex_unlock(&state->lock);

	thread_will_sleep();
	workqueue_add(inode->fs->helpers, &prober->work, run);
	for (uint64_t pause = CHECK_SOONEST_NS; prober->result == PENDING;
	     pause = min_u64(2 * pause, CHECK_LATEST_NS)) {
		if (event_wait(&prober->wakeup, clock_now() + pause))
			continue;
		check_size(prober);
		bool abandoned = inode->fs->hooks->is_abandoned();
		if (abandoned || clock_now() >= deadline)
			conclude(prober, abandoned ? -EINTR : -ETIMEDOUT);
	}
	int result = prober->result;
	prober_put(prober);
	return result;
}

/* ---- Answering ---- */

/* In use; or NULL. */
static struct size_probe *prober_of(struct size_probes *probes, pid_t thread)
{
	struct size_probe *found = NULL;
	pthread_mutex_lock(&probes->lock);
	list_for_each (at, &probes->running)
		if (container_of(at, struct size_probe, link)->thread == thread)
			found = container_of(at, struct size_probe, link);
	if (found)
		found->users++;
	pthread_mutex_unlock(&probes->lock);
	return found;
}

static struct stat directory_attributes(void)
{
	return (struct stat){ .st_ino = PROBE_NODE,
			      .st_mode = S_IFDIR | S_IXUSR,
			      .st_nlink = 2,
			      .st_uid = geteuid(),
			      .st_gid = getegid() };
}

static struct stat file_attributes(struct size_probe *prober, bool for_chown)
{
	struct stat attributes = prober->attributes;
	pthread_mutex_lock(&prober->state->lock);
	if (for_chown)
		coherence_writes_returned(&prober->state->coherence);
	attributes.st_size =
		(off_t)coherence_probe_report(&prober->state->coherence, &prober->probe);
	pthread_mutex_unlock(&prober->state->lock);
	return attributes;
}

/* The kernel ignores these attributes, so the lookup cannot block on a page. */
static void answer_lookup(struct size_probe *prober, uint64_t unique)
{
	struct inode *inode = prober->state->inode;
	if (!prober->named || !inode_expire_attributes(inode)) {
		protocol_reply(inode->fs, unique, -ENOENT, NULL, 0);
		return;
	}
	const struct fuse_entry_param entry = { .ino = inode_node(inode),
						.attr = prober->attributes };
	inode_remember(inode);
	if (protocol_reply_entry(inode->fs, unique, &entry))
		inode_forget(inode, 1);
}

static enum probe_request answer(struct size_probe *prober, const struct kernel_message *message)
{
	struct fs *fs = prober->state->inode->fs;
	bool lookup = message->op == OP_LOOKUP, directory = message->node == PROBE_NODE;
	if (message->node == FUSE_ROOT_ID && lookup) {
		const struct fuse_entry_param entry = { .ino = PROBE_NODE,
							.entry_timeout = DIRECTORY_TRUST_SECONDS,
							.attr_timeout = DIRECTORY_TRUST_SECONDS,
							.attr = directory_attributes() };
		protocol_reply_entry(fs, message->unique, &entry);
	} else if (!directory && message->node != inode_node(prober->state->inode)) {
		return PROBE_ON_ITS_WAY;
	} else if (lookup) {
		answer_lookup(prober, message->unique);
	} else if (message->op == OP_GETXATTR) {
		protocol_reply(fs, message->unique, -ENODATA, NULL, 0);
	} else {
		const struct stat attributes =
			directory ? directory_attributes()
				  : file_attributes(prober, message->op == OP_SETATTR);
		protocol_reply_attributes(fs, message->unique, &attributes);
	}
	return PROBE_ANSWERED;
}

enum probe_request size_probe_answer(struct fs *fs, const struct kernel_message *message)
{
	enum op op = message->op;
	if (!fs->probes->count ||
	    (op != OP_LOOKUP && op != OP_GETATTR && op != OP_SETATTR && op != OP_GETXATTR))
		return NOT_A_PROBE;
	struct size_probe *prober = prober_of(fs->probes, message->thread);
	if (!prober)
		return NOT_A_PROBE;
	enum probe_request outcome = answer(prober, message);
	prober_put(prober);
	return outcome;
}
