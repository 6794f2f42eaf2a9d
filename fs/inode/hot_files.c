#include "fs/inode/hot_files.h"

#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"

#define HALF_LIFE (3 * SECOND)

struct hot_slot {
	uint64_t inherited; /* the part of its weight that it took over from the file before */
	uint64_t pages, hits;
	char *path;
	bool name_current;
};

struct hot_files {
	pthread_mutex_t lock;
	uint64_t epoch; /* half-lives so far */
	unsigned count;
	/* Apart from the rest, since each read searches them. */
	uint64_t ids[HOT_FILES_MAX], weights[HOT_FILES_MAX];
	struct hot_slot slots[HOT_FILES_MAX];
};

struct hot_files *hot_files_create(void)
{
	struct hot_files *table = calloc(1, sizeof(*table));
	if (table)
		pthread_mutex_init(&table->lock, NULL);
	return table;
}

void hot_files_destroy(struct hot_files *table)
{
	if (!table)
		return;
	for (unsigned i = 0; i < table->count; i++)
		free(table->slots[i].path);
	pthread_mutex_destroy(&table->lock);
	free(table);
}

static void age(struct hot_files *table, uint64_t now)
{
	if (now / HALF_LIFE <= table->epoch)
		return;
	unsigned halvings = (unsigned)min_u64(now / HALF_LIFE - table->epoch, 63);
	table->epoch = now / HALF_LIFE;
	for (unsigned i = 0; i < table->count; i++) {
		table->weights[i] >>= halvings;
		table->slots[i].inherited >>= halvings;
		table->slots[i].name_current = false; /* it may have been renamed */
	}
}

static unsigned find_slot(struct hot_files *table, uint64_t id)
{
	for (unsigned i = 0; i < table->count; i++)
		if (table->ids[i] == id)
			return i;

	unsigned lightest = 0;
	if (table->count < HOT_FILES_MAX)
		lightest = table->count++;
	else
		for (unsigned i = 1; i < HOT_FILES_MAX; i++)
			if (table->weights[i] < table->weights[lightest])
				lightest = i;
	free(table->slots[lightest].path);
	table->slots[lightest] = (struct hot_slot){ .inherited = table->weights[lightest] };
	table->ids[lightest] = id;
	return lightest;
}

/* A file that has been deleted keeps the name that it had. */
static void name_slot(struct hot_slot *slot, const struct file_read *read)
{
	char path[PATH_MAX];
	slot->name_current = true;
	char *copy = read->name(read->file, path, sizeof(path)) ? strdup(path) : NULL;
	if (!copy)
		return;
	free(slot->path);
	slot->path = copy;
}

void hot_files_count(struct hot_files *table, const struct file_read *read, uint64_t now)
{
	if (!read->pages || pthread_mutex_trylock(&table->lock))
		return;
	age(table, now);
	unsigned index = find_slot(table, read->id);
	struct hot_slot *slot = &table->slots[index];
	/* Among many files most lose their slot before they are read again, and need no name. */
	if (!slot->name_current && (slot->pages || read->pages > slot->inherited))
		name_slot(slot, read);
	table->weights[index] += read->pages;
	slot->pages += read->pages;
	slot->hits += read->hits;
	pthread_mutex_unlock(&table->lock);
}

static int busier_first(const void *left, const void *right)
{
	const struct hot_file *a = left, *b = right;
	if (a->pages_per_second != b->pages_per_second)
		return a->pages_per_second > b->pages_per_second ? -1 : 1;
	return (a->pages < b->pages) - (a->pages > b->pages);
}

void hot_files_visit(struct hot_files *table, unsigned most, uint64_t now,
		     void (*visit)(void *self, const struct hot_file *file), void *self)
{
	struct hot_file files[HOT_FILES_MAX];
	unsigned count = 0;
	/* At a steady rate, the halved remains of all earlier epochs add up to a whole one. */
	double seconds = (double)(HALF_LIFE + now % HALF_LIFE) / (double)SECOND;

	pthread_mutex_lock(&table->lock);
	age(table, now);
	for (unsigned i = 0; i < table->count; i++) {
		const struct hot_slot *slot = &table->slots[i];
		double rate = (double)(table->weights[i] - slot->inherited) / seconds;
		if (slot->path)
			files[count++] =
				(struct hot_file){ slot->path, slot->pages, slot->hits, rate };
	}
	qsort(files, count, sizeof(*files), busier_first);
	for (unsigned i = 0; i < count && i < most; i++)
		visit(self, &files[i]);
	pthread_mutex_unlock(&table->lock);
}
