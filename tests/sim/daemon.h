/* tests/sim/daemon.h: a store with one file, and handlers that drive the shipped coherence machine
 * as fs/coherence/file_state.c, fs/coherence/pagecache.c and fs/coherence/size_probe.c do. */
#pragma once

#include "tests/sim/kernel.h"

#define STORE_TICK_NS (4 * MILLISECOND)

/* A cell says where it was written, and when among all writes. */
extern struct model_store {
	cell cells[FILE_CELLS];
	uint64_t size, changed_at, writes;
	void (*on_change)(void);
} store;

static inline uint64_t cell_offset(cell value)
{
	return value % FILE_CELLS;
}

void store_invent(struct span span, cell *out);
void store_write(struct span span, const cell *cells);
void store_truncate(uint64_t size);

struct coherence_totals {
	uint64_t outside_changes, rounds, probes, chowns, early_ends, repairs, failed_reads;
};

void daemon_start(bool remote, struct coherence_totals *totals);
void daemon_revalidate(enum occasion occasion);
void daemon_close(void);
void daemon_drop(struct span span);
void daemon_stop(void); /* waits for its helpers, and checks that nothing is left over */
