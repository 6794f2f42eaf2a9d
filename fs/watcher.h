/* fs/watcher.h: the thread that does the file system's timed work. It never waits for the store:
 * what might is handed to a helper. */
#pragma once

struct fs;

int watcher_start(struct fs *fs);
void watcher_stop(struct fs *fs); /* joins, if it was started */
