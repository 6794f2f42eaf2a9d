#include "fs/fs.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "fs/coherence/pagecache.h"
#include "fs/coherence/volume_key.h"
#include "fs/fuse/bdi_readahead.h"
#include "fs/fuse/fuse_init.h"
#include "fs/fuse/mount.h"
#include "fs/io/capturer.h"
#include "fs/io/writeback.h"
#include "fs/lock/locks.h"
#include "fs/ops/operations.h"
#include "fs/request/loop.h"
#include "fs/state.h"
#include "fs/watcher.h"

/* Inodes that only a listing asked for may take about a sixteenth of the daemon's memory. */
enum { MEMORY_FOR_EACH_LISTED_INODE = 4096 };

/* A thread that is stuck in a read keeps some 200 KiB. The spare ones are for requests that are
 * never made to wait. */
enum {
	MEMORY_FOR_EACH_THREAD = 1 << 20,
	THREADS_LEAST = 192,
	THREADS_MOST = 1024,
	THREADS_SPARE = 64
};

/* Stopping gives up once the store has taken no page for this long. */
#define STOP_TIMEOUT_NS (5 * SECOND)
#define STOP_POLL_NS MILLISECOND

__attribute__((format(printf, 2, 0))) static void log_for_libfuse(enum fuse_log_level level,
								  const char *format, va_list list)
{
	char line[512];
	vsnprintf(line, sizeof(line), format, list);
	line[strcspn(line, "\n")] = '\0';
	log_line((int)level, "%s", line); /* its levels are syslog's */
}

static int adopt_source(struct fs *fs, const struct fs_options *options, int source)
{
	const char *volume = options->volume;
	if (volume && *volume && !(fs->volume = naming_create(volume)))
		return -ENOMEM;
	return inodes_init(fs) ?: root_watch_create(&fs->source, options) ?: root_adopt(fs, source);
}

static struct fuse_session *new_session(struct fs *fs, const char *mount_options)
{
	struct fuse_lowlevel_ops operations = { .init = fuse_init_choose,
						.retrieve_reply = capturer_reply };
	add_namespace_operations(&operations);
	add_attribute_operations(&operations);
	add_open_operations(&operations);
	add_readdir_operations(&operations);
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
	int err = adopt_source(fs, options, source);
	if (err)
		return error_set(why, err, "cannot use %s: %s.", options->source, strerror(-err));
	fs->mountpoint = strdup(options->mountpoint);
	fs->session = new_session(fs, options->mount_options);
	fs->hot_files = hot_files_create();
	if (!fs->mountpoint || !fs->session || !fs->hot_files)
		return error_set(why, -ENOMEM, "out of memory while mounting.");

	struct mounted mounted = { 0 };
	int connection = mount_attach(options, source, &mounted, why);
	fs->device = mounted.device;
	fs->syncfs.passed_on = mounted.on_block_device;
	fs->guarded_flags = ~mounted.flags;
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
	requests_init(&fs->requests);
	fd_cache_create(&fs->fd_cache);
	size_probes_create(&fs->probes);
	estale_retries_init(&fs->retries);
	syncfs_init(&fs->syncfs);
	pthread_mutex_init(&fs->lock_graph, NULL);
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

static int thread_failure(int err, struct error *why)
{
	return error_set(why, err,
			 "cannot start a thread: %s.\n"
			 "Raise the limit on processes (ulimit -u, or TasksMax=).",
			 strerror(-err));
}

static int start_serving(struct fs *fs, struct error *why)
{
	uint64_t memory = writeback_memory_bytes(fs->writeback);
	unsigned threads =
		(unsigned)clamp_u64(memory / MEMORY_FOR_EACH_THREAD, THREADS_LEAST, THREADS_MOST);
	fs->listed_inodes_most = memory / MEMORY_FOR_EACH_LISTED_INODE;
	int err = dispatch_create(fs, threads, &fs->dispatch)
			  ?: workqueue_create("helper", 2 * threads, &fs->helpers);
	if (err)
		return thread_failure(err, why);
	fs->fd_cache.closers = fs->helpers;

	err = reader_create(fs->borrower, fs->counters, &fs->reader, why)
		      ?: capturer_start(fs, &fs->capturer, why);
	if (err)
		return err;
	err = watcher_start(fs);
	if (err)
		return thread_failure(err, why);
	return loop_start(fs->session, fs->dispatch, threads + THREADS_SPARE, &fs->loop, why);
}

int fs_start(struct fs *fs, struct borrower *borrower, struct error *why)
{
	fs->borrower = borrower;
	uint64_t offered;
	int err = fuse_init_exchange(fs->session, &offered);
	if (err)
		return error_set(why, err, "cannot agree with the kernel on the FUSE protocol: %s.",
				 strerror(-err));
	fs->syncfs.passed_on |= (offered & INIT_HAS_SYNCFS) != 0;
	fs->exportable = !(offered & INIT_NO_EXPORT_SUPPORT);
	fs->bdi = bdi_readahead_create(fs->device, fs->inodes.root->key.device);
	fs->writeback = writeback_create(fs);
	fs->locks = locks_create(fs);
	if (!fs->writeback || !fs->locks)
		return error_set(why, -ENOMEM, "out of memory while starting the file system");
	return start_serving(fs, why);
}

struct hot_files *fs_hot_files(const struct fs *fs)
{
	return fs->hot_files;
}

int fs_ended_fd(const struct fs *fs)
{
	return loop_ended_fd(fs->loop);
}

/* ---- Stopping ---- */

struct stop {
	struct fs *fs;
	atomic_bool rescued;
	struct event ended;
};

/* Removing a page writes it first, if a mapping has left it dirty. The table's lock is held. */
static void rescue_mapped_pages(struct inode *inode)
{
	struct file_state *state = inode->state;
	if (state && state->mappers)
		pagecache_rescue(state);
}

static void await(struct fs *fs, bool (*is_done)(struct fs *))
{
	while (!is_done(fs))
		usleep(STOP_POLL_NS / MICROSECOND);
}

static bool has_rescued(struct fs *fs)
{
	return !fs->rescues;
}

/* What is still at work may need the kernel's requests answered, so the loop outlasts it. */
static bool is_at_rest(struct fs *fs)
{
	return workqueue_is_idle(fs->helpers) &&
	       (loop_has_ended(fs->loop) || requests_are_idle(fs));
}

static void wind_down(struct stop *stop)
{
	struct fs *fs = stop->fs;
	dispatch_refuse(fs->dispatch);
	requests_fail(fs, FUSE_READ);
	inodes_visit(fs, rescue_mapped_pages);
	await(fs, has_rescued);
	stop->rescued = true;

	fs->quiet = true;
	watcher_stop(fs);
	writeback_stop(fs->writeback);
	locks_stop(fs->locks);
	capturer_stop(fs->capturer);
	await(fs, is_at_rest);
}

static void *take_apart(void *argument)
{
	struct stop *stop = argument;
	struct fs *fs = stop->fs;
	/* Without the loop, nothing would answer the request that ends a mount on a block device.
	 */
	bool detached = fs->loop && !loop_has_ended(fs->loop);
	if (detached)
		mount_detach(fs->mountpoint, fs->device, fuse_session_fd(fs->session));
	if (fs->loop)
		wind_down(stop);
	stop->rescued = fs->quiet = true;
	watcher_stop(fs);
	capturer_stop(fs->capturer);
	loop_stop(fs->loop);
	workqueue_destroy(fs->helpers);
	dispatch_destroy(fs->dispatch);
	syncfs_destroy(&fs->syncfs);
	if (fs->inodes.root)
		inodes_visit(fs, locks_release_inode);
	inodes_destroy(fs);
	if (fs->session)
		fuse_session_destroy(fs->session);
	if (fs->device && !detached)
		mount_detach(fs->mountpoint, fs->device, -1);
	event_signal(&stop->ended);
	return NULL;
}

static int stop_unless_stuck(struct fs *fs)
{
	struct stop *stop = calloc(1, sizeof(*stop));
	pthread_t thread;
	if (stop)
		stop->fs = fs;
	if (!stop || !fs->loop || thread_start(&thread, "stop", take_apart, stop)) {
		free(stop);
		take_apart(&(struct stop){ .fs = fs });
		return 0;
	}
	for (unsigned writes = fs->mapped_writes;
	     !event_wait(&stop->ended, clock_now() + STOP_TIMEOUT_NS); writes = fs->mapped_writes) {
		if (fs->mapped_writes != writes)
			continue;
		pthread_detach(thread);
		requests_fail(fs, OPCODE_NONE);
		return stop->rescued ? -EBUSY : -EIO;
	}
	pthread_join(thread, NULL);
	free(stop);
	return 0;
}

int fs_destroy(struct fs *fs)
{
	int err = fs ? stop_unless_stuck(fs) : 0;
	if (!fs || err)
		return err;
	writeback_destroy(fs->writeback);
	reader_destroy(fs->reader);
	hot_files_destroy(fs->hot_files);
	locks_destroy(fs->locks);
	capturer_destroy(fs->capturer);
	bdi_readahead_destroy(fs->bdi);
	naming_destroy(fs->volume);
	classifier_destroy(&fs->classifier);
	estale_retries_destroy(&fs->retries);
	root_watch_destroy(&fs->source);
	free(fs->mountpoint);
	free(fs);
	return 0;
}
