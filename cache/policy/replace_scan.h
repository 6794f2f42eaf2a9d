/* cache/policy/replace_scan.h: decides whether a scan is under way, from how few new pages are
 * asked for again. replace.c calls it, for scans that the sequential filter could not see, such as
 * one of small files. A new working set starts the same way, so after a few false alarms in a row
 * it waits until a real scan has been seen.
 * Threads: the owner locks. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* All zeros is no scan. */
struct replace_scan {
	bool running;	       /* for the owner to read */
	bool suspected;	       /* as running, but also while alarms are not believed */
	unsigned false_alarms; /* in a row */
	uint32_t unreturned;   /* new pages, less many for each that returned */
	uint64_t length;       /* pages offered to a full pool while suspected */
};

/* A page was offered for the first time. */
void replace_scan_note_new(struct replace_scan *scan, uint32_t pool_pages, bool full);

/* Such a page was asked for a second time. */
void replace_scan_note_return(struct replace_scan *scan, uint32_t pool_pages);
