#include "fs/fuse/bdi_readahead.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/util.h"
#include "fs/fuse/jobs.h"
#include "fs/state.h"

enum { BROAD_KIB_MOST = 4096 }; /* a file no larger than this does well with either setting */

struct breadth {
	int fd;
	uint64_t narrow_kib, broad_kib;
	pthread_mutex_t lock;
	uint64_t set_kib;
};

static int open_setting(dev_t device, int flags)
{
	static const struct {
		const char *before, *after;
	} places[] = {
		{ "/sys/class/bdi/", "-fuseblk" }, /* first, since its loop device has one too */
		{ "/sys/class/bdi/", "" },
		{ "/sys/dev/block/", "/../bdi" }, /* a partition has its disk's */
	};
	int fd = -1;
	for (size_t i = 0; fd < 0 && i < COUNT_OF(places); i++) {
		char path[96];
		snprintf(path, sizeof(path), "%s%u:%u%s/read_ahead_kb", places[i].before,
			 major(device), minor(device), places[i].after);
		fd = open(path, flags | O_CLOEXEC);
	}
	return fd;
}

static uint64_t read_setting(int fd)
{
	char text[24] = "";
	return pread(fd, text, sizeof(text) - 1, 0) > 0 ? strtoull(text, NULL, 10) : 0;
}

struct breadth *breadth_create(dev_t mount, dev_t store)
{
	int theirs = open_setting(store, O_RDONLY);
	if (theirs < 0)
		return NULL;
	uint64_t broad = min_u64(read_setting(theirs), BROAD_KIB_MOST);
	close(theirs);

	int fd = open_setting(mount, O_RDWR);
	if (fd < 0)
		return NULL;
	uint64_t narrow = read_setting(fd);
	struct breadth *breadth = narrow < broad ? malloc(sizeof(*breadth)) : NULL;
	if (breadth)
		*breadth = (struct breadth){ fd, narrow, broad, PTHREAD_MUTEX_INITIALIZER, narrow };
	else
		close(fd);
	return breadth;
}

void breadth_destroy(struct breadth *breadth)
{
	if (breadth)
		close(breadth->fd);
	free(breadth);
}

void breadth_choose(struct fs *fs, fuse_req_t request, uint64_t file_size)
{
	struct breadth *breadth = fs->breadth;
	if (!breadth || file_size <= BROAD_KIB_MOST * KIB)
		return;
	/* To a private mount's filter a broad fault is a stream, which matters once RAM is short.
	 */
	bool fits = fs->inodes.open_bytes <= job_of_request(request).ram_bytes / 4 * 3 &&
		    (fs->volume || !borrower_report(fs->borrower).jobs_under_pressure);
	uint64_t kib = fits ? breadth->broad_kib : breadth->narrow_kib;
	char text[24];
	int length = snprintf(text, sizeof(text), "%u", (unsigned)kib);

	pthread_mutex_lock(&breadth->lock);
	/* A setting that an administrator has made stands. */
	if (kib != breadth->set_kib && read_setting(breadth->fd) == breadth->set_kib &&
	    pwrite(breadth->fd, text, (size_t)length, 0) == length)
		breadth->set_kib = read_setting(breadth->fd);
	pthread_mutex_unlock(&breadth->lock);
}
