#include "fs/fs.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/async_task.h"
#include "base/log.h"
#include "base/worker.h"
#include "fs/coherence/estale_retry.h"
#include "fs/coherence/size_probe.h"
#include "fs/fuse/bdi_readahead.h"
#include "fs/fuse/fuse_init.h"
#include "fs/fuse/mount.h"
#include "fs/inode/hot_files.h"
#include "fs/inode/root.h"
#include "fs/io/capturer.h"
#include "fs/io/classifier.h"
#include "fs/io/read_buffer.h"
#include "fs/io/readahead.h"
#include "fs/io/syncfs.h"
#include "fs/io/way.h"
#include "fs/io/writeback.h"
#include "fs/lock/locks.h"
#include "fs/ops/operations.h"
#include "fs/request/dispatch.h"
#include "fs/request/loop.h"
#include "fs/request/request.h"

/* Inodes that only a listing asked for may take about a sixteenth of the daemon's memory. */
enum { MEMORY_FOR_EACH_LISTED_INODE = 4096 };

/* Each keeps a file of the store open in the kernel, beyond the limit on descriptors. */
enum { MEMORY_FOR_EACH_BACKING_ID = 256 << 10 };

/* A thread that is stuck in a read keeps some 200 KiB. The spare ones are for requests that are
 * never made to wait. */
enum {
	MEMORY_FOR_EACH_THREAD = 256 << 10,
	THREADS_LEAST = 192,
	THREADS_MOST = 4096,
	THREADS_SPARE = 64
};

/* Stopping gives up once the store has taken no page for this long. */
#define STOP_TIMEOUT_NS (5 * SECOND)

static const struct fs_hooks hooks = { .destroy_state = file_state_destroy,
				       .close_failed = lost_writes_record,
				       .is_abandoned = request_is_abandoned,
				       .may_block = loop_may_block };

__attribute__((format(printf, 2, 0))) static void log_for_libfuse(enum fuse_log_level level,
								  const char *format, va_list list)
{
	char line[512];
	vsnprintf(line, sizeof(line), format, list);
	line[strcspn(line, "\n")] = '\0';
	log_line((int)level, "%s", line); /* its levels are syslog's */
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
	locks_add_operations(&operations);

	char *words[] = { "lendfs", "-oallow_root", NULL };
	bool allow_root = mount_options && strstr(mount_options, "allow_root");
	struct fuse_args arguments = FUSE_ARGS_INIT(allow_root ? 2 : 1, words);
	struct fuse_session *session =
		fuse_session_new(&arguments, &operations, sizeof(operations), fs);
	fuse_opt_free_args(&arguments);
	return session;
}

static bool create_parts(struct fs *fs, const struct fs_options *options)
{
	bool shared = options->volume && *options->volume;
	return (fs->mountpoint = strdup(options->mountpoint)) &&
	       (fs->watcher = calloc(1, sizeof(*fs->watcher))) &&
	       (fs->session = new_session(fs, options->mount_options)) &&
	       (fs->fd_cache = fd_cache_create()) && (fs->hot_files = hot_files_create()) &&
	       (!shared || (fs->volume = strdup(options->volume))) &&
	       (fs->probes = size_probes_create()) && (fs->retries = estale_retries_create()) &&
	       (fs->classifier = classifier_create()) && (fs->syncfs = syncfs_create()) &&
	       (fs->requests = requests_create()) && (fs->locks = locks_create());
}

static int prepare_and_mount(struct fs *fs, const struct fs_options *options, int source,
			     struct error *why)
{
	if (!create_parts(fs, options))
		return error_set(why, -ENOMEM, "out of memory while mounting.");
	int err = inodes_create(fs) ?: root_watch_create(fs, options) ?: root_adopt(fs, source);
	if (err)
		return error_set(why, err, "cannot use %s: %s.", options->source, strerror(-err));

	struct mounted mounted = { 0 };
	int connection = mount_attach(options, source, &mounted, why);
	fs->device = mounted.device;
	fs->syncfs_passed_on = mounted.on_block_device;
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
	fs->maps_direct = fs->passes_through = !options->basic_kernel;
	fs->counters = options->counters;
	fs->hooks = &hooks;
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

/* The watcher's step. What might wait for the store is handed to a helper. */
static uint64_t watch(void *self)
{
	struct fs *fs = self;
	uint64_t now = clock_now();
	bool abandoned = false;
	uint64_t due = requests_tick(fs, now, &abandoned); /* in a second at the latest */
	if (abandoned)
		dispatch_sweep(fs->dispatch);
	due = min_u64(due, locks_tick(fs->locks, now));
	due = min_u64(due, writeback_tick(fs->writeback, now));
	due = min_u64(due, syncfs_tick(fs, now));
	due = min_u64(due, readahead_tick(fs->readahead, now));
	due = min_u64(due, read_buffers_trim(fs->read_buffers, now));
	capturer_tick(fs->capturer, now);
	root_tick(fs, now);
	return due;
}

int fs_start(struct fs *fs, struct borrower *borrower, struct error *why)
{
	fs->borrower = borrower;
	int err = fuse_init_exchange(fs);
	if (err)
		return error_set(why, err, "cannot agree with the kernel on the FUSE protocol: %s.",
				 strerror(-err));
	fs->bdi = bdi_readahead_create(fs->device, fs->root->key.device);
	fs->writeback = writeback_create(fs);
	uint64_t memory = fs->writeback ? writeback_memory_bytes(fs->writeback) : 0;
	unsigned threads =
		(unsigned)clamp_u64(memory / MEMORY_FOR_EACH_THREAD, THREADS_LEAST, THREADS_MOST);
	fs->listed_inodes_most = memory / MEMORY_FOR_EACH_LISTED_INODE;
	fs->dispatch = dispatch_create(fs, threads);
	fs->read_buffers = read_buffers_create(memory);
	fs->backing_ids_most =
		(unsigned)clamp_u64(memory / MEMORY_FOR_EACH_BACKING_ID, 64, INT32_MAX);
	fs->chooser = way_chooser_create(memory);
	if (!fs->writeback || !fs->chooser || !fs->dispatch || !fs->read_buffers)
		return error_set(why, -ENOMEM, "out of memory while starting the file system");
	err = workqueue_create("helper", 2 * threads, &fs->helpers)
		      ?: readahead_create(fs->read_buffers, memory, threads, &fs->readahead);
	if (err)
		return error_set(why, err,
				 "cannot start a thread: %s.\n"
				 "Raise the limit on processes (ulimit -u, or TasksMax=).",
				 strerror(-err));

	const struct worker_loop watcher = {
		.name = "watcher", .step = watch, .self = fs, .wakeup = &fs->watcher_wakeup
	};
	err = capturer_start(fs, &fs->capturer, why) ?: worker_start(fs->watcher, watcher, why);
	return err ?: loop_start(fs, threads + THREADS_SPARE, why);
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

struct fs_stop {
	struct async_task task;
	struct fs *fs;
};

/* Lets the work that is under way finish. It may need the kernel's requests answered, so the loop
 * outlasts it. */
static void wind_down(struct fs *fs)
{
	dispatch_refuse(fs->dispatch);
	requests_fail(fs, true);
	inodes_visit(fs, pagecache_rescue);
	while (fs->rescues)
		event_wait(&fs->stop_wakeup, NEVER);

	fs->quiet = true;
	worker_stop(fs->watcher);
	writeback_stop(fs->writeback);
	locks_stop(fs->locks);
	capturer_stop(fs->capturer);
	for (;; event_wait(&fs->stop_wakeup, NEVER)) {
		workqueue_flush(fs->helpers);
		if (loop_has_ended(fs->loop) || requests_are_idle(fs))
			return;
	}
}

static void close_all(struct inode *inode)
{
	locks_release_inode(inode);
	handles_destroy(inode);
}

static void take_apart(struct fs *fs)
{
	/* Only the loop can answer the request that ends a mount on a block device. */
	bool detached = fs->loop && !loop_has_ended(fs->loop);
	if (detached)
		mount_detach(fs->mountpoint, fs->device, fuse_session_fd(fs->session));
	if (fs->loop)
		wind_down(fs);
	fs->quiet = true;
	if (fs->watcher)
		worker_stop(fs->watcher);
	capturer_stop(fs->capturer);
	loop_stop(fs->loop);
	workqueue_destroy(fs->helpers);
	dispatch_destroy(fs->dispatch);
	syncfs_destroy(fs->syncfs);
	inodes_destroy(fs, close_all);
	if (fs->session)
		fuse_session_destroy(fs->session);
	if (fs->device && !detached)
		mount_detach(fs->mountpoint, fs->device, -1);
}

static void run_stop(struct async_task *task)
{
	take_apart(container_of(task, struct fs_stop, task)->fs);
}

static void free_stop(struct async_task *task)
{
	free(container_of(task, struct fs_stop, task));
}

static int stop_unless_stuck(struct fs *fs)
{
	struct fs_stop *stop = fs->loop ? malloc(sizeof(*stop)) : NULL;
	if (stop)
		*stop = (struct fs_stop){ { .run = run_stop, .destroy = free_stop }, fs };
	if (!stop || async_task_start(&stop->task, "stop")) {
		take_apart(fs);
		return 0;
	}
	bool done;
	unsigned writes;
	do {
		writes = fs->mapped_writes;
		done = async_task_wait(&stop->task, clock_now() + STOP_TIMEOUT_NS);
	} while (!done && fs->mapped_writes != writes);
	async_task_release(&stop->task);
	if (done)
		return 0;
	requests_fail(fs, false);
	return fs->quiet ? -EBUSY : -EIO; /* it is quiet once the mappings have been written out */
}

int fs_destroy(struct fs *fs)
{
	int err = fs ? stop_unless_stuck(fs) : 0;
	if (!fs || err)
		return err;
	readahead_destroy(fs->readahead);
	read_buffers_destroy(fs->read_buffers);
	hot_files_destroy(fs->hot_files);
	bdi_readahead_destroy(fs->bdi);
	classifier_destroy(fs->classifier);
	way_chooser_destroy(fs->chooser);
	estale_retries_destroy(fs->retries);
	root_watch_destroy(fs->root_watch);
	/* These own nothing but their memory. */
	void *const plain[] = { fs->capturer, fs->writeback, fs->locks,	 fs->requests,	 fs->probes,
				fs->fd_cache, fs->watcher,   fs->volume, fs->mountpoint, fs };
	for (size_t i = 0; i < COUNT_OF(plain); i++)
		free(plain[i]);
	return 0;
}
