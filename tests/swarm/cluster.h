/* tests/swarm/cluster.h: many nodes, each with the shipped borrower and lender, a network between
 * them, and the store that they share. */
#pragma once

#include "base/clock.h"
#include "cache/borrower/volume.h"
#include "cache/lender/lender.h"

struct node {
	char name[16];
	struct counters counters;
	struct lender *lender; /* NULL once it is killed */
	struct lender *corpse; /* what it was */
	struct borrower *borrower;
	bool frozen; /* it answers nothing */
	uint64_t delay;
	uint64_t lent_bytes;
	unsigned links_out, links_in;
	struct swarm_link {
		uint64_t up_at; /* 0 while it is idle */
		bool counted;
	} * links; /* by peer id */
	bool maintaining;
};

struct cluster {
	struct node *nodes;
	unsigned count;
	uint64_t random;
	uint64_t store_pages, store_busy_until;
	bool store_is_fast; /* faster than the pool */
	uint64_t longest_load;
	void (*work)(struct node *node);
	unsigned working; /* fibers of each_node() */
	bool ending;
};

extern struct cluster cluster;

/* Node N lends `lent_bytes` times 1 + N % `kinds`, and lists the first `listed` nodes. */
void cluster_create(unsigned count, unsigned listed, uint64_t lent_bytes, unsigned kinds);
void cluster_destroy(void);

/* Lists as peers the nodes from `first` up to `end`. */
void node_list(struct node *node, unsigned first, unsigned end);
void node_set_secret(struct node *node, const char *secret);
void node_kill(struct node *node);
void node_remount(struct node *node);
void node_drain(struct node *node);
void node_resume(struct node *node);

/* Runs `work` on each of the first `count` nodes at once, and waits for them all. */
void each_node(unsigned count, void (*work)(struct node *node));

/* ---- reader.c ---- */

struct swarm_file {
	struct node *node;
	struct cached_file *cached;
	uint64_t number, pages;
	bool streamed;
};

struct swarm_file file_open(struct node *node, uint64_t number, uint64_t pages);
void file_close(struct swarm_file *file);

/* Up to 64 pages, as fs/io/load.c reads them. Every byte is checked. */
void file_read(const struct swarm_file *file, uint64_t first, unsigned count);

/* Takes the leases for a read, and neither brings the pages nor hands them back. */
void file_abandon_read(const struct swarm_file *file, uint64_t first, unsigned count);
