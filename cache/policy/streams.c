#include "cache/policy/streams.h"

#include "base/clock.h"
#include "cache/wire/messages.h"

/* A run that pauses, or crawls as a log does, must not hold its pages back for long. */
#define UNDECIDED_FOR (100 * MILLISECOND)
#define UNDECIDED_AT_MOST SECOND
enum {
	READ_AROUND_PAGES = 32, /* what one fault on a mapping brings in */
	PROTECTED_PAGES = 3 * READ_AROUND_PAGES,
	PROTECTED_TURNS = 4 * STREAM_WAYS,
	BUSY_TURNS = 8,
	CACHED_GAP_PAGES = 64,
	REGION_PAGES = 512,
};

static uint64_t length_of(const struct run *run)
{
	return run->next - run->start;
}

static size_t set_of(uint64_t name)
{
	return (name >> INDEX_BITS) % STREAM_SETS;
}

/* Random reads land next to a run now and then, the more often the smaller the file. A run counts
 * only while it is continued much sooner than chance would have it. */
static bool is_fresh(const struct run *run, uint32_t turn, const struct stream_access *access)
{
	uint64_t step =
		max_u64(access->count, length_of(run) > PROTECTED_PAGES ? READ_AROUND_PAGES : 1);
	return turn - run->seen_turn <= max_u64(access->file_pages / (16 * step), BUSY_TURNS);
}

/* A stream's requests can overtake each other, and leave out what the kernel already has. The wider
 * slack is only for a run that makes up much of its file's traffic. */
static bool continues(const struct run *run, uint32_t turn, const struct stream_access *access)
{
	if (access->name < run->start || run->start >> INDEX_BITS != access->name >> INDEX_BITS)
		return false;
	uint64_t slack = access->count;
	if (turn - run->seen_turn <= BUSY_TURNS && length_of(run) > PROTECTED_PAGES)
		slack = max_u64(slack, CACHED_GAP_PAGES);
	else if (turn - run->seen_turn <= 1 && length_of(run) > 2)
		slack = max_u64(slack, 4);
	return access->name <= run->next + slack && access->name + 3 * slack >= run->next &&
	       is_fresh(run, turn, access);
}

/* The longest unused, counting a run that has shown promise as younger than it is. */
static struct run *expendable(struct run_set *set)
{
	struct run *oldest = set->runs;
	int64_t greatest = INT64_MIN;
	for (struct run *run = set->runs; run < set->runs + STREAM_WAYS; run++) {
		if (!run->next)
			return run;
		int64_t age = (uint32_t)(set->turn - run->seen_turn);
		if (length_of(run) > PROTECTED_PAGES)
			age -= PROTECTED_TURNS;
		if (age > greatest) {
			greatest = age;
			oldest = run;
		}
	}
	return oldest;
}

/* The longest run has an access, unless a later pass, which is within its slack, ends just there.
 */
static uint64_t claim_of(const struct run *run, const struct stream_access *access)
{
	bool adjoins = run->next == access->name && length_of(run) > READ_AROUND_PAGES;
	return length_of(run) + (adjoins ? INDEX_LIMIT : 0);
}

/* A short file's next pass begins within the slack of its last. */
static bool starts_over(const struct run *run, const struct stream_access *access)
{
	return access->name == run->start && !access->write &&
	       length_of(run) > (access->uncached ? READ_AROUND_PAGES : STREAM_PAGES);
}

static struct run *run_for(struct run_set *set, const struct stream_access *access, uint64_t now)
{
	struct run *found = NULL;
	for (struct run *run = set->runs; run < set->runs + STREAM_WAYS; run++) {
		/* Or a pass that has ended would take the next one's last pages for its own. */
		if (starts_over(run, access) && page_index(run->next) >= access->file_pages)
			*run = (struct run){ 0 };
		else if (continues(run, set->turn, access) &&
			 (!found || claim_of(run, access) > claim_of(found, access)))
			found = run;
	}
	if (found && !starts_over(found, access))
		return found;
	found = found ?: expendable(set);
	*found = (struct run){ .start = access->name, .next = access->name, .began_at = now };
	return found;
}

/* A file's regions take neighbouring cells, so that it never displaces its own history. */
static uint64_t position_of(uint64_t file_digest, uint64_t name)
{
	return mix64(file_digest) + page_index(name) / REGION_PAGES;
}

static uint16_t tag_of(uint64_t position)
{
	return (uint16_t)(mix64(position) | 1);
}

static void enter_region(struct streams *streams, struct run *run,
			 const struct stream_access *access)
{
	uint32_t region = (uint32_t)(page_index(access->name) / REGION_PAGES) + 1;
	if (region <= run->region)
		return;
	uint64_t position = position_of(access->file_digest, access->name);
	uint16_t tag = tag_of(position);
	_Atomic uint16_t *cell = &streams->history[position % STREAM_HISTORY];
	run->region = region;
	run->again = atomic_exchange_explicit(cell, tag, memory_order_relaxed) == tag;
}

static bool is_undecided(const struct run *run, uint64_t now)
{
	return length_of(run) <= STREAM_PAGES &&
	       (length_of(run) > READ_AROUND_PAGES || !page_index(run->start)) &&
	       now < run->seen_at + UNDECIDED_FOR && now < run->began_at + UNDECIDED_AT_MOST;
}

struct stream_verdict streams_observe(struct streams *streams, const struct stream_access *access,
				      uint64_t now)
{
	/* A file that is being written may not be small for long. */
	bool small = access->file_pages <= STREAM_PAGES;
	if (small && !(access->write && access->file_pages > READ_AROUND_PAGES))
		return (struct stream_verdict){ .kind = RUN_RANDOM };

	struct run_set *set = &streams->sets[set_of(access->name)];
	set->turn++;
	struct run *run = run_for(set, access, now);
	bool was_stream = length_of(run) > STREAM_PAGES;
	run->next = max_u64(run->next, access->name + access->count);
	run->seen_turn = set->turn;
	run->seen_at = now;

	if (length_of(run) <= STREAM_PAGES) {
		bool undecided = !small && is_undecided(run, now);
		if (undecided && access->uncached)
			enter_region(streams, run, access);
		return (struct stream_verdict){ .kind = undecided ? RUN_UNDECIDED : RUN_RANDOM,
						.began_at = run->began_at,
						.again = undecided && run->again };
	}
	if (!access->write)
		enter_region(streams, run, access);
	return (struct stream_verdict){ .kind = RUN_STREAM,
					.start = run->start,
					.began_at = run->began_at,
					.promoted = !was_stream,
					.again = run->again && !access->write };
}

bool streams_undecided(const struct streams *streams, uint64_t name, uint64_t now)
{
	const struct run *runs = streams->sets[set_of(name)].runs;
	for (const struct run *run = runs; run < runs + STREAM_WAYS; run++)
		if (name >= run->start && name < run->next && is_undecided(run, now))
			return true;
	return false;
}

bool streams_remember(const struct streams *streams, uint64_t file_digest, uint64_t name)
{
	uint64_t position = position_of(file_digest, name);
	return streams->history[position % STREAM_HISTORY] == tag_of(position);
}

struct stream_verdict streams_recall(const struct streams *streams, uint64_t name,
				     uint64_t began_at)
{
	const struct run *runs = streams->sets[set_of(name)].runs;
	for (const struct run *run = runs; run < runs + STREAM_WAYS; run++)
		if (run->began_at == began_at && name >= run->start && name < run->next &&
		    length_of(run) > STREAM_PAGES)
			return (struct stream_verdict){ .kind = RUN_STREAM, .again = run->again };
	return (struct stream_verdict){ .kind = RUN_UNDECIDED };
}
