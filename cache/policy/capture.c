#include "cache/policy/capture.h"

#include "base/clock.h"
#include "base/util.h"

#define EVIDENCE_LASTS (30 * SECOND)
#define PROBE_GAP (2 * MILLISECOND)
#define PROBE_WHEN_IDLE SECOND
enum {
	EVIDENCE_LEAST = 16,
	EVIDENCE_MOST = 4096,
	PROBE_BURST = 8,
	FOLLOW_UPS_MOST = 256,
	FOLLOW_UP_REACH = 256,
	DEPTH_LEAST = 256, /* less, and readahead would be dropped before it is used */
	BACKLOG_LEAST = 4096,
	SWEEP_BATCH = 32,
	GROWTH_UNIT = 128,
	TICK = 1 << 20,
	MARKS = 31,
};

void capture_init(struct capture *capture, bool exclusive, uint64_t seed)
{
	*capture = (struct capture){ .exclusive = exclusive, .random = seed };
	capture->depth = exclusive ? DEPTH_LEAST : BACKLOG_LEAST;
	queue_init(&capture->order, sizeof(uint64_t));
}

void capture_restart(struct capture *capture)
{
	struct queue order = capture->order;
	capture_init(capture, capture->exclusive, capture->random);
	capture->order = order;
}

void capture_destroy(struct capture *capture)
{
	queue_clear(&capture->order);
}

void capture_filled(struct capture *capture, unsigned pages, uint64_t now)
{
	capture->fills += pages;
	capture->clock += max_u64((uint64_t)pages * 8 * TICK / capture->depth, 1);

	/* Calm that comes too soon costs little: the probes find the pressure again. An exclusive
	 * job causes the kernel no evictions to show, and instead outgrows its depth. */
	if (now >= capture->evidence_at + EVIDENCE_LASTS ||
	    (capture->pressed && capture->fills > capture->evidence_fills + 4 * capture->depth)) {
		capture->evidence = 0;
		capture->pressed &= capture->exclusive;
	}
	if (capture->pressed)
		return;

	uint64_t spacing = clamp_u64(capture->order.length / 1024, 16, 4096);
	capture->unprobed += pages;
	capture->probes =
		(unsigned)min_u64(capture->probes + capture->unprobed / spacing, PROBE_BURST);
	capture->unprobed %= spacing;
}

/* A few pages can go for other reasons, such as a program's advice, and should not cause a large
 * working set to be sent. */
void capture_evicted(struct capture *capture, unsigned pages, uint64_t now)
{
	if (!pages)
		return;
	capture->evidence += pages;
	capture->evidence_at = now;
	capture->evidence_fills = capture->fills;
	if (capture->pressed)
		return;

	uint64_t length = capture->order.length;
	if (capture->evidence < clamp_u64(length / 256, EVIDENCE_LEAST, EVIDENCE_MOST))
		return;
	capture->pressed = true;
	capture->probes = capture->follow_ups = 0;
	capture->depth = max_u64(capture->depth, length - length / 64);
}

/* A page off the depth for each one lost would only just keep up with the kernel. */
void capture_lost(struct capture *capture, unsigned pages, uint64_t now)
{
	if (pages && capture->pressed && capture->exclusive) {
		uint64_t step = pages + (pages + random_next(&capture->random) % 4) / 4;
		capture->depth = max_u64(capture->depth, DEPTH_LEAST + step) - step;
		capture->in_time = 0;
	}
	capture_evicted(capture, pages, now);
}

/* Under 1% for each turn of the cache, doubling with every turn that loses nothing. */
void capture_saved(struct capture *capture, unsigned pages)
{
	if (!capture->exclusive)
		return;
	capture->in_time += pages;
	capture->growth += (uint64_t)pages << min_u64(capture->in_time / capture->depth, 7);
	capture->depth += capture->growth / GROWTH_UNIT;
	capture->growth %= GROWTH_UNIT;
}

static enum capture_step pressed_step(const struct capture *capture, bool can_send, uint64_t slack)
{
	uint64_t length = capture->order.length, depth = capture->depth;
	if (length > (can_send ? 2 * depth + BACKLOG_LEAST : depth + slack))
		return CAPTURE_DISCARD;
	if (can_send && length > (capture->exclusive ? depth + slack : 0))
		return CAPTURE_SWEEP;
	return CAPTURE_REST;
}

/* The kernel evicts neighbours in the order together, so that is where more evidence lies. */
void capture_follow_up(struct capture *capture, size_t position)
{
	if (capture->pressed)
		return;
	capture->focus = position;
	capture->follow_ups = (unsigned)min_u64(capture->follow_ups + PROBE_BURST, FOLLOW_UPS_MOST);
}

/* Mostly the oldest pages, but not only: those may be hot, and never go. */
static size_t position_to_probe(struct capture *capture)
{
	uint64_t random = random_next(&capture->random), length = capture->order.length;
	if (capture->follow_ups) {
		capture->follow_ups--;
		uint64_t first = max_u64(capture->focus, FOLLOW_UP_REACH) - FOLLOW_UP_REACH;
		return (first + random % (2 * FOLLOW_UP_REACH)) % length;
	}
	capture->probes -= capture->probes != 0;
	double draw = (double)(random >> 11) * 0x1p-53;
	return (size_t)(draw * draw * draw * (double)length);
}

enum capture_step capture_next(struct capture *capture, bool can_send, uint64_t now,
			       size_t *position)
{
	*position = 0;
	if (!capture->order.length)
		return CAPTURE_REST;
	if (capture->pressed)
		return pressed_step(capture, can_send, 0);

	/* Pressure can come from other memory, with no fill to announce it. */
	if (!capture->follow_ups && !capture->probes && now < capture->probed_at + PROBE_WHEN_IDLE)
		return CAPTURE_REST;
	capture->probed_at = now;
	*position = position_to_probe(capture);
	return CAPTURE_PROBE;
}

bool capture_wants_attention(const struct capture *capture, bool can_send, uint64_t now)
{
	if (capture->pressed)
		return pressed_step(capture, can_send, SWEEP_BATCH) != CAPTURE_REST;
	return capture->order.length && capture->probes >= PROBE_BURST / 2 &&
	       now >= capture->probed_at + PROBE_GAP;
}

unsigned capture_mark(const struct capture *capture)
{
	return (unsigned)(capture->clock / TICK % MARKS) + 1;
}

bool capture_mark_is_recent(const struct capture *capture, unsigned mark)
{
	return mark && (capture_mark(capture) + MARKS - mark) % MARKS <= 1;
}
