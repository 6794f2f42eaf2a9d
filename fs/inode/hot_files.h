/* fs/inode/hot_files.h: the files that have been read most of late, found in fixed memory among any
 * number of them (the Space-Saving algorithm, with weights that halve every few seconds). A file
 * that has more than 1 in HOT_FILES_MAX of the recent pages always has a slot.
 * Threads: any. A read never waits here: one that finds the table in use goes uncounted. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { HOT_FILES_MAX = 64 };

struct hot_files;

struct hot_files *hot_files_create(void);	 /* NULL without memory */
void hot_files_destroy(struct hot_files *table); /* accepts NULL */

struct file_read {
	uint64_t id; /* the same for all reads of a file */
	/* Writes the file's path, or fails. It runs under the table's lock, and seldom. */
	bool (*name)(void *file, char *out, size_t size);
	void *file;
	unsigned pages, hits;
};

void hot_files_count(struct hot_files *table, const struct file_read *read, uint64_t now);

struct hot_file {
	const char *path;     /* lasts for the visit */
	uint64_t pages, hits; /* since it took its slot */
	double pages_per_second;
};

/* Visits up to `most` files, the busiest first, under the table's lock. */
void hot_files_visit(struct hot_files *table, unsigned most, uint64_t now,
		     void (*visit)(void *self, const struct hot_file *file), void *self);
