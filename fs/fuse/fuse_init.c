#include "fs/fuse/fuse_init.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <unistd.h>

/* Newer than some of the headers that lendfs is built with. */
#define INIT_HANDLE_KILLPRIV_V2 ((uint64_t)1 << 28)
#define INIT_EXTENDED ((uint64_t)1 << 30) /* there is a second word of flags */
#define INIT_DIRECT_IO_ALLOW_MMAP ((uint64_t)1 << 36)
#define INIT_PASSTHROUGH ((uint64_t)1 << 37)
#define INIT_NO_EXPORT_SUPPORT ((uint64_t)1 << 38)
#define INIT_HAS_SYNCFS ((uint64_t)1 << 44)
enum { MINOR_WITH_SYNCFS = 45 };

/* Some releases of libfuse cannot ask for these, though they need nothing of it. With KILLPRIV the
 * backing store clears set-user-ID bits, and the kernel stops asking for a file's capabilities
 * before every write. A file handle would go stale as soon as the kernel forgot its inode. */
static const uint64_t ADDED_FLAGS = FUSE_PARALLEL_DIROPS | FUSE_HANDLE_KILLPRIV |
				    INIT_HANDLE_KILLPRIV_V2 | INIT_EXTENDED |
				    INIT_NO_EXPORT_SUPPORT | INIT_HAS_SYNCFS;

/* The kernel holds all background requests back at its limit, so stuck ones must not reach it. */
enum { BACKGROUND_MOST = UINT16_MAX };

/* File systems stack two deep. One level leaves room for an overlay on top of the mount, and rules
 * out passing through to a store that is itself stacked. */
enum { STACK_DEPTH = 1 };

struct init_request {
	struct fuse_in_header header;
	uint32_t major, minor, max_readahead, flags, more_flags;
	char room[FUSE_MIN_READ_BUFFER];
};

struct init_reply {
	struct fuse_out_header header;
	uint32_t major, minor, max_readahead, flags, others[4], more_flags, max_stack_depth;
	char room[256]; /* for a libfuse newer than these headers */
};

void fuse_init_choose(void *userdata, struct fuse_conn_info *connection)
{
	(void)userdata;
	/* Left out: AUTO_INVAL_DATA, with which our own writes would empty a file's cache;
	 * ATOMIC_O_TRUNC, which truncates before the kernel's last checks; READDIRPLUS_AUTO, which
	 * costs a round trip for each file of a listing that is read before it is used; splicing;
	 * OVER_IO_URING, with which libfuse's own threads would take our loop's requests. */
	unsigned wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_POSIX_LOCKS |
			  FUSE_CAP_FLOCK_LOCKS | FUSE_CAP_DONT_MASK | FUSE_CAP_POSIX_ACL |
			  FUSE_CAP_IOCTL_DIR | FUSE_CAP_READDIRPLUS | FUSE_CAP_EXPLICIT_INVAL_DATA;
	connection->want = wanted & connection->capable;
	connection->max_write = (unsigned)min_u64(connection->max_write, MIB);
	connection->max_background = BACKGROUND_MOST;
	connection->congestion_threshold = BACKGROUND_MOST * 3 / 4;
}

/* Has libfuse answer into a pipe, which stands in for the device meanwhile. */
static ssize_t draft(struct fuse_session *session, const struct fuse_buf *init,
		     struct init_reply *reply)
{
	int device = fuse_session_fd(session), ends[2];
	if (pipe2(ends, O_CLOEXEC | O_NONBLOCK))
		return -errno;
	/* ThreadSanitizer follows dup, and so still sees that the device orders requests. */
	int saved = dup(device);
	ssize_t length = -1;
	if (saved >= 0 && dup3(ends[1], device, O_CLOEXEC) >= 0) {
		fuse_session_process_buf(session, init);
		if (dup3(saved, device, O_CLOEXEC) >= 0)
			length = read(ends[0], reply, sizeof(*reply));
	}
	length = length < 0 ? -errno : length;
	if (saved >= 0)
		close(saved);
	close(ends[0]);
	close(ends[1]);
	return length;
}

/* Returns its length, and the flags that it offers. */
static ssize_t read_init(int connection, struct init_request *out, uint64_t *flags)
{
	ssize_t length = TEMP_FAILURE_RETRY(read(connection, out, sizeof(*out)));
	if (length < 0)
		return -errno;
	if (out->header.opcode != FUSE_INIT)
		return -EPROTO;
	*flags = out->flags | (out->flags & INIT_EXTENDED ? (uint64_t)out->more_flags << 32 : 0);
	return length;
}

bool fuse_init_syncfs_needs_fuseblk(int connection)
{
	struct init_request init;
	uint64_t offered = 0;
	return read_init(connection, &init, &offered) > 0 && init.minor >= MINOR_WITH_SYNCFS &&
	       !(offered & INIT_HAS_SYNCFS);
}

int fuse_init_exchange(struct fs *fs)
{
	struct fuse_session *session = fs->session;
	struct init_request init;
	uint64_t offered = 0;
	ssize_t length = read_init(fuse_session_fd(session), &init, &offered);
	if (length < 0)
		return (int)length;
	fs->syncfs_passed_on |= (offered & INIT_HAS_SYNCFS) != 0;
	fs->exportable = !(offered & INIT_NO_EXPORT_SUPPORT);
	fs->maps_direct &= (offered & INIT_DIRECT_IO_ALLOW_MMAP) != 0;
	fs->passes_through &= fs->maps_direct && offered & INIT_PASSTHROUGH && geteuid() == 0;
	uint64_t added = (offered & ADDED_FLAGS) |
			 (fs->maps_direct ? INIT_DIRECT_IO_ALLOW_MMAP : 0) |
			 (fs->passes_through ? INIT_PASSTHROUGH : 0);

	struct init_reply reply = { 0 };
	length = draft(session, &(struct fuse_buf){ .mem = &init, .size = (size_t)length }, &reply);
	if (length < 0)
		return (int)length;
	reply.flags |= (uint32_t)added;
	reply.more_flags |= (uint32_t)(added >> 32);
	reply.max_stack_depth = fs->passes_through ? STACK_DEPTH : 0;
	if (write(fuse_session_fd(session), &reply, (size_t)length) < 0)
		return -errno;
	return reply.header.error;
}
