#include "fs/store/backing.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/clock.h"
#include "fs/store/creds.h"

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

int backing_stat(int directory, const char *name, enum freshness freshness,
		 struct stat_snapshot *out)
{
	static const int syncs[] = { [AS_CACHED] = AT_STATX_SYNC_AS_STAT,
				     [FROM_SERVER] = AT_STATX_FORCE_SYNC,
				     [FROM_CACHE] = AT_STATX_DONT_SYNC };
	int flags = AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | syncs[freshness & ~UNTRIGGERED] |
		    (freshness & UNTRIGGERED ? AT_NO_AUTOMOUNT : 0);
	struct statx found;
	out->at = clock_now();
	int err = AS_CALLER(statx(directory, name, flags, STATX_BASIC_STATS | STATX_BTIME, &found));
	if (err)
		return err;

	out->attributes = stat_of(&found);
	out->key = (struct file_key){ .device = out->attributes.st_dev, .inode = found.stx_ino };
	out->mount_root = found.stx_attributes & STATX_ATTR_MOUNT_ROOT;
	out->trigger = found.stx_attributes & STATX_ATTR_AUTOMOUNT;
	out->has_birth_time = found.stx_mask & STATX_BTIME;
	if (out->has_birth_time)
		out->key.birth =
			(uint64_t)found.stx_btime.tv_sec * SECOND + found.stx_btime.tv_nsec;
	else
		out->key.birth = handle_digest(directory, name);
	return 0;
}

bool backing_is_mount_point(int fd, uint64_t parent_device)
{
	struct statx found;
	if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE, &found))
		return false;
	return found.stx_attributes & (STATX_ATTR_MOUNT_ROOT | STATX_ATTR_AUTOMOUNT) ||
	       (S_ISDIR(found.stx_mode) &&
		makedev(found.stx_dev_major, found.stx_dev_minor) != parent_device);
}

bool backing_may_read(int fd)
{
	/* On a kernel without this call, glibc would guess from the mode. */
	return !AS_CALLER(syscall(SYS_faccessat2, fd, "", R_OK, AT_EMPTY_PATH | AT_EACCESS));
}

static bool is_among(uint32_t type, const uint32_t *types, size_t count)
{
	while (count && types[count - 1] != type)
		count--;
	return count;
}

int backing_traits(int fd, struct backing_traits *out)
{
	static const uint32_t images[] = { SQUASHFS_MAGIC, EROFS_SUPER_MAGIC_V1, ISOFS_SUPER_MAGIC,
					   CRAMFS_MAGIC };
	static const uint32_t locals[] = {
		EXT4_SUPER_MAGIC,     XFS_SUPER_MAGIC,	 BTRFS_SUPER_MAGIC, F2FS_SUPER_MAGIC,
		REISERFS_SUPER_MAGIC, NILFS_SUPER_MAGIC, MSDOS_SUPER_MAGIC, UDF_SUPER_MAGIC,
		TMPFS_MAGIC,	      RAMFS_MAGIC,	 HUGETLBFS_MAGIC,   OVERLAYFS_SUPER_MAGIC,
		AUTOFS_SUPER_MAGIC,   0x2fc12fc1, /* ZFS */
		0xca451a4e,			  /* bcachefs */
		0x3153464a,			  /* JFS */
		0x2011bab0,			  /* exFAT */
		0x7366746e,			  /* NTFS */
	};
	static const uint32_t one_clock[] = {
		NFS_SUPER_MAGIC, V9FS_MAGIC, 0xff534d42, /* CIFS */
		0xfe534d42,				 /* SMB2 */
		0x65735546,				 /* FUSE */
	};
	struct statfs store;
	int err = AS_CALLER(fstatfs(fd, &store));
	if (err)
		return err;
	uint32_t type = (uint32_t)store.f_type;
	*out = (struct backing_traits){ .image = is_among(type, images, COUNT_OF(images)),
					.nfs = type == NFS_SUPER_MAGIC,
					.automounts = type == AUTOFS_SUPER_MAGIC,
					.flags = (unsigned long)store.f_flags };
	out->remote = !out->image && !is_among(type, locals, COUNT_OF(locals));
	out->clients_stamp = out->remote && !is_among(type, one_clock, COUNT_OF(one_clock));
	if (!out->remote)
		memcpy(&out->id, &store.f_fsid, sizeof(out->id));
	return 0;
}
