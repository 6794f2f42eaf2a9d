#include "fs/inode/hot_files.h"

#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/util.h"

#define HALF_LIFE (3 * SECOND)

struct place {
	uint64_t inherited; /* the part of its weight that it took over from the file before */
	uint64_t pages, hits;
	char *path;
	bool name_current;
};

struct hot_files {
	pthread_mutex_t lock;
	uint64_t turn; /* half-lives so far */
	unsigned count;
	/* Apart from the rest, since each read searches them. */
	uint64_t ids[HOT_FILES_MAX], weights[HOT_FILES_MAX];
	struct place places[HOT_FILES_MAX];
};

struct hot_files *hot_files_create(void)
{
	struct hot_files *busiest = calloc(1, sizeof(*busiest));
	if (busiest)
		pthread_mutex_init(&busiest->lock, NULL);
	return busiest;
}

void hot_files_destroy(struct hot_files *busiest)
{
	if (!busiest)
		return;
	for (unsigned i = 0; i < busiest->count; i++)
		free(busiest->places[i].path);
	pthread_mutex_destroy(&busiest->lock);
	free(busiest);
}

static void age(struct hot_files *busiest, uint64_t now)
{
	if (now / HALF_LIFE <= busiest->turn)
		return;
	unsigned halvings = (unsigned)min_u64(now / HALF_LIFE - busiest->turn, 63);
	busiest->turn = now / HALF_LIFE;
	for (unsigned i = 0; i < busiest->count; i++) {
		busiest->weights[i] >>= halvings;
		busiest->places[i].inherited >>= halvings;
		busiest->places[i].name_current = false; /* it may have been renamed */
	}
}

static unsigned find_place(struct hot_files *busiest, uint64_t id)
{
	for (unsigned i = 0; i < busiest->count; i++)
		if (busiest->ids[i] == id)
			return i;

	unsigned lightest = 0;
	if (busiest->count < HOT_FILES_MAX)
		lightest = busiest->count++;
	else
		for (unsigned i = 1; i < HOT_FILES_MAX; i++)
			if (busiest->weights[i] < busiest->weights[lightest])
				lightest = i;
	free(busiest->places[lightest].path);
	busiest->places[lightest] = (struct place){ .inherited = busiest->weights[lightest] };
	busiest->ids[lightest] = id;
	return lightest;
}

/* A file that has been deleted keeps the name that it had. */
static void name_place(struct place *place, const struct file_read *read)
{
	char path[PATH_MAX];
	place->name_current = true;
	char *copy = read->name(read->file, path, sizeof(path)) ? strdup(path) : NULL;
	if (!copy)
		return;
	free(place->path);
	place->path = copy;
}

void hot_files_count(struct hot_files *busiest, const struct file_read *read, uint64_t now)
{
	if (!read->pages || pthread_mutex_trylock(&busiest->lock))
		return;
	age(busiest, now);
	unsigned index = find_place(busiest, read->id);
	struct place *place = &busiest->places[index];
	/* Among many files most lose their place before they are read again, and need no name. */
	if (!place->name_current && (place->pages || read->pages > place->inherited))
		name_place(place, read);
	busiest->weights[index] += read->pages;
	place->pages += read->pages;
	place->hits += read->hits;
	pthread_mutex_unlock(&busiest->lock);
}

static int busier_first(const void *left, const void *right)
{
	const struct hot_file *a = left, *b = right;
	if (a->pages_per_second != b->pages_per_second)
		return a->pages_per_second > b->pages_per_second ? -1 : 1;
	return (a->pages < b->pages) - (a->pages > b->pages);
}

void hot_files_visit(struct hot_files *busiest, unsigned most, uint64_t now,
		     void (*visit)(void *self, const struct hot_file *file), void *self)
{
	struct hot_file files[HOT_FILES_MAX];
	unsigned count = 0;
	/* At a steady rate, the halved remains of all earlier turns add up to one whole turn. */
	double seconds = (double)(HALF_LIFE + now % HALF_LIFE) / (double)SECOND;

	pthread_mutex_lock(&busiest->lock);
	age(busiest, now);
	for (unsigned i = 0; i < busiest->count; i++) {
		const struct place *place = &busiest->places[i];
		double rate = (double)(busiest->weights[i] - place->inherited) / seconds;
		if (place->path)
			files[count++] =
				(struct hot_file){ place->path, place->pages, place->hits, rate };
	}
	qsort(files, count, sizeof(*files), busier_first);
	for (unsigned i = 0; i < count && i < most; i++)
		visit(self, &files[i]);
	pthread_mutex_unlock(&busiest->lock);
}
