#include "cache/lender_state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "base/clock.h"

/* A tenant keeps its share through a short loss of connection, or a pause between jobs. */
#define ABSENT_AFTER (3 * SECOND)
#define IDLE_AFTER (600 * SECOND)
#define FORGOTTEN_AFTER (600 * SECOND)
enum { TENANTS_MAX = 4096, ADVISED_AT_ONCE = 256 };

int lender_create(const struct lender_options *options, struct lender **out, struct error *why)
{
	struct lender *lender = calloc(1, sizeof(*lender));
	if (!lender || table_init(&lender->tenants_by_id)) {
		free(lender);
		return error_set(why, -ENOMEM, "out of memory while starting the lender");
	}
	lender->options = *options;
	if (!options->now)
		lender->options.now = clock_now;
	lender->random = options->seed;
	if (!options->seed && getrandom(&lender->random, sizeof(lender->random), 0) < 0)
		lender->random = clock_now();
	lender->budget_bytes = options->limit_bytes;
	thread_init_lock(&lender->lock);
	list_init(&lender->tenants);
	list_init(&lender->leaving);
	list_init(&lender->read);

	int err = arena_init(&lender->arena, options->limit_bytes, options->pinned, why);
	if (err) {
		lender_destroy(lender);
		return err;
	}
	*out = lender;
	return 0;
}

void lender_drop_chunk(struct lender *lender, struct chunk *chunk)
{
	if (chunk->leaves_at)
		lender->leaving_count--;
	tenant_drop_chunk(chunk);
}

void lender_empty_tenant(struct lender *lender, struct tenant *tenant)
{
	list_for_each (at, &lender->leaving) {
		struct chunk *chunk = container_of(at, struct chunk, link);
		if (chunk->tenant == tenant)
			lender_drop_chunk(lender, chunk);
	}
	list_for_each (at, &tenant->chunks) {
		lender_drop_chunk(lender, container_of(at, struct chunk, link));
		queue_clear(&tenant->notices); /* no one will collect them */
	}
}

static void remove_tenant(struct lender *lender, struct tenant *tenant)
{
	lender_empty_tenant(lender, tenant);
	table_remove(&lender->tenants_by_id, &tenant->by_id);
	list_remove(&tenant->link);
	tenant_destroy(tenant);
}

void lender_destroy(struct lender *lender)
{
	if (!lender)
		return;
	list_for_each (at, &lender->tenants)
		remove_tenant(lender, container_of(at, struct tenant, link));
	table_destroy(&lender->tenants_by_id);
	arena_destroy(&lender->arena);
	pthread_mutex_destroy(&lender->lock);
	free(lender);
}

static bool remove_a_disconnected_tenant(struct lender *lender)
{
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (!tenant->connections) {
			remove_tenant(lender, tenant);
			return true;
		}
	}
	return false;
}

struct tenant *lender_tenant(struct lender *lender, const struct rpc_client *client)
{
	uint64_t key;
	memcpy(&key, client->id, sizeof(key));
	struct table_item *item = table_find(&lender->tenants_by_id, key);
	for (; item; item = table_find_next(item)) {
		struct tenant *tenant = container_of(item, struct tenant, by_id);
		if (!memcmp(tenant->id, client->id, sizeof(tenant->id)))
			return tenant;
	}

	if (lender->tenants_by_id.count == TENANTS_MAX && !remove_a_disconnected_tenant(lender))
		return NULL;
	struct tenant *tenant =
		tenant_create(&lender->arena, client, random_next(&lender->random) | 1);
	if (!tenant)
		return NULL;
	tenant->used_at = tenant->left_at = lender->options.now();
	table_insert(&lender->tenants_by_id, &tenant->by_id, key);
	list_append(&lender->tenants, &tenant->link);
	return tenant;
}

static uint32_t budget_chunks(const struct lender *lender)
{
	return (uint32_t)min_u64(lender->budget_bytes / arena_chunk_cost(&lender->arena),
				 lender->arena.chunk_limit);
}

static bool has_no_claim(const struct tenant *tenant, uint64_t now)
{
	return (!tenant->connections && now >= tenant->left_at + ABSENT_AFTER) ||
	       now >= tenant->used_at + IDLE_AFTER;
}

/* Who gives up the next chunk: a tenant with no claim, or else the largest. This tends to equal
 * shares for those who want more, while those who want less keep all that they have. */
static struct tenant *next_to_give(const struct lender *lender, const struct tenant *except,
				   uint64_t now)
{
	struct tenant *largest = NULL;
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (tenant == except || !tenant->chunk_count)
			continue;
		if (has_no_claim(tenant, now))
			return tenant;
		if (!largest || tenant->chunk_count > largest->chunk_count)
			largest = tenant;
	}
	return largest;
}

/* How many chunks the giver owes the taker. */
static uint32_t owed(const struct tenant *giver, const struct tenant *taker, uint64_t now)
{
	if (!giver)
		return 0;
	if (has_no_claim(giver, now))
		return giver->chunk_count;
	if (giver->chunk_count <= taker->chunk_count)
		return 0;
	return (giver->chunk_count - taker->chunk_count) / 2;
}

bool lender_grow(struct lender *lender, struct tenant *tenant, uint64_t now)
{
	if (lender->arena.chunks_held >= budget_chunks(lender)) {
		struct tenant *giver = next_to_give(lender, tenant, now);
		if (!owed(giver, tenant, now))
			return false;
		struct chunk *chunk = tenant_coldest(giver);
		counter_add(lender->options.counters, COUNTER_lender_evicted, chunk->used);
		lender_drop_chunk(lender, chunk);
	}
	return tenant_grow(tenant);
}

uint64_t lender_capacity(const struct lender *lender)
{
	return (uint64_t)budget_chunks(lender) * lender->arena.chunk_slots;
}

uint64_t lender_room(const struct lender *lender, const struct tenant *tenant, uint64_t now)
{
	uint64_t chunks = tenant->chunk_count;
	if (lender->arena.chunks_held < budget_chunks(lender))
		chunks += budget_chunks(lender) - lender->arena.chunks_held;
	else
		chunks += owed(next_to_give(lender, tenant, now), tenant, now);
	return chunks * lender->arena.chunk_slots - tenant->pages;
}

/* Moves one chunk towards the budget; false once there is nothing to do. */
static bool shrink_one(struct lender *lender, uint64_t grace_ns)
{
	uint32_t counted = lender->arena.chunks_held - (grace_ns ? lender->leaving_count : 0);
	if (counted <= budget_chunks(lender))
		return false;
	if (!grace_ns && lender->leaving_count) {
		lender_drop_chunk(lender, list_first(&lender->leaving, struct chunk, link));
		return true;
	}

	uint64_t now = lender->options.now();
	struct chunk *chunk = tenant_coldest(next_to_give(lender, NULL, now));
	counter_add(lender->options.counters, COUNTER_lender_given_back_bytes,
		    arena_chunk_cost(&lender->arena));
	if (grace_ns && chunk->tenant->connections && chunk->used) {
		tenant_give_notice(chunk, now + grace_ns);
		list_append(&lender->leaving, &chunk->link);
		lender->leaving_count++;
	} else {
		lender_drop_chunk(lender, chunk);
	}
	return true;
}

void lender_set_budget(struct lender *lender, uint64_t bytes, uint64_t grace_ns)
{
	pthread_mutex_lock(&lender->lock);
	lender->budget_bytes = min_u64(bytes, lender->options.limit_bytes);
	while (shrink_one(lender, grace_ns))
		thread_share_lock(&lender->lock);
	pthread_mutex_unlock(&lender->lock);
}

void lender_set_firm(struct lender *lender, bool firm)
{
	struct arena *arena = &lender->arena;
	arena->firm = firm;
	pthread_mutex_lock(&lender->lock);
	for (uint32_t i = 0, seen = 0; i < arena->chunk_limit && seen < arena->chunks_held; i++) {
		if (!arena->chunks[i].tenant)
			continue;
		seen++;
		if (firm)
			arena_cancel_advice(arena, &arena->chunks[i]);
		else
			arena_advise(arena, i * arena->chunk_slots, arena->chunk_slots);
		thread_share_lock(&lender->lock);
	}
	pthread_mutex_unlock(&lender->lock);
}

/* Returns when the next chunk is due to leave. */
static uint64_t end_notices(struct lender *lender, uint64_t now)
{
	while (lender->leaving_count) {
		struct chunk *chunk = list_first(&lender->leaving, struct chunk, link);
		if (chunk->leaves_at > now)
			return chunk->leaves_at;
		lender_drop_chunk(lender, chunk);
		thread_share_lock(&lender->lock);
	}
	return NEVER;
}

static void forget_the_departed(struct lender *lender, uint64_t now)
{
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (!tenant->connections && now >= tenant->left_at + FORGOTTEN_AFTER)
			remove_tenant(lender, tenant);
	}
}

/* A lazy page that was read since it was advised makes the kernel's reclaim stall. */
static void advise_again(struct lender *lender)
{
	for (unsigned i = 0; i < ADVISED_AT_ONCE && !list_empty(&lender->read); i++) {
		struct chunk *chunk = list_first(&lender->read, struct chunk, read_link);
		list_remove(&chunk->read_link);
		uint32_t first = arena_first_slot(&lender->arena, chunk);
		pthread_mutex_unlock(&lender->lock);
		arena_advise(&lender->arena, first, lender->arena.chunk_slots);
		pthread_mutex_lock(&lender->lock);
	}
}

uint64_t lender_tend(struct lender *lender)
{
	pthread_mutex_lock(&lender->lock);
	uint64_t now = lender->options.now();
	uint64_t due = end_notices(lender, now);
	if (now >= lender->tidy_at) {
		lender->tidy_at = now + SECOND;
		forget_the_departed(lender, now);
		advise_again(lender);
	}
	due = min_u64(due, lender->tidy_at);
	pthread_mutex_unlock(&lender->lock);
	return due;
}

struct lender_report lender_report(struct lender *lender)
{
	pthread_mutex_lock(&lender->lock);
	struct lender_report report = {
		.bytes = lender->arena.chunks_held * arena_chunk_cost(&lender->arena),
		.pinned = lender->arena.pinned,
		.wanted = lender->options.now() < lender->wanted_until,
		.budget_bytes = lender->budget_bytes,
		.limit_bytes = lender->options.limit_bytes,
	};
	list_for_each (at, &lender->tenants) {
		const struct tenant *tenant = container_of(at, struct tenant, link);
		report.pages += tenant->pages + tenant->leaving_pages;
		report.borrowers += tenant->chunk_count != 0;
	}
	pthread_mutex_unlock(&lender->lock);
	return report;
}

unsigned lender_borrowers(struct lender *lender, struct lender_borrower_report *rows, unsigned most)
{
	unsigned count = 0;
	pthread_mutex_lock(&lender->lock);
	list_for_each (at, &lender->tenants) {
		const struct tenant *tenant = container_of(at, struct tenant, link);
		if (count == most || (!tenant->chunk_count && !tenant->hits))
			continue;
		struct lender_borrower_report *row = &rows[count++];
		memcpy(row->name, tenant->name, sizeof(row->name));
		row->bytes = tenant->chunk_count * arena_chunk_cost(&lender->arena);
		row->pages = tenant->pages + tenant->leaving_pages;
		row->hits = tenant->hits;
		row->connected = tenant->connections != 0;
	}
	pthread_mutex_unlock(&lender->lock);
	return count;
}
