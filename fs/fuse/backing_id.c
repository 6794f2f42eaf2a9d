#include "fs/fuse/backing_id.h"

#include <string.h>
#include <sys/ioctl.h>

#include "base/log.h"
#include "fs/store/creds.h"

/* Newer than some of the headers that lendfs is built with. */
struct backing_request {
	int32_t fd;
	uint32_t flags;
	uint64_t padding;
};

enum { DEVICE_IOCTLS = 229 };
#define OPEN_BACKING _IOW(DEVICE_IOCTLS, 1, struct backing_request)
#define CLOSE_BACKING _IOW(DEVICE_IOCTLS, 2, uint32_t)

int backing_id_open(const struct fs *fs, int fd)
{
	return creds_privileged_ioctl(fuse_session_fd(fs->session), OPEN_BACKING,
				      &(struct backing_request){ .fd = fd });
}

void backing_id_close(const struct fs *fs, int id)
{
	int err = creds_assume_daemon()
			  ?: creds_privileged_ioctl(fuse_session_fd(fs->session), CLOSE_BACKING,
						    &(uint32_t){ (uint32_t)id });
	if (err && !fs->quiet)
		log_warning("cannot release a file that was passed through: %s", strerror(-err));
}
