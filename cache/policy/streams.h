/* cache/policy/streams.h: decides whether a read is part of a long sequential run, from the file's
 * recent reads, however many runs are interleaved, and whether that part was streamed before. The
 * borrower calls it for each read and write. Its size is fixed.
 * Threads: the owner locks each set, which has the files whose number is its own modulo
 * STREAM_SETS. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum {
	STREAM_PAGES = 384, /* a run this long is a stream; a smaller file never is */
	STREAM_SETS = 64,
	STREAM_WAYS = 64, /* the runs followed at once in one file */
	STREAM_HISTORY = 512 * 1024,
};

struct run {
	uint64_t start, next; /* page names */
	uint64_t began_at, seen_at;
	uint32_t seen_turn;
	uint32_t region; /* the last that it entered, counting from 1 */
	bool again;	 /* that region had been streamed before */
};

/* All zeros is a detector that has seen nothing. */
struct streams {
	struct run_set {
		struct run runs[STREAM_WAYS];
		uint32_t turn;
	} sets[STREAM_SETS];
	_Atomic uint16_t history[STREAM_HISTORY];
};

struct stream_access {
	uint64_t name; /* of its first page */
	unsigned count;
	uint64_t file_digest; /* outlasts the file's number */
	uint64_t file_pages;
	bool write;
	bool uncached; /* its pages cannot be held back, so the history is asked at once */
};

struct stream_verdict {
	enum {
		RUN_RANDOM,
		RUN_UNDECIDED, /* sequential so far, in a file that is long enough */
		RUN_STREAM,
	} kind;
	uint64_t start;	   /* the name of the run's first page */
	uint64_t began_at; /* tells it from other runs over the same pages */
	bool promoted;	   /* this access made it a stream */
	bool again; /* reads, of a stream or uncached, over pages that were streamed before */
};

struct stream_verdict streams_observe(struct streams *streams, const struct stream_access *access,
				      uint64_t now);

/* Whether the page is in a run that is still going and may yet become a stream. */
bool streams_undecided(const struct streams *streams, uint64_t name, uint64_t now);

/* Whether the page's part of its file has been streamed. */
bool streams_remember(const struct streams *streams, uint64_t file_digest, uint64_t name);

/* What has become, since, of the run that began at that time and has the page. */
struct stream_verdict streams_recall(const struct streams *streams, uint64_t name,
				     uint64_t began_at);
