#include "fs/watcher.h"

#include "fs/io/capturer.h"
#include "fs/io/writeback.h"
#include "fs/lock/locks.h"
#include "fs/request/dispatch.h"
#include "fs/state.h"

static void *watch(void *argument)
{
	struct fs *fs = argument;
	for (uint64_t slow_at = 0; fs->watching;) {
		uint64_t now = clock_now();
		bool abandoned = false;
		uint64_t due = requests_tick(fs, now, &abandoned);
		if (abandoned)
			dispatch_sweep(fs->dispatch);
		due = min_u64(due, locks_tick(fs->locks, now));
		due = min_u64(due, writeback_tick(fs->writeback, now));
		due = min_u64(due, syncfs_tick(fs, now));
		if (now >= slow_at) { /* the calls are looked at every second at least */
			capturer_tick(fs->capturer, now);
			root_tick(fs);
			slow_at = now + SECOND / 2;
		}
		event_wait(&fs->watcher_wakeup, due);
	}
	return NULL;
}

int watcher_start(struct fs *fs)
{
	fs->watching = true;
	int err = thread_start(&fs->watcher, "watcher", watch, fs);
	if (err)
		fs->watching = false;
	return err;
}

void watcher_stop(struct fs *fs)
{
	if (!atomic_exchange(&fs->watching, false))
		return;
	event_signal(&fs->watcher_wakeup);
	pthread_join(fs->watcher, NULL);
}
