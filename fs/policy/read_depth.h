/* fs/policy/read_depth.h: decides how far ahead of a stream to read, and in what size of window.
 *
 * The depth that is needed is bandwidth times delay, neither of which can be seen while too little
 * is in flight. So it is found by trial, in rounds. While the reader has to wait, the depth is
 * doubled. If the next round is no faster, that is taken back, with a little more, and the next
 * trial is put off. Windows that go unused halve it.
 * Threads: the owner locks. Pure. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* All are in pages. */
enum { WINDOW_PAGES_LEAST = 64, WINDOW_PAGES_MOST = 256, DEPTH_FIRST = 512, DEPTH_MOST = 65536 };

struct read_depth {
	unsigned pages;

	unsigned pages_before; /* the trial that is under way; else 0 */
	uint64_t rate_before;  /* pages a second */
	unsigned rounds_to_rest, rest;
	struct depth_round {
		uint64_t began_at, pages, waited;
	} round;
};

void read_depth_init(struct read_depth *depth, unsigned pages);

/* The reader has had `pages`, after a wait of `waited`. `limit` is what the depth was held to for
 * other reasons. */
void read_depth_served(struct read_depth *depth, unsigned pages, uint64_t waited, unsigned limit,
		       uint64_t now);
void read_depth_unused(struct read_depth *depth); /* windows were dropped, and never read */

/* The limit for a stream that has had `length` pages so far, among `streams` that share `budget`.
 * `prompt` says that its pages are coming from a peer with next to no delay. */
unsigned read_depth_limit(uint64_t length, uint64_t budget, unsigned streams, unsigned processors,
			  bool prompt);

/* The size of the windows, given the depth and the size of the reader's requests. */
unsigned read_depth_window(unsigned pages, unsigned request_pages);
