#include "cache/replace.h"

#include <stdlib.h>

struct replace {
	struct replace_node *nodes;
	uint32_t oldest, newest;
};

struct replace *replace_create(enum replace_policy policy, struct replace_node *nodes,
			       uint64_t seed)
{
	(void)policy, (void)seed;
	struct replace *replace = malloc(sizeof(*replace));
	if (replace)
		*replace = (struct replace){ nodes, REPLACE_NONE, REPLACE_NONE };
	return replace;
}

void replace_destroy(struct replace *replace)
{
	free(replace);
}

uint32_t replace_offer(struct replace *replace, uint64_t name, bool stream, bool full)
{
	(void)name;
	return full && !stream ? replace->oldest : REPLACE_NONE;
}

void replace_insert(struct replace *replace, uint32_t slot, uint64_t name)
{
	(void)name;
	replace->nodes[slot] = (struct replace_node){ replace->newest, REPLACE_NONE, 0 };
	if (replace->newest == REPLACE_NONE)
		replace->oldest = slot;
	else
		replace->nodes[replace->newest].next = slot;
	replace->newest = slot;
}

void replace_remove(struct replace *replace, uint32_t slot, uint64_t name)
{
	(void)name;
	struct replace_node *nodes = replace->nodes, node = nodes[slot];
	*(node.prev == REPLACE_NONE ? &replace->oldest : &nodes[node.prev].next) = node.next;
	*(node.next == REPLACE_NONE ? &replace->newest : &nodes[node.next].prev) = node.prev;
}

void replace_hit(struct replace *replace, uint32_t slot, uint64_t name)
{
	replace_remove(replace, slot, name);
	replace_insert(replace, slot, name);
}

void replace_pass(struct replace *replace, uint64_t pages)
{
	(void)replace, (void)pages;
}

uint32_t replace_victim(struct replace *replace)
{
	return replace->oldest;
}
