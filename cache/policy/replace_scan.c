#include "cache/policy/replace_scan.h"

#include "base/util.h"

enum {
	NEW_PER_RETURN = 32, /* in a scan, fewer than one new page in this many returns */
	FALSE_ALARMS_MAX = 2,
};

bool scan_note_new(struct scan *scan, uint32_t pool_pages, bool full)
{
	uint32_t threshold = pool_pages / 64 + NEW_PER_RETURN;
	scan->unproven += scan->unproven < threshold + 4 * NEW_PER_RETURN;
	scan->length += scan->suspected && full;
	if (scan->suspected || scan->unproven < threshold)
		return false;
	scan->suspected = true;
	scan->running = scan->false_alarms < FALSE_ALARMS_MAX;
	return scan->running;
}

void scan_note_return(struct scan *scan, uint32_t pool_pages)
{
	scan->unproven -= (uint32_t)min_u64(scan->unproven, NEW_PER_RETURN);
	if (scan->unproven)
		return;
	if (scan->length > pool_pages)
		scan->false_alarms = 0;
	else if (scan->length && scan->false_alarms < FALSE_ALARMS_MAX)
		scan->false_alarms++;
	*scan = (struct scan){ .false_alarms = scan->false_alarms };
}
