#include "cache/policy/budget.h"

#include "base/clock.h"
#include "base/util.h"

#define GRACE (3 * SECOND)
#define SHORTEST_WAIT (5 * MILLISECOND)
#define LONGEST_WAIT SECOND

/* The fastest that a few threads fault in memory, in bytes a millisecond. */
#define FASTEST_ALLOCATION (4 * MIB)

/* After a shrink the loan stays down this long; longer each time that it had to shrink again. */
#define SHORTEST_HOLD (2 * SECOND)
#define LONGEST_HOLD (16 * SECOND)

/* The cache must lie still this long before a trial; longer after each that the owner answered. */
#define LEAST_BACKOFF (10 * SECOND)
#define USUAL_BACKOFF (25 * SECOND)

/* Between evictions: in a trial, and then by the list that the cold cache is on. */
#define TRIAL_PACE SECOND
#define ACTIVE_PACE (400 * MILLISECOND)
#define INACTIVE_PACE (100 * MILLISECOND)

/* Holds and backoffs start afresh after this long without cause. */
#define MEMORY_SPAN (120 * SECOND)

#define VOLUME_LOAN_MOST (64 * MIB)

/* The largest lazy loan that an eviction may cost, as a part of the memory. */
#define RISKED_PART 32

/* While mounts are filling the page cache: how often to look, and how late their news may be. */
#define FILLING_WAIT (50 * MILLISECOND)
#define NEWS_LAG (250 * MILLISECOND)

/* One reading, in the policy's terms. */
struct budget_view {
	const struct memory_reading *memory;
	uint64_t now, total, free, lent, discarded, headroom;
	uint64_t programs;
	uint64_t copies;
	uint64_t locked;    /* further ones, which programs may have locked */
	uint64_t reserve;   /* what they leave free, and the least that they get */
	uint64_t noise;	    /* in `cache`, on their account */
	bool crowded;	    /* they are growing, and have no room to */
	uint64_t cache;	    /* the owner's, with its dentries and inodes */
	uint64_t evictable; /* the part of it that a trial may take */
	uint64_t inactive;  /* the part of that which the kernel too thinks little of */
};

/* The kernel can take lazy memory by itself, so that headroom only has to let the owner's use be
 * seen. Firm memory is the daemon's to return, before the headroom runs out. */
uint64_t budget_headroom(uint64_t total, bool firm)
{
	if (firm)
		return min_u64(total / 6, GIB + total / 32);
	return min_u64(total / 16, 256 * MIB + total / 128);
}

static uint64_t file_cache(const struct memory_reading *memory)
{
	/* Locked pages count as cache, but are on neither list. */
	return min_u64(memory->cache, memory->active_file + memory->inactive_file);
}

uint64_t budget_safe_ns(const struct memory_reading *memory)
{
	uint64_t spare = memory->free + less(file_cache(memory), memory->dirty) / 2;
	return clamp_u64(spare / FASTEST_ALLOCATION * MILLISECOND, SHORTEST_WAIT, LONGEST_WAIT);
}

/* Copies are in the page cache before they are told of. So the owner's cache is believed to have
 * shrunk at once, but to have grown only once the news has had time to come. */
static uint64_t steady_cache(struct budget *budget, uint64_t cache, uint64_t now)
{
	if (now >= budget->period.ends) {
		bool recent = now < budget->period.ends + NEWS_LAG;
		budget->period.least_before = recent ? budget->period.least : cache;
		budget->period.least = cache;
		budget->period.ends = now + NEWS_LAG;
	}
	budget->period.least = min_u64(budget->period.least, cache);
	return min_u64(budget->period.least, budget->period.least_before);
}

/* The kernel takes lazy memory before any active cache, so only a small lazy loan is risked. */
static bool may_evict_anything(const struct budget *budget, const struct budget_view *view)
{
	return budget->firm || view->lent <= view->total / RISKED_PART;
}

static struct budget_view view_of(struct budget *budget, const struct budget_input *input,
				  uint64_t now)
{
	const struct memory_reading *memory = &input->memory;
	const struct copies_reading *copies = &input->copies;
	uint64_t files = file_cache(memory), clean = less(files, memory->dirty);
	uint64_t locked = min_u64(copies->bytes, memory->cache - files);
	struct budget_view view = {
		.memory = memory,
		.now = now,
		.total = memory->total,
		.free = memory->free,
		.lent = input->lent,
		.discarded = input->discarded,
		.headroom = budget_headroom(memory->total, budget->firm),
		.programs = less(memory->total, memory->free + input->lent + files + memory->slab),
		.copies = min_u64(copies->bytes - locked, clean),
		.locked = locked,
		.reserve = budget_headroom(memory->total, false) / 2,
	};
	view.crowded = copies->filling && view.free < 2 * view.reserve;
	view.cache = files - min_u64(less(copies->staying, locked), clean) + memory->slab;
	uint64_t steady = steady_cache(budget, view.cache, now);
	if (copies->filling) {
		view.cache = steady;
		view.noise = view.reserve / 4;
	}
	/* An eviction may use up free memory for a moment, so some clean cache is always left. */
	uint64_t cushion = budget_headroom(view.total, true) / 2;
	view.evictable = less(view.cache, memory->dirty + cushion);
	view.inactive = min_u64(view.evictable, less(clean - view.copies, memory->active_file));
	return view;
}

void budget_init(struct budget *budget, uint64_t limit_bytes, bool firm)
{
	*budget = (struct budget){
		.limit = limit_bytes,
		.firm = firm,
		.cold = true,
		.trial.backoff_ns = LEAST_BACKOFF,
		.hold.length_ns = SHORTEST_HOLD,
	};
}

static void open_window(struct budget *budget, const struct budget_view *view)
{
	budget->window.start = view->now;
	budget->window.least_cache = view->cache;
	budget->window.refaulted = view->memory->refaulted;
	budget->window.stalled_ns = view->memory->stalled_ns;
}

/* Refaults and stalls may be those of a capped cgroup further down, which no memory of ours would
 * help. They are surely the owner's only if they fill free memory. */
static bool cache_in_use(const struct budget *budget, const struct budget_view *view)
{
	uint64_t grown = less(view->cache, budget->window.least_cache + view->noise);
	uint64_t refaulted = less(view->memory->refaulted, budget->window.refaulted);
	uint64_t stalled_ns = less(view->memory->stalled_ns, budget->window.stalled_ns);
	if (grown > view->total / 256 || min_u64(refaulted, grown) > view->total / 4096)
		return true;
	/* With none to fill, they are reason enough to doubt what no eviction has tested. */
	bool untried = budget->cold && !budget->trial.stepped_at;
	return untried && view->free < view->headroom / 4 &&
	       (refaulted > view->total / 4096 || stalled_ns > SECOND / 10);
}

static void leave_cache_alone(struct budget *budget, const struct budget_view *view)
{
	if (budget->trial.stepped_at) {
		/* A trial costs the owner a share of its memory to read again, so a large machine
		 * has them less often. */
		uint64_t most = max_u64(USUAL_BACKOFF, view->total / (256 * MIB) * SECOND);
		budget->trial.backoff_ns = min_u64(2 * budget->trial.backoff_ns, most);
		budget->answered_until = view->now + budget->trial.backoff_ns;
	}
	budget->cold = budget->inactive_only = false;
	budget->trial.inactive_only_at = max_u64(view->now + SECOND, budget->answered_until);
	budget->trial.asked = budget->trial.stepped_at = budget->clearing_until = 0;
	budget->trial.next_at = view->now + budget->trial.backoff_ns;
}

static void watch_cache(struct budget *budget, const struct budget_view *view)
{
	budget->window.least_cache = min_u64(budget->window.least_cache, view->cache);
	bool used = cache_in_use(budget, view);
	if (used)
		leave_cache_alone(budget, view);
	if (used || view->now - budget->window.start >= SECOND)
		open_window(budget, view);
	if (budget->trial.stepped_at && view->now - budget->trial.stepped_at > MEMORY_SPAN) {
		budget->trial.asked = budget->trial.stepped_at = 0;
		budget->trial.backoff_ns = LEAST_BACKOFF;
	}
}

/* Without a lender, a volume's pages would push the owner's inactive cache out at once. As they are
 * dropped instead, they must not wait long for a trial. */
static void make_way_for_copies(struct budget *budget, const struct budget_view *view)
{
	if (!budget->cold && view->crowded && view->now >= budget->trial.inactive_only_at &&
	    view->inactive >= view->total / 32 && may_evict_anything(budget, view)) {
		budget->cold = budget->inactive_only = true;
		budget->trial.asked = 0;
		budget->trial.next_at = view->now;
	} else if (budget->inactive_only && view->inactive < view->total / 64) {
		budget->cold = budget->inactive_only = false;
	}
}

/* Whether the loan is about to outgrow the free memory, or the copies have. */
static bool needs_room(const struct budget *budget, const struct budget_view *view)
{
	if (!budget->limit)
		return false;
	if (view->crowded && (view->inactive >= view->total / 64 || view->copies < view->headroom))
		return true;
	/* Cold cache is in the budget already, so it can stay until someone borrows. */
	if (budget->cold && !view->lent && view->inactive >= view->headroom)
		return false;
	uint64_t growth = less(budget->limit, view->lent + view->discarded);
	if (view->now >= budget->clearing_until)
		growth = min_u64(growth, view->total / 16);
	return view->free + view->copies < view->headroom + view->discarded + growth;
}

/* How much more a trial is to evict, or 0 if it has failed. */
static uint64_t next_trial_step(struct budget *budget, const struct budget_view *view)
{
	if (!budget->trial.asked)
		budget->trial.cache_before = view->cache;
	uint64_t won = less(budget->trial.cache_before, view->cache);
	if (won < budget->trial.asked / 2) {
		leave_cache_alone(budget, view);
		return 0;
	}
	budget->cold = won >= view->total / 32;
	uint64_t step =
		clamp_u64(won, max_u64(view->total / 1024, 2 * view->noise), view->total / 32);
	budget->trial.asked += step;
	return step;
}

static uint64_t plan_eviction(struct budget *budget, const struct budget_view *view)
{
	bool allocating = budget->allocated_at && view->now - budget->allocated_at < SECOND;
	uint64_t most = budget->inactive_only || !may_evict_anything(budget, view)
				? view->inactive
				: view->evictable;
	if (view->now < budget->trial.next_at || allocating || !needs_room(budget, view) ||
	    most < view->total / 64)
		return 0;
	uint64_t bytes = budget->cold ? view->total / 16 : next_trial_step(budget, view);
	if (!bytes)
		return 0;
	uint64_t cold_pace = view->inactive >= bytes ? INACTIVE_PACE : ACTIVE_PACE;
	budget->trial.stepped_at = view->now;
	budget->trial.pace_ns = budget->cold ? cold_pace : TRIAL_PACE;
	budget->trial.next_at = view->now + budget->trial.pace_ns;
	if (!budget->firm && view->inactive < min_u64(bytes, most))
		budget->clearing_until = budget->trial.next_at + 2 * LONGEST_WAIT;
	return min_u64(bytes, most);
}

/* How much the owner's programs may be expected to take in the next 50 ms. */
static uint64_t expect_allocation(struct budget *budget, const struct budget_view *view)
{
	uint64_t grown = less(view->programs, budget->last.programs);
	if (grown < view->headroom / 8)
		return 0;
	uint64_t elapsed_ms = max_u64((view->now - budget->last.at) / MILLISECOND, 1);
	budget->allocated_at = view->now;
	if (view->now < budget->hold.until)
		budget->hold.until = view->now + budget->hold.length_ns;
	return min_u64(grown * 50 / elapsed_ms, view->headroom);
}

static void start_hold(struct budget *budget, uint64_t now)
{
	if (!budget->hold.until || now > budget->hold.until + MEMORY_SPAN)
		budget->hold.length_ns = SHORTEST_HOLD;
	else if (now >= budget->hold.until)
		budget->hold.length_ns = min_u64(2 * budget->hold.length_ns, LONGEST_HOLD);
	budget->hold.until = now + budget->hold.length_ns;
}

/* A job's nodes may all have their own files cached as it starts. A volume's pages must still pass
 * from one to the next, or each would read the storage for itself. */
static uint64_t volume_loan(const struct budget_view *view)
{
	uint64_t spare =
		less(view->lent + view->free + view->copies + view->evictable, view->headroom);
	return min_u64(min_u64(view->total / 8, VOLUME_LOAN_MOST), spare / 4);
}

/* Where the owner's files leave no loan to make room for, the copies compete with them as on any
 * node. That lasts until the next trial. */
static uint64_t allow_copies(struct budget *budget, const struct budget_view *view, uint64_t idle)
{
	if (view->now < budget->answered_until && view->programs < view->cache &&
	    idle < view->headroom / 4 && view->lent <= volume_loan(view) + view->headroom / 8)
		budget->untracked_until = budget->answered_until;
	if (!budget->limit || view->now < budget->untracked_until)
		return UINT64_MAX;
	return view->locked +
	       max_u64(less(view->copies + view->free, view->reserve), view->reserve);
}

/* Moves the budget to `target`, but not for a difference that is mere noise. */
static void follow(struct budget *budget, const struct budget_view *view, uint64_t target)
{
	uint64_t slack = view->headroom / 8;
	if (target + slack < budget->bytes || !target) {
		if (min_u64(budget->bytes, view->lent) > target + slack)
			start_hold(budget, view->now);
		budget->bytes = target;
	} else if (target > budget->bytes + slack || target == budget->limit) {
		if (view->now >= budget->hold.until)
			budget->bytes = target;
	}
}

static enum budget_reason explain(const struct budget *budget, const struct budget_view *view,
				  uint64_t target, uint64_t warm)
{
	if (budget->bytes == budget->limit)
		return BUDGET_LIMIT;
	if (target > budget->bytes + view->headroom / 8)
		return BUDGET_HOLD;
	if (!budget->bytes)
		return BUDGET_SHORT;
	if (max_u64(warm, view->programs) <= view->total / 8)
		return BUDGET_IDLE;
	return warm > view->programs ? BUDGET_CACHE : BUDGET_PROGRAMS;
}

/* Looks often only while memory is moving and the headroom is near. */
static uint64_t choose_wait(struct budget *budget, const struct budget_view *view, bool evicting)
{
	uint64_t moved = max_u64(less(budget->last.spare, view->free + view->copies),
				 less(view->programs, budget->last.programs));
	bool at_stake = view->lent || budget->bytes;
	if (evicting || (at_stake && moved > view->headroom / 32 + view->noise))
		budget->last.wait_ns = budget->firm ? SHORTEST_WAIT : 2 * SHORTEST_WAIT;
	else
		budget->last.wait_ns = min_u64(budget->last.wait_ns * 3 / 2,
					       view->noise ? FILLING_WAIT : LONGEST_WAIT);
	uint64_t far_ns = less(view->free, view->headroom) / FASTEST_ALLOCATION * MILLISECOND;
	return clamp_u64(far_ns, budget->last.wait_ns, LONGEST_WAIT);
}

static void start(struct budget *budget, const struct budget_view *view)
{
	budget->started = true;
	budget->bytes = 0;
	budget->last.programs = view->programs;
	budget->last.spare = view->free + view->copies;
	budget->last.wait_ns = 100 * MILLISECOND;
	open_window(budget, view);
}

struct budget_decision budget_update(struct budget *budget, const struct budget_input *input,
				     uint64_t now)
{
	const struct budget_view view = view_of(budget, input, now);
	if (!budget->started)
		start(budget, &view);
	if (input->evicting)
		budget->trial.next_at = max_u64(budget->trial.next_at, now + budget->trial.pace_ns);
	watch_cache(budget, &view);
	make_way_for_copies(budget, &view);

	uint64_t cold = budget->cold ? view.inactive : 0;
	uint64_t expected = expect_allocation(budget, &view);
	uint64_t spare = view.free + view.copies + cold;
	uint64_t idle = less(view.lent + spare, view.headroom + expected);
	uint64_t copies_allowed = allow_copies(budget, &view, idle);
	if (input->copies.reads_volume)
		idle = max_u64(idle, volume_loan(&view));
	if (now < budget->clearing_until)
		idle = min_u64(idle, view.total / RISKED_PART);
	/* A sliver would be filled and called back over and over. */
	uint64_t target = idle >= budget->limit	     ? budget->limit
			  : idle < view.headroom / 4 ? 0
						     : idle;
	follow(budget, &view, target);

	bool urgent = expected || spare < view.headroom * 5 / 8;
	struct budget_decision decision = {
		.bytes = budget->bytes,
		.grace_ns = urgent ? 0 : GRACE,
		.reason = explain(budget, &view, target, view.cache - cold),
		.evict_bytes = input->borrowers || view.crowded ? plan_eviction(budget, &view) : 0,
		.copies_allowed = copies_allowed,
		.copies_bytes = view.copies,
		.programs_bytes = view.programs,
		.cache_bytes = view.cache - cold,
		.headroom_bytes = view.headroom,
	};
	decision.wait_ns = choose_wait(budget, &view, decision.evict_bytes);
	budget->last.at = now;
	budget->last.spare = view.free + view.copies;
	budget->last.programs = view.programs;
	return decision;
}

static const struct {
	const char *name, *text;
} reasons[] = {
	[BUDGET_LIMIT] = { "limit", "all that the lend setting allows" },
	[BUDGET_IDLE] = { "idle", "all the memory that is idle" },
	[BUDGET_PROGRAMS] = { "programs", "local programs hold the rest" },
	[BUDGET_CACHE] = { "cache", "local programs are using the page cache" },
	[BUDGET_SHORT] = { "short", "this node is short of memory itself" },
	[BUDGET_HOLD] = { "hold", "memory was called back a moment ago" },
};

const char *budget_reason_name(enum budget_reason reason)
{
	return reasons[reason].name;
}

const char *budget_reason_text(enum budget_reason reason)
{
	return reasons[reason].text;
}
