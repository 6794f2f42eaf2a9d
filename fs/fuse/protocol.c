#include "fs/fuse/protocol.h"

#include <sys/uio.h>
#include <unistd.h>

#include "fs/state.h"

int protocol_reply(const struct fs *fs, uint64_t unique, int err, const void *bytes, size_t length)
{
	struct fuse_out_header header = { (uint32_t)(sizeof(header) + length), err, unique };
	const struct iovec parts[] = { { &header, sizeof(header) }, { (void *)bytes, length } };
	return writev(fuse_session_fd(fs->session), parts, length ? 2 : 1) < 0 ? -errno : 0;
}

struct fuse_attr protocol_attributes(const struct stat *attributes)
{
	return (struct fuse_attr){
		.ino = attributes->st_ino,
		.size = (uint64_t)attributes->st_size,
		.blocks = (uint64_t)attributes->st_blocks,
		.atime = (uint64_t)attributes->st_atim.tv_sec,
		.mtime = (uint64_t)attributes->st_mtim.tv_sec,
		.ctime = (uint64_t)attributes->st_ctim.tv_sec,
		.atimensec = (uint32_t)attributes->st_atim.tv_nsec,
		.mtimensec = (uint32_t)attributes->st_mtim.tv_nsec,
		.ctimensec = (uint32_t)attributes->st_ctim.tv_nsec,
		.mode = attributes->st_mode,
		.nlink = (uint32_t)attributes->st_nlink,
		.uid = attributes->st_uid,
		.gid = attributes->st_gid,
		.rdev = (uint32_t)attributes->st_rdev,
		.blksize = (uint32_t)attributes->st_blksize,
	};
}

int protocol_read_init(int connection, struct init_request *out, uint64_t *flags)
{
	ssize_t length = TEMP_FAILURE_RETRY(read(connection, out, sizeof(*out)));
	if (length < 0)
		return -errno;
	if (out->header.opcode != FUSE_INIT)
		return -EPROTO;
	*flags = out->flags | (out->flags & INIT_EXTENDED ? (uint64_t)out->more_flags << 32 : 0);
	return (int)length;
}
