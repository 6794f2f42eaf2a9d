#include "fs/backing.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/clock.h"
#include "fs/caller.h"

static struct timespec timespec_of(struct statx_timestamp time)
{
	return (struct timespec){ .tv_sec = time.tv_sec, .tv_nsec = time.tv_nsec };
}

static struct stat stat_of(const struct statx *found)
{
	return (struct stat){
		.st_dev = makedev(found->stx_dev_major, found->stx_dev_minor),
		.st_ino = found->stx_ino,
		.st_mode = found->stx_mode,
		.st_nlink = found->stx_nlink,
		.st_uid = found->stx_uid,
		.st_gid = found->stx_gid,
		.st_rdev = makedev(found->stx_rdev_major, found->stx_rdev_minor),
		.st_size = (off_t)found->stx_size,
		.st_blksize = found->stx_blksize,
		.st_blocks = (blkcnt_t)found->stx_blocks,
		.st_atim = timespec_of(found->stx_atime),
		.st_mtim = timespec_of(found->stx_mtime),
		.st_ctim = timespec_of(found->stx_ctime),
	};
}

/* Where there is no birth time, as on NFS, a file handle tells an inode number's lives apart. */
static uint64_t handle_digest(int directory, const char *name)
{
	union {
		struct file_handle handle;
		char room[sizeof(struct file_handle) + MAX_HANDLE_SZ];
	} found = { .handle.handle_bytes = MAX_HANDLE_SZ };
	int mount;
	if (name_to_handle_at(directory, name, &found.handle, &mount, AT_EMPTY_PATH))
		return 0;

	uint64_t digest = 0;
	for (size_t i = 0; i < found.handle.handle_bytes; i++)
		digest = mix64(digest + (uint8_t)found.room[sizeof(struct file_handle) + i] + 1);
	return digest;
}

int backing_look(int directory, const char *name, enum freshness freshness, struct sighting *out)
{
	static const int syncs[] = { [AS_CACHED] = AT_STATX_SYNC_AS_STAT,
				     [FROM_SERVER] = AT_STATX_FORCE_SYNC,
				     [FROM_CACHE] = AT_STATX_DONT_SYNC };
	int flags = AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | syncs[freshness];
	struct statx found;
	out->at = clock_now();
	int err = AS_CALLER(statx(directory, name, flags, STATX_BASIC_STATS | STATX_BTIME, &found));
	if (err)
		return err;

	out->attributes = stat_of(&found);
	out->key = (struct file_key){ .device = out->attributes.st_dev, .inode = found.stx_ino };
	out->has_birth_time = found.stx_mask & STATX_BTIME;
	if (out->has_birth_time)
		out->key.birth =
			(uint64_t)found.stx_btime.tv_sec * SECOND + found.stx_btime.tv_nsec;
	else
		out->key.birth = handle_digest(directory, name);
	return 0;
}

bool backing_may_read(int fd)
{
	/* On a kernel without this call, glibc would guess from the mode. */
	return !AS_CALLER(syscall(SYS_faccessat2, fd, "", R_OK, AT_EMPTY_PATH | AT_EACCESS));
}

struct backing_traits backing_traits(int fd)
{
	static const struct {
		uint32_t type;
		bool clients_stamp;
	} remote[] = {
		{ NFS_SUPER_MAGIC, false }, { 0xff534d42, false }, /* CIFS */
		{ 0xfe534d42, false },				   /* SMB2 */
		{ 0x0bd00bd0, true },				   /* Lustre */
		{ 0x00c36400, true },				   /* Ceph */
		{ 0x47504653, true },				   /* GPFS */
		{ 0x19830326, true },				   /* BeeGFS */
		{ 0x01021997, false },				   /* 9P */
		{ 0x6b414653, true },				   /* kAFS */
		{ 0x5346414f, true },				   /* OpenAFS */
		{ 0x01161970, true },				   /* GFS2 */
		{ 0x7461636f, true },				   /* OCFS2 */
		{ 0x65735546, false },				   /* FUSE, which may be anything */
	};
	struct statfs store;
	if (fstatfs(fd, &store))
		return (struct backing_traits){ .remote = true, .clients_stamp = true };
	for (size_t i = 0; i < COUNT_OF(remote); i++)
		if ((uint32_t)store.f_type == remote[i].type)
			return (struct backing_traits){ .remote = true,
							.clients_stamp = remote[i].clients_stamp,
							.nfs = remote[i].type == NFS_SUPER_MAGIC };

	uint32_t type = (uint32_t)store.f_type;
	struct backing_traits local = { .image = type == SQUASHFS_MAGIC ||
						 type == EROFS_SUPER_MAGIC_V1 ||
						 type == ISOFS_SUPER_MAGIC ||
						 type == CRAMFS_MAGIC };
	memcpy(&local.id, &store.f_fsid, sizeof(local.id));
	return local;
}

struct fd_path backing_path(int fd)
{
	struct fd_path path;
	snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d", fd);
	return path;
}
