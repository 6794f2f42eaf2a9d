/* faultfs SOURCE CONTROL MOUNTPOINT: a network store's stand-in, whose calls can be made to hang,
 * fail or dawdle. CONTROL is a file that it maps: see `struct control` and tests/harness/faults.py.
 * The kernel keeps none of its names or attributes. Locks are always granted. */
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/util.h"

enum { RULES = 4, HANG = -1, HELD_POLL_US = 20000 };

static struct control {
	atomic_int held;       /* calls that hang now */
	atomic_int struck;     /* calls that have met a rule */
	atomic_int stall_odds; /* one call in this many... */
	atomic_int stall_us;   /* ...takes up to this long */
	struct rule {
		atomic_int effect; /* 0 for none, HANG, or an errno value */
		char call[28];	   /* empty for all */
		char prefix[96];   /* of the path */
	} rules[RULES];
} * control;

static int effect_on(const char *call, const char *path)
{
	for (const struct rule *rule = control->rules; rule < control->rules + RULES; rule++) {
		int effect = rule->effect;
		if (effect && (!*rule->call || !strcmp(rule->call, call)) && path &&
		    !strncmp(path, rule->prefix, strlen(rule->prefix)))
			return effect;
	}
	return 0;
}

static int interfere(const char *call, const char *path)
{
	static atomic_uint_least64_t calls;
	uint64_t lot = mix64(++calls), odds = (uint64_t)control->stall_odds;
	if (odds && lot % odds == 0)
		usleep((useconds_t)(mix64(lot) % ((uint64_t)control->stall_us + 1)));

	int effect = effect_on(call, path);
	control->struck += effect != 0;
	if (effect == HANG) {
		control->held++;
		while ((effect = effect_on(call, path)) == HANG)
			usleep(HELD_POLL_US);
		control->held--;
	}
	return -effect;
}

/* Yields the expression's value or -errno, unless a rule says otherwise. */
#define CALL(name, path, expression) \
	({ \
		long result_ = interfere(name, path); \
		if (!result_ && (result_ = (expression)) < 0) \
			result_ = -errno; \
		result_; \
	})

static const char *own(const char *path)
{
	return path[1] ? path + 1 : ".";
}

static int fd_of(const struct fuse_file_info *file)
{
	return (int)file->fh;
}

static int on_getattr(const char *path, struct stat *out, struct fuse_file_info *file)
{
	return (int)CALL("getattr", path, file ? fstat(fd_of(file), out) : lstat(own(path), out));
}

static int open_as(const char *call, const char *path, mode_t mode, struct fuse_file_info *file)
{
	long fd = CALL(call, path, open(own(path), file->flags & ~(O_DIRECT | O_NOFOLLOW), mode));
	file->fh = (uint64_t)fd;
	return fd < 0 ? (int)fd : 0;
}

static int on_create(const char *path, mode_t mode, struct fuse_file_info *file)
{
	return open_as("create", path, mode, file);
}

static int on_open(const char *path, struct fuse_file_info *file)
{
	file->direct_io = 1; /* like a server's, its answers are never from an earlier call's */
	return open_as("open", path, 0, file);
}

static int on_opendir(const char *path, struct fuse_file_info *file)
{
	return open_as("opendir", path, 0, file);
}

static int on_release(const char *path, struct fuse_file_info *file)
{
	(void)path;
	return close(fd_of(file));
}

static int on_read(const char *path, char *out, size_t size, off_t at, struct fuse_file_info *file)
{
	return (int)CALL("read", path, pread(fd_of(file), out, size, at));
}

static int on_write(const char *path, const char *bytes, size_t size, off_t at,
		    struct fuse_file_info *file)
{
	return (int)CALL("write", path, pwrite(fd_of(file), bytes, size, at));
}

static int on_flush(const char *path, struct fuse_file_info *file)
{
	bool writes = (fcntl(fd_of(file), F_GETFL) & O_ACCMODE) != O_RDONLY;
	return writes ? interfere("flush", path) : 0;
}

static int on_fsync(const char *path, int data_only, struct fuse_file_info *file)
{
	(void)data_only;
	(void)file;
	return interfere("fsync", path);
}

static int on_truncate(const char *path, off_t size, struct fuse_file_info *file)
{
	return (int)CALL("truncate", path,
			 file ? ftruncate(fd_of(file), size) : truncate(own(path), size));
}

static int on_fallocate(const char *path, int mode, off_t at, off_t length,
			struct fuse_file_info *file)
{
	return (int)CALL("fallocate", path, fallocate(fd_of(file), mode, at, length));
}

static off_t on_lseek(const char *path, off_t at, int whence, struct fuse_file_info *file)
{
	return CALL("lseek", path, lseek(fd_of(file), at, whence));
}

static ssize_t on_copy(const char *from_path, struct fuse_file_info *from, off_t from_at,
		       const char *path, struct fuse_file_info *to, off_t at, size_t size,
		       int flags)
{
	(void)from_path;
	return CALL("copy", path,
		    copy_file_range(fd_of(from), &from_at, fd_of(to), &at, size, (unsigned)flags));
}

static int on_lock(const char *path, struct fuse_file_info *file, int command, struct flock *lock)
{
	(void)file;
	int err = lock->l_type == F_UNLCK ? 0 : interfere("lock", path);
	if (command == F_GETLK)
		lock->l_type = F_UNLCK;
	return err;
}

static int on_flock(const char *path, struct fuse_file_info *file, int operation)
{
	(void)file;
	return operation & LOCK_UN ? 0 : interfere("flock", path);
}

static int on_chmod(const char *path, mode_t mode, struct fuse_file_info *file)
{
	return (int)CALL("chmod", path, file ? fchmod(fd_of(file), mode) : chmod(own(path), mode));
}

static int on_chown(const char *path, uid_t user, gid_t group, struct fuse_file_info *file)
{
	(void)file;
	return (int)CALL("chown", path, lchown(own(path), user, group));
}

static int on_utimens(const char *path, const struct timespec times[2], struct fuse_file_info *file)
{
	return (int)CALL("utimens", path,
			 file ? futimens(fd_of(file), times)
			      : utimensat(AT_FDCWD, own(path), times, AT_SYMLINK_NOFOLLOW));
}

static int on_getxattr(const char *path, const char *name, char *out, size_t size)
{
	if (strncmp(name, "user.", strlen("user.")) != 0)
		return -ENODATA;
	return (int)CALL("getxattr", path, lgetxattr(own(path), name, out, size));
}

static int on_listxattr(const char *path, char *out, size_t size)
{
	return (int)CALL("listxattr", path, llistxattr(own(path), out, size));
}

static int on_setxattr(const char *path, const char *name, const char *value, size_t size,
		       int flags)
{
	return (int)CALL("setxattr", path, lsetxattr(own(path), name, value, size, flags));
}

static int on_removexattr(const char *path, const char *name)
{
	return (int)CALL("removexattr", path, lremovexattr(own(path), name));
}

static int on_readlink(const char *path, char *out, size_t size)
{
	long length = CALL("readlink", path, readlink(own(path), out, size - 1));
	out[length < 0 ? 0 : length] = '\0';
	return length < 0 ? (int)length : 0;
}

static int on_readdir(const char *path, void *out, fuse_fill_dir_t add, off_t at,
		      struct fuse_file_info *file, enum fuse_readdir_flags flags)
{
	(void)at;
	(void)file;
	(void)flags;
	struct dirent **entries = NULL;
	long count = CALL("readdir", path, scandir(own(path), &entries, NULL, NULL));
	for (long i = 0; entries && i < count; i++) {
		const struct stat found = { .st_ino = entries[i]->d_ino,
					    .st_mode = DTTOIF(entries[i]->d_type) };
		add(out, entries[i]->d_name, &found, 0, 0);
		free(entries[i]);
	}
	free(entries);
	return count < 0 ? (int)count : 0;
}

static int on_mknod(const char *path, mode_t mode, dev_t device)
{
	return (int)CALL("mknod", path, mknod(own(path), mode, device));
}

static int on_mkdir(const char *path, mode_t mode)
{
	return (int)CALL("mkdir", path, mkdir(own(path), mode));
}

static int on_symlink(const char *target, const char *path)
{
	return (int)CALL("symlink", path, symlink(target, own(path)));
}

static int on_link(const char *from, const char *path)
{
	return (int)CALL("link", path, link(own(from), own(path)));
}

static int on_unlink(const char *path)
{
	return (int)CALL("unlink", path, unlink(own(path)));
}

static int on_rmdir(const char *path)
{
	return (int)CALL("rmdir", path, rmdir(own(path)));
}

static int on_rename(const char *from, const char *path, unsigned flags)
{
	return (int)CALL("rename", path,
			 renameat2(AT_FDCWD, own(from), AT_FDCWD, own(path), flags));
}

static int on_statfs(const char *path, struct statvfs *out)
{
	return (int)CALL("statfs", path, statvfs(".", out));
}

static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config)
{
	config->use_ino = 1;
	config->entry_timeout = config->attr_timeout = config->negative_timeout = 0;
	connection->want &= ~(FUSE_CAP_READDIRPLUS | FUSE_CAP_READDIRPLUS_AUTO);
	connection->max_background = UINT16_MAX;
	return NULL;
}

int main(int count, char **words)
{
	static const struct fuse_operations operations = {
		.init = on_init,
		.getattr = on_getattr,
		.create = on_create,
		.open = on_open,
		.opendir = on_opendir,
		.release = on_release,
		.releasedir = on_release,
		.read = on_read,
		.write = on_write,
		.flush = on_flush,
		.fsync = on_fsync,
		.fsyncdir = on_fsync,
		.truncate = on_truncate,
		.fallocate = on_fallocate,
		.lseek = on_lseek,
		.copy_file_range = on_copy,
		.lock = on_lock,
		.flock = on_flock,
		.chmod = on_chmod,
		.chown = on_chown,
		.utimens = on_utimens,
		.getxattr = on_getxattr,
		.listxattr = on_listxattr,
		.setxattr = on_setxattr,
		.removexattr = on_removexattr,
		.readlink = on_readlink,
		.readdir = on_readdir,
		.mknod = on_mknod,
		.mkdir = on_mkdir,
		.symlink = on_symlink,
		.link = on_link,
		.unlink = on_unlink,
		.rmdir = on_rmdir,
		.rename = on_rename,
		.statfs = on_statfs,
	};
	if (count != 4)
		errx(2, "usage: faultfs SOURCE CONTROL MOUNTPOINT");
	int fd = open(words[2], O_RDWR);
	control = mmap(NULL, sizeof(*control), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (control == MAP_FAILED || chdir(words[1]))
		err(1, "cannot use %s and %s", words[1], words[2]);
	umask(0);

	/* fuse_main would leave the working directory. */
	char *options[] = { words[0], "-oallow_other", NULL };
	struct fuse_args arguments = FUSE_ARGS_INIT(2, options);
	struct fuse *fuse = fuse_new(&arguments, &operations, sizeof(operations), NULL);
	if (!fuse || fuse_mount(fuse, words[3]))
		errx(1, "cannot mount on %s", words[3]);
#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 12)
	struct fuse_loop_config *loop = fuse_loop_cfg_create();
	fuse_loop_cfg_set_max_threads(loop, 2000);
#else
	struct fuse_loop_config *loop = &(struct fuse_loop_config){ .max_idle_threads = 10 };
#endif
	return fuse_loop_mt(fuse, loop) != 0;
}
