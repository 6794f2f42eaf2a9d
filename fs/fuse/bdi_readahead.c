#include "fs/fuse/bdi_readahead.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fs/fuse/thread_job.h"

enum { USUAL_KIB = 128 };
enum { STORE_KIB_MOST = 4096 }; /* a file no larger than this does well with either setting */

struct bdi_readahead {
	int fd;
	uint64_t default_kib, store_kib;
	pthread_mutex_t lock;
	atomic_uint_least64_t set_kib;
};

static int open_setting(dev_t device, int flags)
{
	static const struct {
		const char *before, *after;
	} paths[] = {
		{ "/sys/class/bdi/", "-fuseblk" }, /* first, since its loop device has one too */
		{ "/sys/class/bdi/", "" },
		{ "/sys/dev/block/", "/../bdi" }, /* a partition has its disk's */
	};
	int fd = -1;
	for (size_t i = 0; fd < 0 && i < COUNT_OF(paths); i++) {
		char path[96];
		snprintf(path, sizeof(path), "%s%u:%u%s/read_ahead_kb", paths[i].before,
			 major(device), minor(device), paths[i].after);
		fd = open(path, flags | O_CLOEXEC);
	}
	return fd;
}

static uint64_t read_setting(int fd)
{
	char text[24] = "";
	return pread(fd, text, sizeof(text) - 1, 0) > 0 ? strtoull(text, NULL, 10) : 0;
}

struct bdi_readahead *bdi_readahead_create(dev_t mount, dev_t store)
{
	int theirs = open_setting(store, O_RDONLY);
	if (theirs < 0)
		return NULL;
	uint64_t store_kib = min_u64(read_setting(theirs), STORE_KIB_MOST);
	close(theirs);

	int fd = open_setting(mount, O_RDWR);
	if (fd < 0)
		return NULL;
	uint64_t default_kib = read_setting(fd);
	struct bdi_readahead *bdi = default_kib < store_kib ? malloc(sizeof(*bdi)) : NULL;
	if (bdi)
		*bdi = (struct bdi_readahead){ fd, default_kib, store_kib,
					       PTHREAD_MUTEX_INITIALIZER, default_kib };
	else
		close(fd);
	return bdi;
}

void bdi_readahead_destroy(struct bdi_readahead *bdi)
{
	if (bdi)
		close(bdi->fd);
	free(bdi);
}

uint64_t bdi_readahead_bytes(const struct bdi_readahead *bdi)
{
	return (bdi ? bdi->set_kib : USUAL_KIB) * KIB;
}

void bdi_readahead_choose(struct fs *fs, fuse_req_t req, uint64_t file_size)
{
	struct bdi_readahead *bdi = fs->bdi;
	if (!bdi || file_size <= STORE_KIB_MOST * KIB)
		return;
	/* A private mount takes a large fault for a stream, which matters once RAM is short. */
	bool fits = fs->open_bytes <= job_of_thread(fuse_req_ctx(req)->pid).ram_bytes / 4 * 3 &&
		    (fs->volume || !borrower_report(fs->borrower).jobs_under_pressure);
	uint64_t kib = fits ? bdi->store_kib : bdi->default_kib;
	char text[24];
	int length = snprintf(text, sizeof(text), "%u", (unsigned)kib);

	pthread_mutex_lock(&bdi->lock);
	/* A setting that an administrator has made stands. */
	if (kib != bdi->set_kib && read_setting(bdi->fd) == bdi->set_kib &&
	    pwrite(bdi->fd, text, (size_t)length, 0) == length)
		bdi->set_kib = read_setting(bdi->fd);
	pthread_mutex_unlock(&bdi->lock);
}
