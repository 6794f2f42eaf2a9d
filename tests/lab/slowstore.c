/* A stand-in for a file server, at the host's own speed. Like an NFS client, the kernel keeps names
 * and attributes for 3 s and an unchanged file's pages, and every open asks the server. */
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/util.h"

static const char usage[] =
	"usage: slowstore SOURCE MOUNTPOINT LATENCY_US COUNTS\n"
	"       slowstore COUNTS\n"
	"The first form shows SOURCE, read-only, until it is unmounted. Every call waits LATENCY_US\n"
	"and is counted in the file COUNTS, which several mounts may share. The second prints the\n"
	"counts as JSON. Needs root.\n";

enum { IN_FLIGHT = 1024 };
#if FUSE_VERSION >= FUSE_MAKE_VERSION(3, 12)
#define THREADS "max_threads=1024,max_idle_threads=1024"
#else
#define THREADS "max_idle_threads=1024"
#endif

enum store_count { STATS, OPENS, LISTINGS, LINKS, READS, BYTES, KINDS };
static const char *const names[KINDS] = { "stats", "opens", "listings", "links", "reads", "bytes" };

static atomic_ulong *counts;
static int source;
static useconds_t latency_us;

/* Counts the call and waits. Returns the path as SOURCE's descriptor wants it. */
static const char *ask(enum store_count call, const char *path)
{
	counts[call]++;
	if (latency_us)
		usleep(latency_us);
	return path[1] ? path + 1 : ".";
}

static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config)
{
	config->use_ino = config->auto_cache = 1;
	config->entry_timeout = config->attr_timeout = config->negative_timeout = 3;
	connection->max_background = connection->congestion_threshold = IN_FLIGHT;
	return NULL;
}

static int on_getattr(const char *path, struct stat *out, struct fuse_file_info *file)
{
	(void)file;
	return fstatat(source, ask(STATS, path), out, AT_SYMLINK_NOFOLLOW) ? -errno : 0;
}

static int on_readlink(const char *path, char *out, size_t room)
{
	const ssize_t length = readlinkat(source, ask(LINKS, path), out, room - 1);
	if (length < 0)
		return -errno;
	out[length] = '\0';
	return 0;
}

static int on_readdir(const char *path, void *out, fuse_fill_dir_t fill, off_t offset,
		      struct fuse_file_info *file, enum fuse_readdir_flags flags)
{
	(void)offset;
	(void)file;
	(void)flags;
	const int descriptor = openat(source, ask(LISTINGS, path), O_RDONLY | O_DIRECTORY);
	if (descriptor < 0)
		return -errno;
	DIR *directory = fdopendir(descriptor);
	if (!directory) {
		close(descriptor);
		return -ENOMEM;
	}
	for (const struct dirent *entry; (entry = readdir(directory));) {
		const struct stat status = { .st_ino = entry->d_ino,
					     .st_mode = DTTOIF(entry->d_type) };
		fill(out, entry->d_name, &status, 0, 0);
	}
	closedir(directory);
	return 0;
}

static int on_open(const char *path, struct fuse_file_info *file)
{
	const int descriptor = openat(source, ask(OPENS, path), O_RDONLY);
	file->fh = descriptor;
	return descriptor < 0 ? -errno : 0;
}

static int on_read(const char *path, char *out, size_t size, off_t offset,
		   struct fuse_file_info *file)
{
	ask(READS, path);
	const ssize_t got = pread((int)file->fh, out, size, offset);
	if (got < 0)
		return -errno;
	counts[BYTES] += got;
	return (int)got;
}

static int on_release(const char *path, struct fuse_file_info *file)
{
	(void)path;
	return close((int)file->fh);
}

static void map_counts(const char *path)
{
	const size_t size = KINDS * sizeof(*counts);
	const int descriptor = open(path, O_RDWR | O_CREAT, 0644);
	if (descriptor < 0 || ftruncate(descriptor, (off_t)size))
		err(1, "%s", path);
	counts = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
	if (counts == MAP_FAILED)
		err(1, "mmap %s", path);
	close(descriptor);
}

int main(int argc, char **argv)
{
	if (argc != 2 && argc != 5) {
		fputs(usage, stderr);
		return 2;
	}
	map_counts(argv[argc - 1]);
	if (argc == 2) {
		for (int kind = 0; kind < KINDS; kind++)
			printf("%s\"%s\": %lu", kind ? ", " : "{", names[kind], counts[kind]);
		puts("}");
		return 0;
	}
	source = open(argv[1], O_PATH | O_DIRECTORY);
	if (source < 0)
		err(1, "%s", argv[1]);
	latency_us = strtoul(argv[3], NULL, 10);
	static const struct fuse_operations operations = {
		.init = on_init,
		.getattr = on_getattr,
		.readlink = on_readlink,
		.readdir = on_readdir,
		.open = on_open,
		.read = on_read,
		.release = on_release,
	};
	char options[] = "-oro,allow_other,default_permissions," THREADS;
	char *arguments[] = { argv[0], "-f", options, argv[2] };
	return fuse_main(COUNT_OF(arguments), arguments, &operations, NULL);
}
