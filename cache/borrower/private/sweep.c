/* Carries out cache/policy/capture.h: probes each job's old pages, and fetches back from the kernel
 * those that it is about to evict. What is given a record has the lock of its shard too. */
#include "cache/borrower/private/private.h"

#include <string.h>

#define HELD_RETRY_AFTER (20 * MILLISECOND)
enum {
	ROTATED_AT_ONCE = 4096,
	DEAD_RECORDS_ALLOWED = 4096,
	DROPS_MAX = 16384,
	STEPS_AT_ONCE = 512,
};

static struct action *add_action(struct action_list *list, int kind, const struct cached_file *file,
				 uint64_t record, const struct job_state *job)
{
	struct action *action = &list->actions[list->count++];
	*action = (struct action){ .kind = kind,
				   .node = file->node,
				   .first = page_index(record),
				   .count = 1,
				   .name = record,
				   .job = job ? job->job.id : 0 };
	return action;
}

static struct entry *queued_entry(const struct borrower *borrower, uint64_t record)
{
	struct entry *entry = catalog_find(catalog_of(borrower, record), record & ~RECORD_STREAM);
	return entry && entry->queued ? entry : NULL;
}

static void give_up_on(struct borrower *borrower, struct entry *entry, uint64_t record)
{
	entry_unqueue(borrower, entry, record);
	catalog_prune(catalog_of(borrower, record), record & ~RECORD_STREAM, 1);
}

static void count_lost(struct borrower *borrower, struct job_state *job, unsigned pages,
		       uint64_t now)
{
	borrower_tally(borrower, COUNTER_capture_lost, pages);
	if (job)
		capture_lost(&job->capture, pages, now);
}

/* The file of a queued page, or NULL if the kernel has forgotten it, and the page with it. */
static struct cached_file *file_in_kernel(struct borrower *borrower, struct job_state *job,
					  struct entry *entry, uint64_t record, uint64_t now)
{
	struct cached_file *file =
		catalog_file_of(catalog_of(borrower, record), record & ~RECORD_STREAM);
	if (file->node)
		return file;
	give_up_on(borrower, entry, record);
	count_lost(borrower, job, 1, now);
	return NULL;
}

void sweep_drop(struct borrower *borrower, uint64_t name)
{
	if (borrower->private->sweep.drops.length < DROPS_MAX &&
	    queue_push(&borrower->private->sweep.drops, &name))
		borrower_wake(borrower, DUTY_CAPTURE);
}

void sweep_list_drops(struct borrower *borrower, struct action_list *list)
{
	struct action *last = NULL;
	uint64_t name;
	while (list->count < list->most && queue_take(&borrower->private->sweep.drops, &name, 1)) {
		struct catalog *catalog = catalog_lock(borrower, name);
		const struct cached_file *file = catalog_file_of(catalog, name);
		bool cached = file && file->node && !queued_entry(borrower, name);
		if (cached && last && last->name + last->count == name &&
		    last->node == file->node && last->count < ACTION_PAGES_MAX)
			last->count++;
		else if (cached)
			last = add_action(list, ACTION_DROP, file, name, NULL);
		catalog_unlock(catalog);
	}
}

static bool is_exclusive(const struct job_state *job, const struct cached_file *file)
{
	return job->capture.exclusive && file->pages > SMALL_FILE_PAGES;
}

static bool needs_sending(const struct borrower *borrower, const struct entry *entry)
{
	return entry->known && !entry->sending && !claim_peer(borrower, entry);
}

static void begin_retrieval(struct borrower *borrower, struct job_state *job, struct entry *entry)
{
	entry_unqueue(borrower, entry, 0);
	entry->sending = true;
	entry->mark = capture_mark(&job->capture);
	borrower->private->sweep.retrieving++;
}

/* Takes along the pages that follow in the file, while they are next in the order too. */
static void retrieve(struct borrower *borrower, struct job_state *job, struct action_list *list,
		     const struct cached_file *file, struct entry *entry, uint64_t record)
{
	struct action *action = add_action(list, ACTION_RETRIEVE, file, record, job);
	begin_retrieval(borrower, job, entry);

	struct queue *order = &job->capture.order;
	while (action->count < ACTION_PAGES_MAX && order->length &&
	       *(uint64_t *)queue_at(order, 0) == record + action->count &&
	       action->first + action->count < INDEX_LIMIT) {
		entry = queued_entry(borrower, record + action->count);
		if (!entry || entry->mark || !needs_sending(borrower, entry))
			break;
		queue_pop(order);
		begin_retrieval(borrower, job, entry);
		action->count++;
	}
}

/* Deals with a record that has just left the order. */
static void sweep(struct borrower *borrower, struct job_state *job, struct action_list *list,
		  uint64_t record)
{
	struct entry *entry = queued_entry(borrower, record);
	struct cached_file *file =
		entry ? file_in_kernel(borrower, job, entry, record, list->now) : NULL;
	if (!file)
		return;

	if (entry->mark && queue_push(&job->capture.order, &record)) {
		entry->mark--;
		add_action(list, ACTION_PROBE, file, record, job);
	} else if (needs_sending(borrower, entry)) {
		retrieve(borrower, job, list, file, entry, record);
	} else {
		if (is_exclusive(job, file) && claim_peer(borrower, entry))
			sweep_drop(borrower, record & ~RECORD_STREAM);
		give_up_on(borrower, entry, record);
	}
}

/* How long the sweep must wait before it takes this record; 0 if it need not. */
static uint64_t sweep_delay(const struct borrower *borrower, const struct job_state *job,
			    uint64_t record, uint64_t now)
{
	if (puts_to_spare(&borrower->private->puts) <
	    borrower->private->sweep.retrieving + ACTION_PAGES_MAX)
		return RETRY_AFTER;
	if (!job->capture.exclusive && borrower->options.filter != FILTER_OFF &&
	    streams_undecided(&borrower->private->streams, record & ~RECORD_STREAM, now))
		return HELD_RETRY_AFTER;
	return 0;
}

static void probe(struct borrower *borrower, struct job_state *job, struct action_list *list,
		  uint64_t record, size_t position)
{
	struct entry *entry = queued_entry(borrower, record);
	if (!entry)
		return;
	const struct cached_file *file = file_in_kernel(borrower, job, entry, record, list->now);
	if (file)
		add_action(list, ACTION_PROBE, file, record, job)->position = position;
	else
		capture_follow_up(&job->capture, position);
}

/* Returns whether the job may have more to do at once. */
static bool take_step(struct borrower *borrower, struct job_state *job, struct action_list *list,
		      enum capture_step step, uint64_t record, size_t position)
{
	if (step == CAPTURE_PROBE) {
		probe(borrower, job, list, record, position);
		return true;
	}
	if (step == CAPTURE_DISCARD) {
		queue_pop(&job->capture.order);
		struct entry *entry = queued_entry(borrower, record);
		if (entry)
			give_up_on(borrower, entry, record);
		return true;
	}

	uint64_t delay = sweep_delay(borrower, job, record, list->now);
	if (delay) {
		job->resumes_at = list->now + delay;
		list->due = min_u64(list->due, job->resumes_at);
		return false;
	}
	queue_pop(&job->capture.order);
	sweep(borrower, job, list, record);
	return true;
}

static bool step_job(struct borrower *borrower, struct job_state *job, struct action_list *list,
		     bool can_send)
{
	size_t position;
	enum capture_step step = capture_next(&job->capture, can_send, list->now, &position);
	if (step == CAPTURE_REST)
		return false;
	uint64_t record = *(uint64_t *)queue_at(&job->capture.order, position);
	struct catalog *catalog = catalog_lock(borrower, record);
	bool more = take_step(borrower, job, list, step, record, position);
	catalog_unlock(catalog);
	return more;
}

void sweep_job(struct borrower *borrower, struct job_state *job, struct action_list *list)
{
	if (!job->capture.order.length)
		return;
	bool can_send = any_peer_takes(borrower, job_put_options(job));
	for (unsigned steps = 0; list->count < list->most && steps < STEPS_AT_ONCE; steps++)
		if (!step_job(borrower, job, list, can_send))
			return;
	list->due = list->now;
}

static void probed(struct borrower *borrower, const struct action *action, size_t length)
{
	if (length)
		return;
	pthread_mutex_lock(&borrower->lock);
	struct catalog *catalog = catalog_lock(borrower, action->name);
	struct entry *entry = queued_entry(borrower, action->name);
	if (entry) {
		give_up_on(borrower, entry, action->name);
		struct job_state *job = job_find(borrower, action->job);
		count_lost(borrower, job, 1, borrower_now(borrower));
		if (job)
			capture_follow_up(&job->capture, action->position);
		borrower_wake(borrower, DUTY_CAPTURE);
	}
	catalog_unlock(catalog);
	pthread_mutex_unlock(&borrower->lock);
}

/* Without the lock. A page is NULL if the kernel no longer had it. What the kernel gives may be
 * dirty, or newer than the backing file: it is sent only if it has the hash that was recorded. */
static void take_retrieved(struct borrower *borrower, const struct action *action,
			   struct put_draft *draft, const uint8_t *const *pages,
			   const uint64_t *hashes)
{
	uint64_t first = action->name & ~RECORD_STREAM;
	struct catalog *catalog = catalog_lock(borrower, first);
	const struct cached_file *file = catalog_file_of(catalog, first);
	draft->how.then_drop = file && borrower->options.strategy == STRATEGY_EXCLUSIVE &&
			       file->pages > SMALL_FILE_PAGES;
	for (unsigned i = 0; i < action->count; i++) {
		struct entry *entry = catalog_find(catalog, first + i);
		if (!entry || !entry->sending)
			continue;
		entry->sending = false;
		if (!pages[i] || !entry->known || entry->hash != hashes[i] ||
		    !put_add(borrower, draft, entry, first + i, pages[i]))
			catalog_prune(catalog, first + i, 1);
	}
	catalog_unlock(catalog);
}

void borrower_retrieved(struct borrower *borrower, const struct action *action, const void *bytes,
			size_t length)
{
	if (action->kind == ACTION_PROBE) {
		probed(borrower, action, length);
		return;
	}

	uint8_t last[PAGE_BYTES];
	const uint8_t *pages[ACTION_PAGES_MAX] = { 0 };
	uint64_t hashes[ACTION_PAGES_MAX] = { 0 };
	unsigned present = (unsigned)min_u64(pages_in(length), action->count);
	for (unsigned i = 0; i < present; i++) {
		size_t left = length - i * PAGE_BYTES;
		pages[i] = (const uint8_t *)bytes + i * PAGE_BYTES;
		if (left < PAGE_BYTES) {
			memset(last + left, 0, PAGE_BYTES - left);
			pages[i] = memcpy(last, pages[i], left);
		}
		hashes[i] = seal_hash(borrower->private->seal, pages[i]);
	}
	borrower_tally(borrower, COUNTER_capture_retrieved, present);

	pthread_mutex_lock(&borrower->lock);
	borrower->private->sweep.retrieving -= action->count;
	struct job_state *job = job_find(borrower, action->job);
	struct put_options how = job ? job_put_options(job) : (struct put_options){ .job = NO_JOB };
	how.stream = action->name & RECORD_STREAM;
	struct put_draft draft;
	put_reserve(borrower, &draft, job ? present : 0, how);
	if (job)
		capture_saved(&job->capture, present);
	count_lost(borrower, job, action->count - present, borrower_now(borrower));
	pthread_mutex_unlock(&borrower->lock);

	take_retrieved(borrower, action, &draft, pages, hashes);
	put_seal(borrower, &draft);
	pthread_mutex_lock(&borrower->lock);
	put_submit(borrower, &draft);
	pthread_cond_broadcast(&borrower->private->puts.ended); /* some may not have been put */
	pthread_mutex_unlock(&borrower->lock);
}

/* A page that was deleted and filled again has several records, which look alike. The first to come
 * round marks the entry with the number of this turn, and so the others are known for doubles. */
static void rotate_record(struct borrower *borrower, struct queue *order, uint64_t record)
{
	struct entry *entry = queued_entry(borrower, record);
	if (!entry || (!entry->tenancy && entry->slot == borrower->private->sweep.tidy_turn))
		return;
	if (entry->tenancy) { /* it is safe already */
		give_up_on(borrower, entry, record);
		return;
	}
	entry->slot = borrower->private->sweep.tidy_turn;
	if (!queue_push(order, &record))
		give_up_on(borrower, entry, record);
}

static void rotate(struct borrower *borrower, struct job_state *job, size_t most)
{
	uint64_t record;
	for (; most && job->untidied; most--, job->untidied--) {
		if (!queue_take(&job->capture.order, &record, 1))
			continue;
		struct catalog *catalog = catalog_lock(borrower, record);
		rotate_record(borrower, &job->capture.order, record);
		catalog_unlock(catalog);
	}
}

/* While a job is calm nothing leaves its order, so the records of deleted pages would pile up. */
uint64_t sweep_tidy(struct borrower *borrower, uint64_t now)
{
	uint64_t records = 0;
	for (unsigned i = 0; i < borrower->jobs.count; i++)
		if (!borrower->jobs.at[i]->capture.pressed)
			records += borrower->jobs.at[i]->capture.order.length;
	bool crowded =
		records > borrower->jobs.queued + borrower->jobs.queued / 2 + DEAD_RECORDS_ALLOWED;

	for (unsigned i = 0; i < borrower->jobs.count; i++) {
		struct job_state *job = borrower->jobs.at[i];
		if (job->untidied && !job->capture.pressed) {
			rotate(borrower, job, ROTATED_AT_ONCE);
			return now;
		}
	}
	for (unsigned i = 0; i < borrower->jobs.count; i++)
		borrower->jobs.at[i]->untidied =
			crowded ? borrower->jobs.at[i]->capture.order.length : 0;
	borrower->private->sweep.tidy_turn = borrower->private->sweep.tidy_turn % UINT32_MAX + 1;
	return crowded ? now : NEVER;
}

static void discard_some(struct borrower *borrower, struct shard *shard)
{
	uint64_t *name = queue_at(&shard->discards, 0);
	struct cached_file *file = catalog_file_of(&shard->catalog, *name);
	uint64_t next = catalog_visit(&shard->catalog, file, page_index(*name), INDEX_LIMIT,
				      entry_abandon, borrower);
	if (next < INDEX_LIMIT) {
		*name = page_name(file, next);
		return;
	}
	queue_pop(&shard->discards);
	file->held = false;
	catalog_prune_file(&shard->catalog, file);
}

bool sweep_discarded_files(struct borrower *borrower)
{
	bool any = false;
	for (unsigned i = 0; i < borrower->shards.count; i++) {
		struct shard *shard = &borrower->shards.at[i];
		struct catalog *catalog = shard_lock(shard);
		any |= shard->discards.length != 0;
		if (shard->discards.length)
			discard_some(borrower, shard);
		catalog_unlock(catalog);
	}
	return any;
}
