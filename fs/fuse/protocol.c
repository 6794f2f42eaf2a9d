#include "fs/fuse/protocol.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <string.h>
#include <sys/uio.h>

/* Newer than some of the headers that lendfs is built with. */
enum { OPCODE_UNKNOWN = 0, OPCODE_SYNCFS = 50, OPCODE_TMPFILE = 51, OPCODE_STATX = 52 };
enum { OPENED_NOFLUSH = 1 << 5, OPENED_PASSTHROUGH = 1 << 7 };

enum {
	IN_DIRECTORY = REQUEST_WALKS | REQUEST_CHECKED | REQUEST_CHANGES,
	OF_FILE = REQUEST_CHECKED | REQUEST_CHANGES | REQUEST_CHANGES_FILE,
	OF_DATA = REQUEST_HAS_HANDLE | REQUEST_CHANGES | REQUEST_CHANGES_FILE,
};

_Static_assert(PROTOCOL_READ_BYTES == sizeof(struct fuse_in_header) + sizeof(struct fuse_read_in),
	       "the length of a READ");

static const struct {
	uint16_t traits;
	uint8_t op;
} opcodes[OPCODE_STATX] = {
	[FUSE_LOOKUP] = { REQUEST_WALKS | REQUEST_CHECKED, OP_LOOKUP },
	[FUSE_GETATTR] = { REQUEST_WALKS, OP_GETATTR },
	[FUSE_STATFS].traits = REQUEST_WALKS,
	[FUSE_OPEN] = { REQUEST_WALKS | REQUEST_CHECKED, OP_OPEN },
	[FUSE_OPENDIR] = { REQUEST_WALKS | REQUEST_CHECKED, OP_OPEN },
	[FUSE_READLINK].traits = REQUEST_CHECKED,
	[FUSE_GETXATTR] = { REQUEST_CHECKED, OP_GETXATTR },
	[FUSE_LISTXATTR].traits = REQUEST_CHECKED,
	[OPCODE_SYNCFS].op = OP_SYNCFS,

	[FUSE_CREATE].traits = IN_DIRECTORY,
	[OPCODE_TMPFILE].traits = IN_DIRECTORY,
	[FUSE_MKNOD].traits = IN_DIRECTORY,
	[FUSE_MKDIR].traits = IN_DIRECTORY,
	[FUSE_SYMLINK].traits = IN_DIRECTORY,
	[FUSE_LINK].traits = IN_DIRECTORY,
	[FUSE_UNLINK].traits = IN_DIRECTORY,
	[FUSE_RMDIR].traits = IN_DIRECTORY,
	[FUSE_RENAME].traits = IN_DIRECTORY,
	[FUSE_RENAME2].traits = IN_DIRECTORY,

	[FUSE_SETATTR] = { OF_FILE, OP_SETATTR },
	[FUSE_SETXATTR].traits = OF_FILE,
	[FUSE_REMOVEXATTR].traits = OF_FILE,
	[FUSE_WRITE].traits = OF_DATA,
	[FUSE_FALLOCATE].traits = OF_DATA,
	[FUSE_COPY_FILE_RANGE] = { OF_DATA, OP_COPY },

	[FUSE_READ] = { REQUEST_HAS_HANDLE | REQUEST_QUICK, OP_READ },
	[FUSE_READDIR].traits = REQUEST_HAS_HANDLE,
	[FUSE_READDIRPLUS].traits = REQUEST_HAS_HANDLE | REQUEST_CHECKED,
	[FUSE_LSEEK].traits = REQUEST_HAS_HANDLE,
	[FUSE_FSYNC].traits = REQUEST_HAS_HANDLE,
	[FUSE_FSYNCDIR].traits = REQUEST_HAS_HANDLE,
	[FUSE_IOCTL].traits = REQUEST_HAS_HANDLE,
	[FUSE_GETLK].traits = REQUEST_HAS_HANDLE | REQUEST_LOCKS,
	[FUSE_SETLK].traits = REQUEST_HAS_HANDLE | REQUEST_LOCKS,
	[FUSE_SETLKW].traits = REQUEST_HAS_HANDLE | REQUEST_LOCKS,
	[FUSE_FLUSH].traits = REQUEST_HAS_HANDLE | REQUEST_LOCKS | REQUEST_OUTLIVES | REQUEST_QUICK,
	[FUSE_RELEASE].traits = REQUEST_UNWAITED | REQUEST_QUICK,
	[FUSE_RELEASEDIR].traits = REQUEST_UNWAITED | REQUEST_QUICK,

	[FUSE_INTERRUPT] = { REQUEST_UNTRACKED, OP_INTERRUPT },
	[FUSE_FORGET].traits = REQUEST_UNTRACKED,
	[FUSE_BATCH_FORGET].traits = REQUEST_UNTRACKED,
	[FUSE_NOTIFY_REPLY].traits = REQUEST_UNTRACKED | REQUEST_QUICK,
	[FUSE_DESTROY].traits = REQUEST_UNTRACKED,
};

static void decode_write(const struct fuse_write_in *write, struct kernel_message *out)
{
	bool mapped = write->write_flags & FUSE_WRITE_CACHE;
	out->op = mapped ? OP_MAPPED_WRITE : OP_OTHER;
	out->traits |= mapped ? REQUEST_UNWAITED : 0;
	out->size = write->size;
	out->flags = mapped ? 0 : (int)write->flags & (O_APPEND | O_DIRECT);
	out->kind |= (uint64_t)(mapped ? UINT32_MAX : (uint32_t)out->flags) << 32;
}

void protocol_decode(void *bytes, size_t length, struct kernel_message *out)
{
	const struct fuse_in_header *header = bytes;
	uint32_t opcode = header->opcode < OPCODE_STATX ? header->opcode : OPCODE_UNKNOWN;
	*out = (struct kernel_message){ .bytes = bytes,
					.length = length,
					.op = opcodes[opcode].op,
					.traits = opcodes[opcode].traits,
					.kind = opcode,
					.unique = header->unique,
					.thread = (pid_t)header->pid,
					.node = header->nodeid };
	const void *arguments = header + 1;
	const uint64_t *first = arguments;
	const struct fuse_read_in *read = arguments;
	const struct fuse_setattr_in *set = arguments;
	if (out->traits & REQUEST_HAS_HANDLE)
		out->handle = *first;

	if (opcode == FUSE_READ) {
		out->offset = read->offset;
		out->size = read->size;
		out->has_lock_owner = read->lock_owner != 0;
		out->flags = (int)read->flags & O_DIRECT;
	} else if (opcode == FUSE_WRITE) {
		decode_write(arguments, out);
	} else if (opcode == FUSE_LOOKUP) {
		out->name = arguments;
	} else if (opcode == FUSE_SETATTR && set->valid & FATTR_FH) {
		out->handle = set->fh;
	} else if (opcode == FUSE_COPY_FILE_RANGE) {
		out->other_handle = ((const struct fuse_copy_file_range_in *)arguments)->fh_out;
	} else if (opcode == FUSE_LINK || opcode == FUSE_RENAME || opcode == FUSE_RENAME2) {
		out->other_node = *first;
	} else if (opcode == FUSE_INTERRUPT) {
		out->interrupted = *first;
	}
}

void protocol_process(const struct fs *fs, const struct kernel_message *message)
{
	struct fuse_in_header *header = message->bytes;
	/* Before 3.17 libfuse does not know O_TMPFILE's request, which is laid out as a CREATE is.
	 * The handler tells them apart by the flags. */
	if (FUSE_VERSION < FUSE_MAKE_VERSION(3, 17) && header->opcode == OPCODE_TMPFILE)
		header->opcode = FUSE_CREATE;
	/* No later request than that is decoded here, and 3.18 may never answer a STATX. It does
	 * refuse an unknown request, and the kernel then uses an older one. */
	if (header->opcode >= OPCODE_STATX)
		header->opcode = OPCODE_UNKNOWN;
	fuse_session_process_buf(fs->session,
				 &(struct fuse_buf){ .size = message->length, .mem = header });
}

int protocol_reply_parts(const struct fs *fs, uint64_t unique, int err, struct iovec *parts,
			 unsigned count)
{
	struct fuse_out_header header = { sizeof(header), err, unique };
	for (unsigned i = 1; i < count; i++)
		header.len += (uint32_t)parts[i].iov_len;
	parts[0] = (struct iovec){ &header, sizeof(header) };
	ssize_t sent = writev(fuse_session_fd(fs->session), parts, (int)count);
	parts[0].iov_base = NULL;
	return sent < 0 ? -errno : 0;
}

int protocol_reply(const struct fs *fs, uint64_t unique, int err, const void *bytes, size_t length)
{
	struct iovec parts[] = { [1] = { (void *)bytes, length } };
	return protocol_reply_parts(fs, unique, err, parts, length ? 2 : 1);
}

static struct fuse_attr encode_attributes(const struct stat *attributes)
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

/* Timeouts are whole seconds. */
static struct fuse_entry_out encode_entry(const struct fuse_entry_param *entry)
{
	return (struct fuse_entry_out){ .nodeid = entry->ino,
					.entry_valid = (uint64_t)entry->entry_timeout,
					.attr_valid = (uint64_t)entry->attr_timeout,
					.attr = encode_attributes(&entry->attr) };
}

int protocol_reply_entry(const struct fs *fs, uint64_t unique, const struct fuse_entry_param *entry)
{
	const struct fuse_entry_out out = encode_entry(entry);
	return protocol_reply(fs, unique, 0, &out, sizeof(out));
}

int protocol_reply_attributes(const struct fs *fs, uint64_t unique, const struct stat *attributes)
{
	const struct fuse_attr_out out = { .attr = encode_attributes(attributes) };
	return protocol_reply(fs, unique, 0, &out, sizeof(out));
}

int protocol_reply_passthrough(const struct fs *fs, uint64_t unique,
			       const struct fuse_entry_param *entry, uint64_t handle,
			       int backing_id, bool direct_io, bool flushes)
{
	struct {
		uint64_t handle;
		uint32_t flags;
		int32_t backing_id;
	} opened = { handle,
		     OPENED_PASSTHROUGH | (direct_io ? FOPEN_DIRECT_IO : 0) |
			     (flushes ? 0 : OPENED_NOFLUSH),
		     backing_id };
	struct fuse_entry_out created = entry ? encode_entry(entry) : (struct fuse_entry_out){ 0 };
	struct iovec parts[] = { [1] = { &created, entry ? sizeof(created) : 0 },
				 { &opened, sizeof(opened) } };
	return protocol_reply_parts(fs, unique, 0, parts, COUNT_OF(parts));
}

size_t protocol_dirent_name(const void *record, char *name, size_t room)
{
	const struct fuse_direntplus *plus = record;
	size_t length = plus->dirent.namelen < room ? plus->dirent.namelen : 0;
	memcpy(name, plus->dirent.name, length);
	name[length] = '\0';
	return FUSE_DIRENTPLUS_SIZE(plus);
}

void protocol_dirent_describe(void *record, const struct fuse_entry_param *entry)
{
	struct fuse_direntplus *plus = record;
	plus->entry_out = encode_entry(entry);
	plus->dirent.ino = entry->attr.st_ino;
	plus->dirent.type = IFTODT(entry->attr.st_mode);
}
