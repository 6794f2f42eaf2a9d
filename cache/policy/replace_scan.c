#include "cache/policy/replace_scan.h"

#include "base/util.h"

enum {
	NEW_PER_RETURN = 32, /* in a scan, fewer than one new page in this many returns */
	FALSE_ALARMS_MAX = 2,
};

void replace_scan_note_new(struct replace_scan *scan, uint32_t pool_pages, bool full)
{
	uint32_t threshold = pool_pages / 64 + NEW_PER_RETURN;
	scan->unreturned += scan->unreturned < threshold + 4 * NEW_PER_RETURN;
	scan->length += scan->suspected && full;
	if (scan->suspected || scan->unreturned < threshold)
		return;
	scan->suspected = true;
	scan->running = scan->false_alarms < FALSE_ALARMS_MAX;
}

void replace_scan_note_return(struct replace_scan *scan, uint32_t pool_pages)
{
	scan->unreturned -= (uint32_t)min_u64(scan->unreturned, NEW_PER_RETURN);
	if (scan->unreturned)
		return;
	if (scan->length > pool_pages)
		scan->false_alarms = 0;
	else if (scan->length && scan->false_alarms < FALSE_ALARMS_MAX)
		scan->false_alarms++;
	*scan = (struct replace_scan){ .false_alarms = scan->false_alarms };
}
