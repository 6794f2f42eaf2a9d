#include "fs/policy/read_depth.h"

#include "base/clock.h"
#include "base/util.h"

/* Streams that share a saturated store each gain by queueing more than the others. This is the
 * longest that such a queue may become. */
#define QUEUE_LONGEST (200 * MILLISECOND)
#define PAUSE SECOND
enum {
	ROUND_PAGES_LEAST = 1024,
	WAIT_IGNORED = 16, /* of a round, one part in this many */
	GAIN_LEAST = 8,	   /* likewise, of the rate */
	REST_MOST = 8,	   /* rounds */
	AHEAD_FOR_EACH_PAGE_READ = 4,
	WINDOWS_IN_FLIGHT = 4,
};

static void set_pages(struct read_depth *depth, uint64_t pages)
{
	depth->pages = (unsigned)clamp_u64(pages, WINDOW_PAGES_LEAST, DEPTH_MOST);
}

void read_depth_init(struct read_depth *depth, unsigned pages)
{
	*depth = (struct read_depth){ 0 };
	set_pages(depth, pages);
}

static void end_round(struct read_depth *depth, unsigned limit, uint64_t took)
{
	uint64_t rate = depth->round.pages * SECOND / took;
	uint64_t most = max_u64(rate * QUEUE_LONGEST / SECOND, DEPTH_FIRST);
	unsigned before = depth->pages_before;
	depth->pages_before = 0;
	if (before && rate < depth->rate_before + depth->rate_before / GAIN_LEAST) {
		/* A trial may succeed by chance, which only this undoes. */
		set_pages(depth, before - before / GAIN_LEAST);
		depth->rest = (unsigned)clamp_u64(2 * (uint64_t)depth->rest, 1, REST_MOST);
		depth->rounds_to_rest = depth->rest;
		return;
	}
	if (before)
		depth->rest = 0;
	if (depth->pages > most) {
		set_pages(depth, max_u64(most, depth->pages / 2));
	} else if (depth->rounds_to_rest) {
		depth->rounds_to_rest--;
	} else if (depth->round.waited > took / WAIT_IGNORED &&
		   depth->pages < min_u64(limit, most)) {
		depth->pages_before = depth->pages;
		depth->rate_before = rate;
		set_pages(depth, min_u64(2 * (uint64_t)depth->pages, most));
	}
}

void read_depth_served(struct read_depth *depth, unsigned pages, uint64_t waited, unsigned limit,
		       uint64_t now)
{
	struct depth_round *round = &depth->round;
	if (!round->began_at || now > round->began_at + round->waited + waited + PAUSE) {
		*round = (struct depth_round){ .began_at = now };
		return;
	}
	round->pages += pages;
	round->waited += waited;
	/* A new depth shows only once what was in flight before has been read. */
	if (round->pages < max_u64(2 * min_u64(depth->pages, limit), ROUND_PAGES_LEAST) ||
	    now <= round->began_at)
		return;
	end_round(depth, limit, now - round->began_at);
	*round = (struct depth_round){ .began_at = now };
}

void read_depth_unused(struct read_depth *depth)
{
	read_depth_init(depth, depth->pages / 2);
}

/* A prompt peer keeps a processor busy for each window. Without one to spare, handing a window to
 * another thread costs more than it gains. */
unsigned read_depth_limit(uint64_t length, uint64_t budget, unsigned streams, unsigned processors,
			  bool prompt)
{
	streams = streams ?: 1;
	uint64_t limit = min_u64(AHEAD_FOR_EACH_PAGE_READ * length, budget * 3 / 4 / streams);
	if (prompt)
		limit = min_u64(limit,
				(uint64_t)(processors / 2 / streams) * 2 * WINDOW_PAGES_MOST);
	return (unsigned)min_u64(limit, DEPTH_MOST);
}

unsigned read_depth_window(unsigned pages, unsigned request_pages)
{
	unsigned window = WINDOW_PAGES_LEAST;
	while (window < WINDOW_PAGES_MOST &&
	       (window < request_pages || 2 * window * WINDOWS_IN_FLIGHT <= pages))
		window *= 2;
	return window;
}
