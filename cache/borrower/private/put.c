#include "cache/borrower/private/private.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define PACING_MOST (500 * MILLISECOND)
enum {
	BUFFERS_LEAST = 1024,
	BUFFERS_MOST = 32768,
	BUFFERS_FOR_EACH_PROCESSOR = 1024,
	RAM_SHARE = 64
};

/* Spares are a stack, so memory that a burst never needed is never touched. */
int puts_init(struct borrower *borrower)
{
	struct put_queue *puts = &borrower->private->puts;
	const struct borrower_options *options = &borrower->options;
	size_t count = clamp_u64(min_u64((uint64_t)options->processors * BUFFERS_FOR_EACH_PROCESSOR,
					 options->ram_bytes / PAGE_BYTES / RAM_SHARE),
				 BUFFERS_LEAST, BUFFERS_MOST);
	list_init(&puts->unrouted);
	pthread_cond_init(&puts->ended, NULL);
	puts->memory = malloc(count * (sizeof(struct put) + PAGE_BYTES) + PAGE_BYTES);
	puts->spares = calloc(count, sizeof(struct put *));
	puts->senders = calloc(borrower_senders(borrower), sizeof(*puts->senders));
	if (!puts->memory || !puts->spares || !puts->senders)
		return -ENOMEM;

	struct put *each = puts->memory;
	uint8_t *pages = (uint8_t *)(each + count);
	pages += -(uintptr_t)pages % PAGE_BYTES;
	for (size_t i = 0; i < count; i++) {
		each[i].page = pages + i * PAGE_BYTES;
		puts->spares[i] = &each[i];
	}
	puts->count = puts->spare_count = (unsigned)count;
	return 0;
}

void puts_destroy(struct put_queue *puts)
{
	free(puts->memory);
	free(puts->spares);
	free(puts->senders);
}

static void give_back(struct put_queue *queue, struct put *const *puts, unsigned count)
{
	if (!count)
		return;
	memcpy(&queue->spares[queue->spare_count], puts, count * sizeof(struct put *));
	queue->spare_count += count;
	pthread_cond_broadcast(&queue->ended);
}

/* ---- Making them ---- */

void put_reserve(struct borrower *borrower, struct put_draft *draft, unsigned pages,
		 struct put_options how)
{
	struct put_queue *queue = &borrower->private->puts;
	if (pages && queue->spare_count == queue->count)
		queue->pace.progress_at = borrower_now(borrower);
	draft->how = how;
	draft->count = 0;
	draft->reserved = (unsigned)min_u64(pages, queue->spare_count);
	queue->spare_count -= draft->reserved;
	memcpy(draft->puts, &queue->spares[queue->spare_count],
	       draft->reserved * sizeof(struct put *));
}

bool put_add(struct borrower *borrower, struct put_draft *draft, struct entry *entry, uint64_t name,
	     const void *page)
{
	if (draft->count == draft->reserved) {
		borrower_tally(borrower, COUNTER_puts_dropped, 1);
		return false;
	}
	struct put *put = draft->puts[draft->count];
	put->name = name;
	put->hash = entry->hash;
	draft->pages[draft->count++] = page;
	entry->sending = true;
	return true;
}

static bool share_extent(const struct put *a, const struct put *b)
{
	return a->name / PLACEMENT_PAGES == b->name / PLACEMENT_PAGES;
}

void put_seal(struct borrower *borrower, struct put_draft *draft)
{
	struct put *first = NULL;
	for (unsigned i = 0; i < draft->count; i++) {
		struct put *put = draft->puts[i];
		*put = (struct put){ put->name, put->hash, draft->how, put->page, .slot = NO_SLOT };
		put->sealed = seal_page(borrower->private->seal, put->name, put->hash,
					draft->pages[i], put->page, &put->seal);
		if (first && share_extent(first, put))
			draft->puts[i - 1]->next = put;
		else
			first = put;
		first->run_pages++;
	}
}

void put_submit(struct borrower *borrower, struct put_draft *draft)
{
	struct put_queue *queue = &borrower->private->puts;
	give_back(queue, draft->puts + draft->count, draft->reserved - draft->count);
	if (!draft->count)
		return;
	for (unsigned i = 0; i < draft->count; i += draft->puts[i]->run_pages)
		list_append(&queue->unrouted, &draft->puts[i]->link);
	unsigned before = queue->unrouted_count;
	queue->unrouted_count += draft->count;
	if (!before)
		queue->route_at = borrower_now(borrower) + PUTS_LINGER;
	if (!before || queue->unrouted_count / BATCH_PAGES != before / BATCH_PAGES)
		borrower_wake(borrower, DUTY_SEND);
}

/* ---- Waiting for the senders ---- */

void puts_flush(struct borrower *borrower)
{
	borrower->private->puts.route_at = 0;
	borrower_wake(borrower, DUTY_SEND);
}

bool puts_await(struct borrower *borrower, uint64_t deadline)
{
	const struct timespec until = clock_timespec(deadline);
	thread_will_sleep();
	return !pthread_cond_clockwait(&borrower->private->puts.ended, &borrower->lock,
				       CLOCK_MONOTONIC, &until) &&
	       clock_now() < deadline;
}

void puts_keep_pace(struct borrower *borrower, unsigned pages)
{
	struct put_queue *queue = &borrower->private->puts;
	while (queue->spare_count < pages && pace_allows(&queue->pace, borrower_now(borrower))) {
		pthread_mutex_unlock(&borrower->lock);
		borrower->options.sleep(PACE_STEP);
		pthread_mutex_lock(&borrower->lock);
	}
}

void borrower_await_senders(struct borrower *borrower)
{
	if (borrower->options.fallback && !classes_set_the_pace(borrower))
		return;
	const struct put_queue *queue = &borrower->private->puts;
	uint64_t deadline = clock_now() + PACING_MOST;
	pthread_mutex_lock(&borrower->lock);
	while (queue->spare_count < queue->count / 2 &&
	       any_peer_takes(borrower, (struct put_options){ .may_stay = true }) &&
	       puts_await(borrower, deadline))
		continue;
	pthread_mutex_unlock(&borrower->lock);
}

/* ---- Ending them ---- */

static void visit_extent(struct borrower *borrower, struct put *const *puts, unsigned count,
			 put_visitor *visit, void *context)
{
	uint64_t first = puts[0]->name, last = first;
	for (unsigned i = 1; i < count; i++) {
		first = min_u64(first, puts[i]->name);
		last = max_u64(last, puts[i]->name);
	}
	unsigned span = (unsigned)(last - first + 1);
	struct entry *entries[PLACEMENT_PAGES];
	bool idle = false;
	struct catalog *catalog = catalog_lock(borrower, first);
	struct cached_file *file = catalog_file_of(catalog, first);
	catalog_find_run(catalog, first, span, entries);
	for (unsigned i = 0; i < count; i++) {
		struct entry *entry = entries[puts[i]->name - first];
		bool current = entry && entry->known && entry->hash == puts[i]->hash;
		visit(context, puts[i], file, current ? entry : NULL);
		idle |= current && !entry_has_purpose(entry);
	}
	if (idle)
		catalog_prune(catalog, first, span);
	catalog_unlock(catalog);
}

void puts_visit(struct borrower *borrower, struct put *const *puts, unsigned count,
		put_visitor *visit, void *context)
{
	for (unsigned first = 0, end; first < count; first = end) {
		for (end = first + 1; end < count && share_extent(puts[first], puts[end]);)
			end++;
		visit_extent(borrower, puts + first, end - first, visit, context);
	}
}

void puts_end(struct borrower *borrower, struct put *const *puts, unsigned count)
{
	struct put_queue *queue = &borrower->private->puts;
	for (unsigned i = 0; i < count; i++) {
		const struct put *put = puts[i];
		if (put->arrived && put->how.then_drop)
			sweep_drop(borrower, put->name);
		queue->warm_declines += put->arrived && put->how.warm && put->slot == NO_SLOT;
	}
	give_back(queue, puts, count);
}

/* A page that went astray is probably still in the kernel's cache, and can be swept up later. */
static void requeue(void *borrower, struct put *put, struct cached_file *file, struct entry *entry)
{
	(void)file;
	if (put->grows)
		put->grows->growing--;
	if (!entry)
		return;
	entry->sending = false;
	struct job_state *job = job_find(borrower, put->how.job);
	if (job && !put->how.moving && !put->how.stream)
		job_queue(borrower, job, entry, put->name);
}

void puts_drop(struct borrower *borrower, struct put *const *puts, unsigned count)
{
	puts_visit(borrower, puts, count, requeue, borrower);
	borrower_tally(borrower, COUNTER_puts_dropped, count);
	give_back(&borrower->private->puts, puts, count);
}
