#include "cache/mrc/lru_stack.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

/* Times run out after this many touches for each key, and are then numbered afresh. */
enum { TIMES_PER_KEY = 4 };

struct __attribute__((packed, aligned(4))) lru_stack_cell {
	uint64_t key;
	uint32_t time; /* from 1; 0 marks an empty cell */
};

static uint32_t home_of(const struct lru_stack *recency, uint64_t key)
{
	return (uint32_t)((mix64(key) >> 32) * recency->cell_count >> 32);
}

static uint32_t after(const struct lru_stack *recency, uint32_t cell)
{
	return cell + 1 == recency->cell_count ? 0 : cell + 1;
}

/* The key's cell, or the empty one where it belongs. */
static struct lru_stack_cell *cell_for(const struct lru_stack *recency, uint64_t key)
{
	uint32_t at = home_of(recency, key);
	while (recency->cells[at].time && recency->cells[at].key != key)
		at = after(recency, at);
	return &recency->cells[at];
}

static void flip(struct lru_stack *recency, uint32_t time, int change)
{
	recency->words[time / 64] ^= (uint64_t)1 << time % 64;
	for (uint32_t node = time / 64 + 1; node <= recency->word_count; node += node & -node)
		recency->tree[node - 1] += (uint32_t)change;
}

static uint32_t count_in_word(const struct lru_stack *recency, uint32_t time)
{
	return (uint32_t)__builtin_popcountll(recency->words[time / 64] << (63 - time % 64));
}

/* The keys that were last touched at that time or before. */
static uint32_t count_until(const struct lru_stack *recency, uint32_t time)
{
	uint32_t count = count_in_word(recency, time);
	for (uint32_t node = time / 64; node; node &= node - 1)
		count += recency->tree[node - 1];
	return count;
}

/* Numbers the keys' times 1, 2, 3... in the same order, by the bits that are set. */
static void number_cells(struct lru_stack *recency)
{
	uint32_t *before = recency->tree;
	for (uint32_t word = 0, sum = 0; word < recency->word_count; word++) {
		before[word] = sum;
		sum += (uint32_t)__builtin_popcountll(recency->words[word]);
	}
	for (uint32_t at = 0; at < recency->cell_count; at++) {
		uint32_t time = recency->cells[at].time;
		recency->cells[at].time = before[time / 64] + count_in_word(recency, time);
	}
}

/* Sets the bits and the tree for keys that are so numbered. */
static void index_times(struct lru_stack *recency)
{
	uint32_t end = recency->count + 1;
	memset(recency->words, 0, recency->word_count * sizeof(*recency->words));
	memset(recency->words, 0xff, end / 64 * sizeof(*recency->words));
	recency->words[end / 64] = ((uint64_t)1 << end % 64) - 1;
	recency->words[0] &= ~(uint64_t)1;
	for (uint32_t word = 0; word < recency->word_count; word++)
		recency->tree[word] = (uint32_t)__builtin_popcountll(recency->words[word]);
	for (uint32_t node = 1; node <= recency->word_count; node++)
		if (node + (node & -node) <= recency->word_count)
			recency->tree[node + (node & -node) - 1] += recency->tree[node - 1];
	recency->clock = recency->count;
}

int lru_stack_grow(struct lru_stack *recency, uint32_t room)
{
	assert(room >= recency->room && room <= LRU_STACK_ROOM_MAX);
	struct lru_stack grown = { .count = recency->count,
				   .room = room,
				   .cell_count = room + room / 3 + 1,
				   .word_count = room / (64 / TIMES_PER_KEY) + 2 };
	grown.cells = calloc(grown.cell_count, sizeof(*grown.cells));
	grown.words = calloc(grown.word_count, sizeof(*grown.words));
	grown.tree = calloc(grown.word_count, sizeof(*grown.tree));
	if (!grown.cells || !grown.words || !grown.tree) {
		lru_stack_destroy(&grown);
		return -ENOMEM;
	}
	number_cells(recency);
	for (uint32_t at = 0; at < recency->cell_count; at++)
		if (recency->cells[at].time)
			*cell_for(&grown, recency->cells[at].key) = recency->cells[at];
	index_times(&grown);
	lru_stack_destroy(recency);
	*recency = grown;
	return 0;
}

void lru_stack_destroy(struct lru_stack *recency)
{
	free(recency->cells);
	free(recency->words);
	free(recency->tree);
	*recency = (struct lru_stack){ 0 };
}

size_t lru_stack_bytes(const struct lru_stack *recency)
{
	return recency->cell_count * sizeof(*recency->cells) +
	       recency->word_count * (sizeof(*recency->words) + sizeof(*recency->tree));
}

uint32_t lru_stack_touch(struct lru_stack *recency, uint64_t key)
{
	if (recency->clock + 1 == 64 * recency->word_count) {
		number_cells(recency);
		index_times(recency);
	}
	struct lru_stack_cell *cell = cell_for(recency, key);
	uint32_t depth = LRU_STACK_NEW;
	if (cell->time) {
		depth = recency->count - count_until(recency, cell->time);
		flip(recency, cell->time, -1);
	} else {
		assert(recency->count < recency->room);
		recency->count++;
	}
	*cell = (struct lru_stack_cell){ key, ++recency->clock };
	flip(recency, cell->time, 1);
	return depth;
}

void lru_stack_keep(struct lru_stack *recency, uint32_t depth, uint64_t limit)
{
	uint32_t too_deep = recency->count > depth ? recency->count - depth : 0;
	number_cells(recency);
	index_times(recency);

	/* Each key that stays is placed again, to close the gaps. Starting from an empty cell, none
	 * can land ahead of the walk. */
	uint32_t at = 0;
	while (recency->cells[at].time)
		at++;
	for (uint32_t left = recency->cell_count; left--; at = after(recency, at)) {
		struct lru_stack_cell cell = recency->cells[at];
		if (!cell.time)
			continue;
		recency->cells[at].time = 0;
		if (cell.time > too_deep && cell.key <= limit) {
			*cell_for(recency, cell.key) = cell;
		} else {
			recency->words[cell.time / 64] ^= (uint64_t)1 << cell.time % 64;
			recency->count--;
		}
	}
	number_cells(recency);
	index_times(recency);
}
