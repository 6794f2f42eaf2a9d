/* Whether each mount answers, and how fast its backing store is. */
#include <fcntl.h>
#include <fts.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/path.h"
#include "base/poller.h"
#include "common/control/ioctl.h"
#include "common/system/mountpoint.h"
#include "common/system/process.h"
#include "tools/cli/format.h"
#include "tools/cli/mounts.h"
#include "tools/doctor/doctor.h"

#define STORE_TIMEOUT (500 * MILLISECOND)
#define SEARCH_TIMEOUT SECOND
#define LARGE_ENOUGH (16 * MIB)
enum { STORE_READS = 16, NAMES_LOOKED_AT = 1000 };

static int64_t ask_if_alive(const void *path)
{
	int held = mountpoint_hold(path);
	if (held < 0)
		return held;
	return mountpoint_is_dead(held) ? -ENOTCONN : 0;
}

static void report_stuck(struct doctor *doctor, const char *path, const char *point)
{
	finding(doctor, "mount", FAULT,
		"%s does not answer: its daemon or its backing store is stuck.\n"
		"Check the store, resume the daemon, or cut it off as root: umount -f -l %s",
		path, point);
}

static int64_t ask_if_reached(const void *path)
{
	struct statfs unused;
	return statfs(path, &unused);
}

bool check_named_paths(struct doctor *doctor)
{
	const struct invocation *invocation = doctor->invocation;
	bool answer = true;
	for (unsigned i = 0; i <= invocation->operand_count; i++) {
		const char *path =
			i < invocation->operand_count ? invocation->operands[i] : invocation->mount;
		if (path && process_ask(ask_if_reached, path, -1) == -ETIMEDOUT) {
			report_stuck(doctor, path, "MOUNTPOINT");
			answer = false;
		}
	}
	return answer;
}

/* The largest of the first files that it meets, open for direct reads; or -1. */
static int open_a_file(const char *directory, uint64_t *pages)
{
	FTS *tree = fts_open((char *const[]){ (char *)directory, NULL },
			     FTS_PHYSICAL | FTS_NOCHDIR | FTS_XDEV, NULL);
	int best = -1;
	const FTSENT *entry;
	uint64_t deadline = clock_now() + SEARCH_TIMEOUT;
	for (unsigned i = 0; tree && i < NAMES_LOOKED_AT && *pages < LARGE_ENOUGH / PAGE_BYTES &&
			     (best < 0 || clock_now() < deadline) && (entry = fts_read(tree));
	     i++) {
		if (entry->fts_info != FTS_F || pages_in(entry->fts_statp->st_size) <= *pages ||
		    entry->fts_statp->st_blocks * 512 < entry->fts_statp->st_size / 2)
			continue; /* holes take no time to read */
		int fd = open(entry->fts_path, O_RDONLY | O_DIRECT | O_NOFOLLOW | O_NONBLOCK);
		if (fd < 0)
			continue;
		close_if_open(best);
		best = fd;
		*pages = pages_in(entry->fts_statp->st_size);
	}
	if (tree)
		fts_close(tree);
	return best;
}

/* Direct reads pass by the pool and every cache on this machine. Returns their mean time, or 0. */
static int64_t time_reads(const char *directory, bool is_mount)
{
	_Alignas(PAGE_BYTES) char page[PAGE_BYTES];
	uint64_t pages = 0, random = clock_now(), reads = 0;
	int fd = open_a_file(directory, &pages);
	if (fd >= 0 && is_mount) /* or with `outside_changes = never` they would use the pool */
		ioctl(fd, IOCTL_STREAM, &(struct ioctl_stream){ .source = IOCTL_FROM_STORE });
	uint64_t began = clock_now();
	while (fd >= 0 && reads < STORE_READS && clock_now() < began + STORE_TIMEOUT &&
	       pread(fd, page, PAGE_BYTES, (off_t)(random_next(&random) % pages * PAGE_BYTES)) > 0)
		reads++;
	return reads ? (int64_t)((clock_now() - began) / reads) : 0;
}

static int64_t time_directory(const void *directory)
{
	return time_reads(directory, false);
}

static int64_t time_mount(const void *directory)
{
	return time_reads(directory, true);
}

static void check_store(struct doctor *doctor, const char *directory, bool is_mount)
{
	int64_t took = process_ask(is_mount ? time_mount : time_directory, directory, -1);
	if (took <= 0) {
		finding(doctor, "store", took ? WARNING : NOTE,
			"the backing store of %s could not be timed: %s.\n%s", directory,
			took ? "it took too long" : "no file allows direct reads",
			took ? "Check that its disk or its server answers."
			     : "Once programs have read from it, lendfsctl stats gives its latency.");
		return;
	}
	doctor->store_ns = min_u64(doctor->store_ns ?: NEVER, took);
	json_t *found = finding(doctor, "store", FINE, "a read of the backing store of %s takes %s",
				directory, format_latency((double)took / MICROSECOND).text);
	json_object_set_new(found, "latency_us", json_real((double)took / MICROSECOND));
}

static void check_mount(struct doctor *doctor, const struct lendfs_mount *mount, bool covers_source)
{
	const char *point = mount->point;
	int64_t answer = process_ask(ask_if_alive, point, -1);
	if (answer == -ENOTCONN)
		finding(doctor, "mount", FAULT,
			"the daemon of %s has died, and the directory fails.\n"
			"Start lendfs on it again, or uncover it: fusermount3 -uz %s",
			point, point);
	else if (answer == -ETIMEDOUT)
		report_stuck(doctor, point, point);
	else if (answer)
		finding(doctor, "mount", NOTE, "cannot look at %s: %s.\nRun doctor as root.", point,
			strerror((int)-answer));
	if (answer)
		return;
	finding(doctor, "mount", FINE, "%s answers", point);
	if (covers_source)
		check_beneath(doctor, point, mount->device);
	check_store(doctor, point, true);
}

/* A directory that is shown at a second path may rightly be used at its first. */
static bool covers_source(const struct doctor *doctor, const char *point)
{
	for (size_t i = 0; i < json_array_size(doctor->daemons); i++) {
		const json_t *stats = json_array_get(doctor->daemons, i);
		if (field_is(stats, "mount", point))
			return field_is(stats, "source", point);
	}
	return true;
}

/* Marks the mount that holds `path`; false if none does. */
static bool choose(const struct mounts *mounts, const char *path, bool *chosen)
{
	for (unsigned i = mounts->count; path && i--;) {
		if (path_within(path, mounts->all[i].point)) {
			chosen[i] = true;
			return true;
		}
	}
	return false;
}

static void check_bare_directory(struct doctor *doctor, const char *path)
{
	struct stat found;
	if (stat(path, &found) || !S_ISDIR(found.st_mode)) {
		finding(doctor, "mount", FAULT,
			"%s is not a directory.\nName one that lendfs covers, or is to.", path);
		return;
	}
	finding(doctor, "mount", NOTE, "lendfs is not mounted on %s.\nRun lendfs %s", path, path);
	check_beneath(doctor, path, 0);
	check_store(doctor, path, false);
}

/* Those that are named; else those of the daemons and of the config; with nothing named, all. */
static void choose_mounts(struct doctor *doctor, const struct mounts *mounts, bool *chosen)
{
	const struct invocation *invocation = doctor->invocation;
	char resolved[PATH_MAX];
	for (unsigned i = 0; i < invocation->operand_count; i++) {
		path_resolve(invocation->operands[i], resolved);
		if (!choose(mounts, resolved, chosen))
			check_bare_directory(doctor, resolved);
	}
	if (invocation->operand_count)
		return;
	for (size_t i = 0; i < json_array_size(doctor->daemons); i++)
		choose(mounts, field_string(json_array_get(doctor->daemons, i), "mount"), chosen);
	for (unsigned i = 0; i < doctor->config.assignment_count; i++)
		if (doctor->config.assignments[i].only[0] == '/')
			choose(mounts, doctor->config.assignments[i].only, chosen);
	if (!invocation->config && !invocation->socket && !invocation->mount)
		memset(chosen, true, mounts->count);
}

void check_mounts(struct doctor *doctor)
{
	struct mounts mounts = { 0 };
	struct error why;
	bool chosen[MOUNTS_MAX] = { false };
	if (mounts_read(&mounts, &why))
		finding(doctor, "mount", FAULT, "%s", why.text);
	choose_mounts(doctor, &mounts, chosen);
	for (unsigned i = 0; i < mounts.count; i++)
		if (chosen[i])
			check_mount(doctor, &mounts.all[i],
				    covers_source(doctor, mounts.all[i].point));
	mounts_free(&mounts);
}
