#include "fs/fs.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/breadth.h"
#include "fs/capturer.h"
#include "fs/cleaner.h"
#include "fs/greeting.h"
#include "fs/locks.h"
#include "fs/loop.h"
#include "fs/mount.h"
#include "fs/naming.h"
#include "fs/notifier.h"
#include "fs/operations.h"
#include "fs/state.h"

/* Inodes that only a listing asked for may take about a sixteenth of the daemon's memory. */
enum { MEMORY_FOR_EACH_LISTED_INODE = 4096 };

__attribute__((format(printf, 2, 0))) static void log_for_libfuse(enum fuse_log_level level,
								  const char *format, va_list list)
{
	char line[512];
	vsnprintf(line, sizeof(line), format, list);
	line[strcspn(line, "\n")] = '\0';
	log_line((int)level, "%s", line); /* its levels are syslog's */
}

static int adopt_source(struct fs *fs, int source, const char *volume)
{
	struct descriptor *root;
	struct sighting sighting;
	int err = backing_look(source, "", AS_CACHED, &sighting);
	if (!err)
		err = inodes_init(fs, &sighting, backing_is_remote(source));
	if (!err && volume && *volume && !(fs->volume = naming_create(volume, &sighting, source)))
		err = -ENOMEM;
	if (!err)
		err = descriptor_open(&fs->descriptors, AT_FDCWD, backing_path(source).text, O_PATH,
				      0, &root);
	if (err)
		return err;
	err = descriptor_keep(root, &fs->inodes.root->anchor, RANK_KEPT);
	descriptor_put(root);
	return err;
}

static struct fuse_session *new_session(struct fs *fs, const char *mount_options)
{
	struct fuse_lowlevel_ops operations = { .init = greeting_choose,
						.retrieve_reply = capturer_reply };
	add_namespace_operations(&operations);
	add_attribute_operations(&operations);
	add_open_operations(&operations);
	add_listing_operations(&operations);
	add_data_operations(&operations);
	add_lock_operations(&operations);

	char *words[] = { "lendfs", "-oallow_root", NULL };
	bool allow_root = mount_options && strstr(mount_options, "allow_root");
	struct fuse_args arguments = FUSE_ARGS_INIT(allow_root ? 2 : 1, words);
	struct fuse_session *session =
		fuse_session_new(&arguments, &operations, sizeof(operations), fs);
	fuse_opt_free_args(&arguments);
	return session;
}

static int prepare_and_mount(struct fs *fs, const struct fs_options *options, int source,
			     struct error *why)
{
	int err = adopt_source(fs, source, options->volume);
	if (err)
		return error_set(why, err, "cannot use %s: %s.", options->source, strerror(-err));
	fs->mountpoint = strdup(options->mountpoint);
	fs->session = new_session(fs, options->mount_options);
	fs->busiest = busiest_create();
	if (!fs->mountpoint || !fs->session || !fs->busiest)
		return error_set(why, -ENOMEM, "out of memory while mounting.");

	int connection = mount_attach(options, source, &fs->device, why);
	if (connection < 0)
		return connection;
	/* Given a descriptor, libfuse leaves the unmounting to us. */
	char path[32];
	snprintf(path, sizeof(path), "/dev/fd/%d", connection);
	if (!fuse_session_mount(fs->session, path))
		return 0;
	close(connection);
	return error_set(why, -EIO, "libfuse refused the connection for %s.", options->mountpoint);
}

int fs_mount(const struct fs_options *options, struct fs **out, struct error *why)
{
	int source = mount_open_source(options, why);
	if (source < 0)
		return source;
	struct fs *fs = calloc(1, sizeof(*fs));
	if (!fs) {
		close(source);
		return error_set(why, -ENOMEM, "out of memory while mounting.");
	}
	fs->check_outside = options->check_outside;
	fs->counters = options->counters;
	descriptors_init(&fs->descriptors);
	classifier_init(&fs->classifier);
	fuse_set_log_func(log_for_libfuse);

	int err = prepare_and_mount(fs, options, source, why);
	close(source);
	if (err)
		fs_destroy(fs);
	else
		*out = fs;
	return err;
}

dev_t fs_device(const struct fs *fs)
{
	return fs->device;
}

int fs_start(struct fs *fs, struct borrower *borrower, struct error *why)
{
	fs->borrower = borrower;
	int err = greeting_exchange(fs->session);
	if (err)
		return error_set(why, err, "cannot agree with the kernel on the FUSE protocol: %s.",
				 strerror(-err));
	fs->breadth = breadth_create(fs->device, fs->inodes.root->key.device);
	err = notifier_start(fs->session, &fs->notifier);
	if (!err)
		err = cleaner_start(&fs->cleaner);
	if (!err)
		err = locks_start(&fs->locks);
	if (err)
		return error_set(why, err,
				 "cannot start a thread: %s.\n"
				 "Raise the limit on processes (ulimit -u, or TasksMax=).",
				 strerror(-err));
	fs->listed_inodes_most = cleaner_memory_bytes(fs->cleaner) / MEMORY_FOR_EACH_LISTED_INODE;

	err = reader_create(borrower, fs->counters, &fs->reader, why);
	fs->descriptors.reader = fs->reader;
	if (!err)
		err = capturer_start(fs, &fs->capturer, why);
	return err ? err : loop_start(fs->session, &fs->loop, why);
}

struct busiest *fs_busiest(const struct fs *fs)
{
	return fs->busiest;
}

int fs_ended_fd(const struct fs *fs)
{
	return loop_ended_fd(fs->loop);
}

/* Invalidating a page writes it first, if a mapping has left it dirty. */
static void rescue_mapped_pages(struct inode *inode)
{
	struct content *content = inode->content;
	if (content && content->writers)
		notifier_invalidate(inode->fs->notifier, content, 0, TO_THE_END);
}

void fs_destroy(struct fs *fs)
{
	if (!fs)
		return;
	if (fs->device)
		mount_detach(fs->mountpoint, fs->device, fuse_session_fd(fs->session));
	if (fs->loop)
		inodes_visit(fs, rescue_mapped_pages);
	capturer_stop(fs->capturer);
	locks_stop(fs->locks);
	notifier_stop(fs->notifier);
	loop_stop(fs->loop);
	cleaner_stop(fs->cleaner);

	if (fs->inodes.root)
		inodes_visit(fs, locks_release_inode);
	inodes_destroy(fs);
	reader_destroy(fs->reader);
	busiest_destroy(fs->busiest);
	locks_destroy(fs->locks);
	notifier_destroy(fs->notifier);
	capturer_destroy(fs->capturer);
	if (fs->session)
		fuse_session_destroy(fs->session);
	breadth_destroy(fs->breadth);
	naming_destroy(fs->volume);
	classifier_destroy(&fs->classifier);
	free(fs->mountpoint);
	free(fs);
}
