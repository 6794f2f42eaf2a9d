/* fs/io/read_buffer.h: the buffers of one read. They are mapped whole and take RAM only as far as
 * they have been used. Touching new ones costs as much as the read, so spares are kept while in
 * demand.
 * Threads: any. Its lock is a leaf. */
#pragma once

#include <pthread.h>

#include "base/util.h"
#include "cache/borrower/borrower.h"

enum { WORKSPACE_PAGES = FILL_PAGES_MAX + 2 }; /* a direct read is rounded outward at both ends */

struct workspace {
	uint8_t pages[WORKSPACE_PAGES * PAGE_BYTES];
	struct workspace_stack *home;
	_Alignas(uint64_t) uint8_t scratch[FILL_SCRATCH_BYTES(FILL_PAGES_MAX)];
};

enum { SPARE_WORKSPACES_MAX = 24 };

struct workspaces {
	pthread_mutex_t lock;
	struct workspace_stack {
		unsigned count, most;
		unsigned unused; /* the least that `count` has been since the last trim */
		struct workspace *spares[SPARE_WORKSPACES_MAX];
	} small, large;
	uint64_t trim_at;
};

void workspaces_init(struct workspaces *workspaces);
void workspaces_destroy(struct workspaces *workspaces);

/* For a read of up to WORKSPACE_PAGES pages; NULL without memory. */
struct workspace *workspace_take(struct workspaces *workspaces, size_t pages);
void workspace_return(struct workspaces *workspaces, struct workspace *workspace);

/* Frees the spares that no one has needed lately, and returns when to look again. One thread. */
uint64_t workspaces_trim(struct workspaces *workspaces, uint64_t now);
