#include "fs/policy/ways.h"

#include <stdlib.h>

#include "base/clock.h"

#define JOB_IDLE_NS (60 * SECOND)     /* after this, a job's footprint starts again */
#define INHERITED_NS (600 * SECOND)   /* for this long, new jobs start from another's */
#define MEASURE_EVERY_NS (2 * SECOND) /* at most, an open that could pass through does not */

enum {
	SET_SLOTS = 4,
	JOB_SLOTS = 1024,
	HOT_SHARE = 8,	    /* of its RAM: so little is kept even for a job that is short of it */
	PRESSED_SHARE = 32, /* before it has read this much, pages go for other reasons */
	PEEKS_MOST = 8,	    /* opens in a row that read next to nothing */
	STRIKES_MOST = 5,   /* by then one direct open in 512 is a trial */
	MEASURE_EVERY = 32,
};

enum habit_level { OF_THREAD, OF_JOB, OF_PROGRAM, HABIT_LEVELS };

struct history_slot {
	uint64_t key, used_at; /* the key is 0 while it is free */
};

struct habit {
	struct history_slot slot;
	struct habit_score {
		enum access_pattern pattern;
		uint16_t streak; /* files in a row that were read in large pieces */
		uint8_t strikes; /* direct opens that turned out wrong */
		uint8_t peeks;
	} score;

	/* Only OF_PROGRAM. */
	uint64_t footprint, footprint_at;
	uint64_t passed, measured_at;
};

struct job_history {
	struct history_slot slot;
	uint64_t ram_bytes;
	uint64_t read, filled; /* its clocks: all bytes but hot ones, and those that were cached */
	uint64_t footprint;    /* about how much it reads before it comes back to a file */
};

struct ways {
	uint64_t read; /* the mount's clock, which no job's is ahead of */
	struct job_history jobs[JOB_SLOTS];
	size_t habit_count;
	struct habit habits[];
};

struct ways *ways_create(size_t habits)
{
	habits = max_u64(habits / SET_SLOTS, 1) * SET_SLOTS;
	struct ways *ways = calloc(1, sizeof(*ways) + habits * sizeof(struct habit));
	if (!ways)
		return NULL;
	ways->read = 1;
	ways->habit_count = habits;
	return ways;
}

/* ---- The history ---- */

/* The key's slot if it has one, else the one that it would take. */
static void *slot_for(void *slots, size_t count, size_t slot_bytes, uint64_t key)
{
	char *set = (char *)slots + (key >> 1) % (count / SET_SLOTS) * SET_SLOTS * slot_bytes;
	struct history_slot *oldest = (void *)set;
	for (unsigned i = 0; i < SET_SLOTS; i++) {
		struct history_slot *slot = (void *)(set + i * slot_bytes);
		if (slot->key == key)
			return slot;
		if (slot->used_at < oldest->used_at)
			oldest = slot;
	}
	return oldest;
}

static uint64_t job_key(uint64_t job)
{
	return mix64(job) | 1;
}

static struct job_history *job_slot(struct ways *ways, uint64_t job)
{
	return slot_for(ways->jobs, JOB_SLOTS, sizeof(*ways->jobs), job_key(job));
}

static struct job_history *job_of(struct ways *ways, const struct way_opener *opener, uint64_t now)
{
	struct job_history *job = job_slot(ways, opener->job);
	if (job->slot.key != job_key(opener->job))
		*job = (struct job_history){ .slot.key = job_key(opener->job),
					     .read = ways->read,
					     .filled = ways->read };
	if (now > job->slot.used_at + JOB_IDLE_NS)
		job->footprint = 0;
	job->slot.used_at = now;
	job->ram_bytes = opener->ram_bytes ? opener->ram_bytes : UINT64_MAX;
	return job;
}

static uint64_t habit_key(const struct way_opener *opener, enum habit_level level)
{
	uint64_t key = mix64(mix64(opener->scope) + opener->program) +
		       (opener->file_size > SMALL_FILE_BYTES_MOST);
	if (level <= OF_JOB)
		key = mix64(key) + opener->job;
	if (level == OF_THREAD)
		key = mix64(key) + opener->thread;
	return mix64(key) | 1;
}

/* A new one starts with `score`. */
static struct habit *habit_of(struct ways *ways, const struct way_opener *opener,
			      enum habit_level level, struct habit_score score, uint64_t now)
{
	uint64_t key = habit_key(opener, level);
	struct habit *habit = slot_for(ways->habits, ways->habit_count, sizeof(*habit), key);
	if (habit->slot.key != key)
		*habit = (struct habit){ .slot.key = key, .score = score, .measured_at = now };
	habit->slot.used_at = now;
	return habit;
}

static struct habit_score closest_score(struct ways *ways, const struct way_opener *opener)
{
	for (enum habit_level level = OF_THREAD; level < HABIT_LEVELS; level++) {
		uint64_t key = habit_key(opener, level);
		struct habit *habit =
			slot_for(ways->habits, ways->habit_count, sizeof(*habit), key);
		if (habit->slot.key == key && habit->score.pattern != ACCESS_UNKNOWN)
			return habit->score;
	}
	return (struct habit_score){ 0 };
}

static struct habit *program_of(struct ways *ways, const struct way_opener *opener, uint64_t now)
{
	struct habit *program = habit_of(ways, opener, OF_PROGRAM, (struct habit_score){ 0 }, now);
	if (now > program->footprint_at + INHERITED_NS)
		program->footprint = 0;
	return program;
}

/* ---- Choosing ---- */

/* A wrong direct open is dear, so each one makes the next wait for four times the evidence. */
static unsigned streak_needed(struct habit_score score)
{
	return score.strikes ? 1U << (2 * score.strikes - 1) : 1;
}

static bool earns_direct(struct habit_score score)
{
	return score.streak >= streak_needed(score);
}

static bool is_resident(struct ways *ways, const struct file_history *file, uint64_t size)
{
	const struct job_history *filler = job_slot(ways, file->job);
	return file->resident && filler->slot.key == job_key(file->job) &&
	       filler->filled - file->filled_at + size <= filler->ram_bytes;
}

/* The file itself, and all that has been read since. */
static uint64_t reuse_distance(const struct ways *ways, const struct job_history *job,
			       const struct way_opener *opener, const struct file_history *file)
{
	return opener->file_size +
	       (file->job == opener->job ? job->read - file->read_at : ways->read - file->mount_at);
}

static enum file_reuse reuse_of(const struct ways *ways, const struct job_history *job,
				const struct way_opener *opener, const struct file_history *file,
				bool short_of_ram)
{
	if (!file->mount_at)
		return REUSE_NONE;
	/* The job's own memory may leave the page cache much less than its limit. */
	uint64_t room = file->evicted && short_of_ram ? job->ram_bytes / HOT_SHARE : job->ram_bytes;
	if (reuse_distance(ways, job, opener, file) <= room)
		return REUSE_NEAR;
	return file->job == opener->job ? REUSE_FAR : REUSE_NONE;
}

/* Passed-through reads are not seen, so they would never show a change of habit or of speeds. */
static bool is_due_to_be_measured(struct habit *program, uint64_t now)
{
	if (++program->passed <= MEASURE_EVERY || now < program->measured_at + MEASURE_EVERY_NS)
		return false;
	program->passed = 0;
	program->measured_at = now;
	return true;
}

static bool would_pass(const struct way_opener *opener, struct habit_score score,
		       struct way_choices choices)
{
	return choices.may_pass && opener->file_size > SMALL_FILE_BYTES_MOST &&
	       score.pattern != ACCESS_UNKNOWN && score.pattern != ACCESS_SCATTERED;
}

bool ways_hinges_on_residence(struct ways *ways, const struct way_opener *opener,
			      const struct file_history *file, struct way_choices choices)
{
	struct habit_score score = closest_score(ways, opener);
	return would_pass(opener, score, choices) ||
	       (earns_direct(score) && !is_resident(ways, file, opener->file_size));
}

enum way ways_choose(struct ways *ways, struct way_ticket *ticket, const struct file_history *file,
		     struct way_choices choices, uint64_t now)
{
	const struct way_opener *opener = &ticket->opener;
	struct job_history *job = job_of(ways, opener, now);
	struct habit_score score = closest_score(ways, opener);
	struct habit *program = program_of(ways, opener, now);
	ticket->reuse = reuse_of(ways, job, opener, file, choices.short_of_ram);
	ticket->resident =
		choices.residence == RESIDENT || (choices.residence == RESIDENCE_UNKNOWN &&
						  is_resident(ways, file, opener->file_size));
	if (ticket->reuse == REUSE_FAR)
		job->footprint = max_u64(job->footprint, reuse_distance(ways, job, opener, file));
	if (opener->file_size <= TINY_FILE_BYTES || choices.residence == RESIDENT ||
	    (ticket->resident && !file->evicted))
		return WAY_CACHED;

	uint64_t footprint = max_u64(job->footprint, program->footprint) + opener->file_size;
	bool outgrows = footprint >
			(choices.short_of_ram ? opener->ram_bytes / PRESSED_SHARE : job->ram_bytes);
	if (earns_direct(score) && ticket->reuse != REUSE_NEAR && outgrows)
		ticket->otherwise = WAY_DIRECT;
	bool passes = !ticket->resident && would_pass(opener, score, choices) &&
		      !is_due_to_be_measured(program, now);
	return passes ? WAY_PASSTHROUGH : ticket->otherwise;
}

/* ---- Learning ---- */

static void score_pattern(struct habit_score *score, struct way_report report, bool first)
{
	enum access_pattern pattern = report.pattern;
	if (pattern == ACCESS_UNKNOWN) {
		if (score->peeks < PEEKS_MOST && ++score->peeks < PEEKS_MOST)
			return;
		pattern = ACCESS_SCATTERED;
	} else {
		score->peeks = 0;
	}

	if (pattern != ACCESS_LARGE_PIECES) {
		if (report.way == WAY_DIRECT && earns_direct(*score) &&
		    score->strikes < STRIKES_MOST)
			score->strikes++;
		score->streak = 0;
	} else if ((first || !score->streak) && score->streak < UINT16_MAX) {
		score->streak++;
		if (score->strikes && score->streak >= 4 * streak_needed(*score))
			score->strikes--;
	}
	score->pattern = pattern;
}

static void learn_habits(struct ways *ways, struct way_ticket *ticket, struct way_report report,
			 uint64_t now)
{
	bool peeked = report.closed && report.bytes && !ticket->judged;
	if (report.pattern == ACCESS_UNKNOWN && !peeked)
		return;
	struct habit_score above = { 0 };
	for (int level = OF_PROGRAM; level >= OF_THREAD; level--) {
		struct habit *habit =
			habit_of(ways, &ticket->opener, (enum habit_level)level, above, now);
		above = habit->score;
		score_pattern(&habit->score, report, !ticket->judged);
	}
	ticket->judged = true;
}

/* Files that come back soon show that the data fits after all. */
static void learn_footprint(struct job_history *job, struct habit *program, enum file_reuse reuse,
			    uint64_t bytes, uint64_t now)
{
	if (reuse == REUSE_NONE)
		job->footprint += bytes;
	if (reuse == REUSE_NEAR) {
		job->footprint = less(job->footprint, bytes);
		program->footprint = less(program->footprint, bytes);
	} else if (job->footprint >= program->footprint) {
		program->footprint = job->footprint;
		program->footprint_at = now;
	}
}

/* The page cache is taken to hold a job's last fills. A file that outlasts that counts as new. */
static void learn_hit(struct ways *ways, struct job_history *job, const struct way_opener *opener,
		      struct file_history *file)
{
	if (!is_resident(ways, file, opener->file_size)) {
		file->job = opener->job;
		file->filled_at = job->filled += opener->file_size;
		file->resident = true;
	}
	if (file->job == opener->job)
		file->read_at = job->read;
	file->mount_at = ways->read;
	file->evicted = false;
}

static void learn_clocks(struct ways *ways, struct way_ticket *ticket, struct file_history *file,
			 struct way_report report, uint64_t now)
{
	const struct way_opener *opener = &ticket->opener;
	uint64_t size = opener->file_size;
	/* Hits send no READ. They take room all the same, unless they are of a few hot files. */
	bool hit = report.closed && report.way == WAY_CACHED && report.bytes < size / 2 &&
		   (ticket->resident || (file->resident && !report.bytes));
	uint64_t seen = hit && ticket->reuse == REUSE_FAR ? size : min_u64(report.bytes, size);
	uint64_t bytes = less(seen, ticket->bytes);
	uint64_t filled = less(min_u64(report.paged_bytes, size), ticket->paged_bytes);
	ticket->bytes += bytes;
	ticket->paged_bytes += filled;

	struct job_history *job = job_of(ways, opener, now);
	ways->read += bytes;
	job->read += bytes;
	job->filled += filled;
	learn_footprint(job, program_of(ways, opener, now), ticket->reuse, bytes, now);

	bool paged = report.paged_bytes >= size / 2;
	if (hit)
		learn_hit(ways, job, opener, file);
	else if (report.bytes >= size / 2)
		*file = (struct file_history){ .job = opener->job,
					       .read_at = job->read,
					       .filled_at = job->filled,
					       .mount_at = ways->read,
					       .resident = paged,
					       .evicted =
						       paged ? ticket->resident : file->evicted };
}

void ways_learn(struct ways *ways, struct way_ticket *ticket, struct file_history *file,
		struct way_report report, uint64_t now)
{
	if (report.way != WAY_PASSTHROUGH)
		learn_habits(ways, ticket, report, now);
	learn_clocks(ways, ticket, file, report, now);
}
