/* lendfsctl where: how much of some files is in local RAM, at which peer, or only on disk. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common/control/fields.h"
#include "common/control/ioctl.h"
#include "tools/cli/format.h"
#include "tools/cli/progress.h"
#include "tools/files/file_walk.h"

enum { RANGE_PAGES = 16 * IOCTL_MAP_PAGES };

struct peer_pages {
	struct peer_pages *next;
	uint16_t mount, peer;
	uint64_t pages;
	char name[];
};

/* One line of the report. A page can be both local and pooled. */
struct where_row {
	const char *path; /* NULL if there is nothing to say of it */
	uint64_t files, bytes, pages;
	uint64_t local, pooled, disk, unanswered;
	bool local_hidden;
	struct peer_pages *holdings; /* in the order of their names */
};

struct where {
	struct file_walk walk;
	pthread_mutex_t lock; /* for the rows */
	struct where_row *rows;
	size_t row_count;
	struct peer_pages *names; /* of peers, so that each is asked for once */
};

/* Linux tells what is cached only to those who own a file or may write to it. To others it says
 * that every page is, even one past the end. Returns false then. */
static bool find_local(const struct page_range *part, uint64_t first, unsigned count, bool *local)
{
	uint64_t unit = (uint64_t)sysconf(_SC_PAGESIZE), start = first * PAGE_BYTES / unit * unit;
	size_t length = (first + count) * PAGE_BYTES - start;
	unsigned char resident[IOCTL_MAP_PAGES + 1], beyond = 1;
	void *pages = mmap(NULL, length, PROT_NONE, MAP_SHARED, part->fd, (off_t)start);
	void *past_end = mmap(NULL, unit, PROT_NONE, MAP_SHARED, part->fd, (off_t)1 << 62);
	bool told = pages != MAP_FAILED && past_end != MAP_FAILED &&
		    !mincore(past_end, unit, &beyond) && !(beyond & 1) &&
		    !mincore(pages, length, resident);
	for (unsigned i = 0; i < count; i++)
		local[i] = told && resident[((first + i) * PAGE_BYTES - start) / unit] & 1;
	if (pages != MAP_FAILED)
		munmap(pages, length);
	if (past_end != MAP_FAILED)
		munmap(past_end, unit);
	return told;
}

static struct peer_pages *insert_holding(struct peer_pages **place, const char *name)
{
	size_t name_bytes = strlen(name) + 1;
	struct peer_pages *holding = calloc(1, sizeof(*holding) + name_bytes);
	if (!holding)
		return NULL;
	memcpy(holding->name, name, name_bytes);
	holding->next = *place;
	return *place = holding;
}

static void free_holdings(struct peer_pages *holding)
{
	for (struct peer_pages *next; holding; holding = next) {
		next = holding->next;
		free(holding);
	}
}

/* NULL without memory. */
static const char *name_of(struct where *where, const struct page_range *part, uint16_t number)
{
	for (const struct peer_pages *at = where->names; at; at = at->next)
		if (at->mount == part->target->mount && at->peer == number)
			return at->name;
	struct ioctl_peer peer = { .number = number };
	targets_ioctl(&where->walk.targets, part->fd, IOCTL_PEER, &peer);
	peer.name[sizeof(peer.name) - 1] = '\0';
	struct peer_pages *known =
		insert_holding(&where->names, *peer.name ? peer.name : "(unknown)");
	if (!known)
		return NULL;
	known->mount = part->target->mount;
	known->peer = number;
	return known->name;
}

static int add_holding(struct where_row *row, const char *name, uint64_t pages)
{
	if (!name)
		return -ENOMEM;
	struct peer_pages **place = &row->holdings;
	while (*place && strverscmp((*place)->name, name) < 0)
		place = &(*place)->next;
	if ((!*place || strcmp((*place)->name, name) != 0) && !insert_holding(place, name))
		return -ENOMEM;
	(*place)->pages += pages;
	return 0;
}

static int add_map(struct where *where, const struct page_range *part, const struct ioctl_map *map)
{
	bool local[IOCTL_MAP_PAGES];
	bool told = find_local(part, map->first, map->count, local);
	struct where_row *row = &where->rows[part->target->group];
	int err = 0;
	pthread_mutex_lock(&where->lock);
	row->local_hidden |= !told;
	row->unanswered += map->unanswered;
	for (unsigned i = 0; i < map->count; i++) {
		bool pooled = map->pooled[i / 64] >> i % 64 & 1;
		row->local += local[i];
		row->pooled += pooled;
		row->disk += !local[i] && !pooled;
	}
	for (unsigned i = 0; !err && i < IOCTL_MAP_PEERS && map->holdings[i].pages; i++)
		err = add_holding(row, name_of(where, part, map->holdings[i].peer),
				  map->holdings[i].pages);
	pthread_mutex_unlock(&where->lock);
	return err;
}

static int locate_pages(struct file_walk *walk, const struct page_range *part)
{
	struct ioctl_map map = { .count = 1 };
	int err = 0;
	for (uint64_t first = part->first; !err && first < part->end && map.count;
	     first += map.count) {
		map = (struct ioctl_map){ .first = first, .count = (uint32_t)(part->end - first) };
		err = targets_ioctl(&walk->targets, part->fd, IOCTL_MAP, &map);
		if (!err && map.count > IOCTL_MAP_PAGES)
			err = -EPROTO;
		if (!err && map.count)
			err = add_map(container_of(walk, struct where, walk), part, &map);
	}
	return err;
}

static int work(struct file_walk *walk)
{
	struct where *where = container_of(walk, struct where, walk);
	const struct targets *targets = &walk->targets;
	size_t count = walk->group_by_operand ? walk->operands.count : targets->count;
	where->rows = calloc(count + 1, sizeof(*where->rows));
	if (!where->rows)
		return error_set(&walk->why, -ENOMEM, "out of memory for the report.");
	where->row_count = count;
	for (size_t i = 0; i < targets->count && !walk->group_by_operand; i++)
		targets->all[i]->group = (uint32_t)i;
	file_walk_pass(walk, locate_pages, RANGE_PAGES);

	for (size_t i = 0; i < targets->count; i++) {
		const struct target *target = targets->all[i];
		struct where_row *row = &where->rows[target->group];
		if (target->failed)
			continue;
		row->path =
			walk->group_by_operand ? walk->operands.all[target->group] : target->path;
		row->files++;
		row->bytes += target->bytes;
		row->pages += pages_in(target->bytes);
	}
	return 0;
}

static json_t *row_json(const struct where_row *row)
{
	json_t *peers = json_array();
	for (const struct peer_pages *at = row->holdings; at; at = at->next)
		json_array_append_new(peers, json_pack("{sosI}", "name", json_text(at->name),
						       "pages", (json_int_t)at->pages));
	return json_pack("{sosIsIsIsosIsIsIso}", "path", json_text(row->path), "files",
			 (json_int_t)row->files, "bytes", (json_int_t)row->bytes, "pages",
			 (json_int_t)row->pages, "local_pages",
			 row->local_hidden ? json_null() : json_integer((json_int_t)row->local),
			 "pooled_pages", (json_int_t)row->pooled, "disk_pages",
			 (json_int_t)row->disk, "unanswered_pages", (json_int_t)row->unanswered,
			 "peers", peers);
}

static struct figure share_of(const struct where_row *row, uint64_t pages)
{
	/* Rounded down, so that only all of it shows as 100%. */
	uint64_t thousandths = row->pages ? pages * 1000 / row->pages : 0;
	return format_ratio((double)thousandths / 1000);
}

static void print_row(const struct where_row *row)
{
	printf("%10s %7s %7s %9s  %s\n", format_bytes((double)row->bytes).text,
	       row->local_hidden ? "?" : share_of(row, row->local).text,
	       share_of(row, row->pooled).text, share_of(row, row->disk).text,
	       printable(row->path).text);
	for (const struct peer_pages *at = row->holdings; at; at = at->next)
		printf("%26s %12s at %s\n", share_of(row, at->pages).text, "",
		       printable(at->name).text);
}

static void report(struct file_walk *walk)
{
	const struct where *where = container_of(walk, struct where, walk);
	if (walk->targets.stop)
		return;
	json_t *rows = walk->invocation->json ? json_array() : NULL;
	uint64_t shown = 0, unanswered = 0;
	bool hidden = false;
	for (size_t i = 0; i < where->row_count; i++) {
		const struct where_row *row = &where->rows[i];
		if (!row->path)
			continue;
		hidden |= row->local_hidden;
		unanswered += row->unanswered;
		if (!rows && !shown++)
			printf("%10s %7s %7s %9s  PATH\n", "SIZE", "LOCAL", "POOL", "DISK ONLY");
		if (rows)
			json_array_append_new(rows, row_json(row));
		else
			print_row(row);
	}
	if (rows) {
		json_t *result = file_walk_json(walk);
		json_object_set_new(result, "paths", rows);
		json_print(result);
		return;
	}
	if (!shown && !progress_failures())
		puts("no files");
	fflush(stdout);
	if (hidden)
		progress_note(
			"Linux shows what is local only to a file's owner and to those who may "
			"write it; DISK ONLY includes what it hides");
	if (unanswered)
		progress_note("%s is counted as not pooled because its lenders did not answer",
			      format_pages((double)unanswered).text);
}

static int run_where(const struct invocation *invocation, struct error *why)
{
	struct where where = {
		.walk = { .doing = "locating",
			  .work = work,
			  .report = report,
			  .group_by_operand = !invocation_option(invocation, "files") },
		.lock = PTHREAD_MUTEX_INITIALIZER,
	};
	int err = file_walk_init(&where.walk, invocation, why) ?: file_walk_run(&where.walk, why);
	for (size_t i = 0; i < where.row_count; i++)
		free_holdings(where.rows[i].holdings);
	free_holdings(where.names);
	free(where.rows);
	file_walk_free(&where.walk);
	return err;
}

const struct cli_command command_where = {
	.name = "where",
	.summary = "how much of each file is local, at which peer, or only on disk",
	.operands = "PATH...",
	.socketless = true,
	.options = { { "files", NULL, "give a line to each file, not to each PATH" },
		     JOBS_OPTION,
		     FOLLOW_OPTION,
		     NULL_OPTION },
	.run = run_where,
};
