#include "cache/policy/rendezvous.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

void rendezvous_destroy(struct rendezvous *table)
{
	free(table->members);
}

uint64_t rendezvous_id(const char *name)
{
	return XXH64(name, strlen(name), 0);
}

int rendezvous_reserve(struct rendezvous *table, unsigned capacity)
{
	if (capacity <= table->capacity)
		return 0;
	struct rendezvous_member *members = realloc(table->members, capacity * sizeof(*members));
	if (!members)
		return -ENOMEM;
	table->members = members;
	table->capacity = capacity;
	return 0;
}

int rendezvous_grow(struct rendezvous *table, unsigned count)
{
	int err = rendezvous_reserve(table, count);
	for (; !err && table->count < count; table->count++) {
		atomic_init(&table->members[table->count].id, 0);
		atomic_init(&table->members[table->count].weight, 0);
	}
	return err;
}

void rendezvous_hear_of(struct rendezvous *table, uint64_t weight)
{
	if (weight == RENDEZVOUS_UNKNOWN || weight <= table->heaviest)
		return;
	table->heaviest = weight;
	table->generation++;
}

void rendezvous_set(struct rendezvous *table, unsigned peer_id, uint64_t id, uint64_t weight)
{
	struct rendezvous_member *member = &table->members[peer_id];
	if (member->id == id && member->weight == weight)
		return;
	table->homes += (weight != 0) - (member->weight != 0);
	member->id = id;
	member->weight = weight;
	rendezvous_hear_of(table, weight);
	table->generation++;
}

bool rendezvous_remembers(const struct rendezvous *table, uint64_t extent)
{
	const struct rendezvous_ranking *known = &table->recent[extent % RENDEZVOUS_CACHED];
	return known->extent == extent && known->generation == table->generation;
}

struct rendezvous_view rendezvous_view(const struct rendezvous *table)
{
	return (struct rendezvous_view){ table->members, table->count, table->heaviest,
					 table->generation };
}

struct rendezvous_ranking rendezvous_rank_in(struct rendezvous_view view, uint64_t extent)
{
	struct rendezvous_ranking ranking = { .extent = extent, .generation = view.generation };
	double times[RENDEZVOUS_RANKS], latest = INFINITY;
	uint64_t seed = mix64(extent);
	for (unsigned peer_id = 0; peer_id < view.count; peer_id++) {
		const struct rendezvous_member *member = &view.members[peer_id];
		uint64_t id = atomic_load_explicit(&member->id, memory_order_relaxed);
		uint64_t weight = atomic_load_explicit(&member->weight, memory_order_relaxed);
		if (weight == RENDEZVOUS_UNKNOWN)
			weight = view.heaviest ?: 1;
		double time = rendezvous_time(seed, id, (double)weight, latest);
		if (time >= latest)
			continue;

		unsigned at =
			ranking.count < RENDEZVOUS_RANKS ? ranking.count++ : RENDEZVOUS_RANKS - 1;
		for (; at && times[at - 1] > time; at--) {
			times[at] = times[at - 1];
			ranking.peer_ids[at] = ranking.peer_ids[at - 1];
		}
		times[at] = time;
		ranking.peer_ids[at] = (uint16_t)peer_id;
		if (ranking.count == RENDEZVOUS_RANKS)
			latest = times[RENDEZVOUS_RANKS - 1];
	}
	return ranking;
}

void rendezvous_remember(struct rendezvous *table, struct rendezvous_ranking ranking)
{
	struct rendezvous_ranking *known = &table->recent[ranking.extent % RENDEZVOUS_CACHED];
	if (ranking.generation != table->generation)
		return;
	if (known->extent == ranking.extent) {
		ranking.spread = known->spread;
		ranking.spread_until = known->spread_until;
	}
	*known = ranking;
}

struct rendezvous_ranking *rendezvous_rank(struct rendezvous *table, uint64_t extent)
{
	if (!rendezvous_remembers(table, extent))
		rendezvous_remember(table, rendezvous_rank_in(rendezvous_view(table), extent));
	return &table->recent[extent % RENDEZVOUS_CACHED];
}
