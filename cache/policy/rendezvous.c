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

int rendezvous_grow(struct rendezvous *table, unsigned count)
{
	if (count <= table->count)
		return 0;
	struct rendezvous_member *members = realloc(table->members, count * sizeof(*members));
	if (!members)
		return -ENOMEM;
	memset(members + table->count, 0, (count - table->count) * sizeof(*members));
	table->members = members;
	table->count = count;
	return 0;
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
	*member = (struct rendezvous_member){ id, weight };
	rendezvous_hear_of(table, weight);
	table->generation++;
}

static void rank(const struct rendezvous *table, struct rendezvous_ranking *ranking)
{
	double times[RENDEZVOUS_RANKS], latest = INFINITY;
	uint64_t seed = mix64(ranking->extent);
	for (unsigned peer_id = 0; peer_id < table->count; peer_id++) {
		const struct rendezvous_member *member = &table->members[peer_id];
		double weight = (double)(member->weight == RENDEZVOUS_UNKNOWN ? table->heaviest ?: 1
									      : member->weight);
		double time = rendezvous_time(seed, member->id, weight, latest);
		if (time >= latest)
			continue;

		unsigned at =
			ranking->count < RENDEZVOUS_RANKS ? ranking->count++ : RENDEZVOUS_RANKS - 1;
		for (; at && times[at - 1] > time; at--) {
			times[at] = times[at - 1];
			ranking->peer_ids[at] = ranking->peer_ids[at - 1];
		}
		times[at] = time;
		ranking->peer_ids[at] = (uint16_t)peer_id;
		if (ranking->count == RENDEZVOUS_RANKS)
			latest = times[RENDEZVOUS_RANKS - 1];
	}
}

struct rendezvous_ranking *rendezvous_rank(struct rendezvous *table, uint64_t extent)
{
	struct rendezvous_ranking *ranking = &table->recent[extent % RENDEZVOUS_CACHED];
	if (ranking->extent == extent && ranking->generation == table->generation)
		return ranking;
	if (ranking->extent != extent)
		*ranking = (struct rendezvous_ranking){ .extent = extent };
	ranking->generation = table->generation;
	ranking->count = 0;
	rank(table, ranking);
	return ranking;
}
