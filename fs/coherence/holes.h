/* fs/coherence/holes.h: what is a hole to the store may be a mapping's dirty pages in the kernel.
 * These get such pages to the store before a program is told where the holes are. They flush only
 * holes, which costs no page that is worth keeping. `fd` is the backing file, whose position they
 * move.
 * Threads: any, with no lock held. */
#pragma once

#include "fs/coherence/file_state.h"

/* Before SEEK_HOLE or SEEK_DATA. The state may be NULL. */
void holes_fill_for_seek(struct file_state *state, int fd, off_t offset, int whence);

/* As the file is opened for reading. tar -S takes a file with no blocks for one hole, and would
 * take a later flush for a change made while it was reading. */
void holes_fill_for_reader(struct file_state *state, int fd, const struct stat *attributes);
