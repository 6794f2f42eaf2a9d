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

static uint32_t home_of(const struct lru_stack *stack, uint64_t key)
{
	return (uint32_t)((mix64(key) >> 32) * stack->cell_count >> 32);
}

static uint32_t after(const struct lru_stack *stack, uint32_t cell)
{
	return cell + 1 == stack->cell_count ? 0 : cell + 1;
}

/* The key's cell, or the empty one where it belongs. */
static struct lru_stack_cell *cell_for(const struct lru_stack *stack, uint64_t key)
{
	uint32_t at = home_of(stack, key);
	while (stack->cells[at].time && stack->cells[at].key != key)
		at = after(stack, at);
	return &stack->cells[at];
}

static void flip(struct lru_stack *stack, uint32_t time, int change)
{
	stack->words[time / 64] ^= (uint64_t)1 << time % 64;
	for (uint32_t node = time / 64 + 1; node <= stack->word_count; node += node & -node)
		stack->tree[node - 1] += (uint32_t)change;
}

static uint32_t count_in_word(const struct lru_stack *stack, uint32_t time)
{
	return (uint32_t)__builtin_popcountll(stack->words[time / 64] << (63 - time % 64));
}

/* The keys that were last touched at that time or before. */
static uint32_t count_until(const struct lru_stack *stack, uint32_t time)
{
	uint32_t count = count_in_word(stack, time);
	for (uint32_t node = time / 64; node; node &= node - 1)
		count += stack->tree[node - 1];
	return count;
}

/* Numbers the keys' times 1, 2, 3... in the same order, by the bits that are set. */
static void number_cells(struct lru_stack *stack)
{
	uint32_t *before = stack->tree;
	for (uint32_t word = 0, sum = 0; word < stack->word_count; word++) {
		before[word] = sum;
		sum += (uint32_t)__builtin_popcountll(stack->words[word]);
	}
	for (uint32_t at = 0; at < stack->cell_count; at++) {
		uint32_t time = stack->cells[at].time;
		stack->cells[at].time = before[time / 64] + count_in_word(stack, time);
	}
}

/* Sets the bits and the tree for keys that are so numbered. */
static void index_times(struct lru_stack *stack)
{
	uint32_t end = stack->count + 1;
	memset(stack->words, 0, stack->word_count * sizeof(*stack->words));
	memset(stack->words, 0xff, end / 64 * sizeof(*stack->words));
	stack->words[end / 64] = ((uint64_t)1 << end % 64) - 1;
	stack->words[0] &= ~(uint64_t)1;
	for (uint32_t word = 0; word < stack->word_count; word++)
		stack->tree[word] = (uint32_t)__builtin_popcountll(stack->words[word]);
	for (uint32_t node = 1; node <= stack->word_count; node++)
		if (node + (node & -node) <= stack->word_count)
			stack->tree[node + (node & -node) - 1] += stack->tree[node - 1];
	stack->clock = stack->count;
}

int lru_stack_grow(struct lru_stack *stack, uint32_t room)
{
	assert(room >= stack->room && room <= LRU_STACK_ROOM_MAX);
	struct lru_stack grown = { .count = stack->count,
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
	number_cells(stack);
	for (uint32_t at = 0; at < stack->cell_count; at++)
		if (stack->cells[at].time)
			*cell_for(&grown, stack->cells[at].key) = stack->cells[at];
	index_times(&grown);
	lru_stack_destroy(stack);
	*stack = grown;
	return 0;
}

void lru_stack_destroy(struct lru_stack *stack)
{
	free(stack->cells);
	free(stack->words);
	free(stack->tree);
	*stack = (struct lru_stack){ 0 };
}

size_t lru_stack_bytes(const struct lru_stack *stack)
{
	return stack->cell_count * sizeof(*stack->cells) +
	       stack->word_count * (sizeof(*stack->words) + sizeof(*stack->tree));
}

uint32_t lru_stack_touch(struct lru_stack *stack, uint64_t key)
{
	if (stack->clock + 1 == 64 * stack->word_count) {
		number_cells(stack);
		index_times(stack);
	}
	struct lru_stack_cell *cell = cell_for(stack, key);
	uint32_t depth = LRU_STACK_NEW;
	if (cell->time) {
		depth = stack->count - count_until(stack, cell->time);
		flip(stack, cell->time, -1);
	} else {
		assert(stack->count < stack->room);
		stack->count++;
	}
	*cell = (struct lru_stack_cell){ key, ++stack->clock };
	flip(stack, cell->time, 1);
	return depth;
}

void lru_stack_keep(struct lru_stack *stack, uint32_t depth, uint64_t limit)
{
	uint32_t too_deep = stack->count > depth ? stack->count - depth : 0;
	number_cells(stack);
	index_times(stack);

	/* Each key that stays is placed again, to close the gaps. Starting from an empty cell, none
	 * can land ahead of the walk. */
	uint32_t at = 0;
	while (stack->cells[at].time)
		at++;
	for (uint32_t left = stack->cell_count; left--; at = after(stack, at)) {
		struct lru_stack_cell cell = stack->cells[at];
		if (!cell.time)
			continue;
		stack->cells[at].time = 0;
		if (cell.time > too_deep && cell.key <= limit) {
			*cell_for(stack, cell.key) = cell;
		} else {
			stack->words[cell.time / 64] ^= (uint64_t)1 << cell.time % 64;
			stack->count--;
		}
	}
	number_cells(stack);
	index_times(stack);
}
