/* tests/sim/kernel.h: a model of what Linux's FUSE client does with one file's pages and size,
 * after fs/fuse/file.c and inode.c. A page has four cells, each of which stands for some bytes, and
 * is 0 only as padding. It runs on fibers, and any step may be delayed. */
#pragma once

#include "fs/policy/coherence.h"

enum { PAGE_CELLS = 4, MODEL_PAGES = 4, FILE_CELLS = PAGE_CELLS * MODEL_PAGES };

typedef uint32_t cell;

void kernel_reset(uint64_t size);

/* Lets others run: mostly for a moment, sometimes for many clock ticks. */
void dawdle(void);

/* Fails the seed as a hang if that takes a minute. */
#define AWAIT(condition) \
	for (uint64_t paused_ = 0; !(condition);) \
	await_a_little(&paused_, #condition)
void await_a_little(uint64_t *paused, const char *what);

/* ---- Programs' calls ---- */

enum { READ_EOF = -1, READ_FAILED = -2 };

int64_t kernel_read(uint64_t at); /* a cell, or one of those */
void kernel_write(uint64_t at, const cell *cells, uint64_t count);
void kernel_append(uint64_t count); /* past the cache, as with FOPEN_DIRECT_IO */
void kernel_truncate(uint64_t size);
uint64_t kernel_stat(void);
void kernel_reclaim(void);

/* ---- The daemon's ---- */

uint64_t kernel_size(void);
void kernel_expire_attributes(void);
void kernel_invalidate(struct span span);
bool kernel_write_has_locked(uint64_t at);
bool kernel_write_is_extending(void); /* cached or not */

/* A stat, or a chown, whose reply `report` gives. */
void kernel_probe(bool by_chown, uint64_t (*report)(void *), void *argument);

/* ---- Its requests, which tests/sim/daemon.c answers ---- */

uint64_t daemon_getattr(void);
int daemon_read(struct span span, cell *out); /* how many cells, or READ_FAILED */
void daemon_write(struct span meant, const cell *cells);
void daemon_append(struct span meant);
uint64_t daemon_truncate(uint64_t size);
