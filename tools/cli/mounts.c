#include "tools/cli/mounts.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "base/text.h"
#include "common/system/mountpoint.h"

#define MOUNT_TABLE "/proc/self/mountinfo"
enum { DEVICE_FIELD = 2, POINT_FIELD = 4 };

static int take_line(struct mounts *mounts, char *line)
{
	const char *type = strstr(line, " - ");
	if (!type || !mountpoint_is_lendfs(type + strlen(" - ")))
		return 0;
	char *fields[POINT_FIELD + 1], *minor;
	for (unsigned i = 0; i <= POINT_FIELD; i++)
		if (!(fields[i] = strsep(&line, " ")))
			return -EBADMSG;
	unsigned major = strtoul(fields[DEVICE_FIELD], &minor, 10);
	dev_t device = makedev(major, strtoul(minor + (*minor == ':'), NULL, 10));
	if (mounts_find(mounts, device) >= 0)
		return 0;
	if (mounts->count == MOUNTS_MAX)
		return -E2BIG;
	char *point = strdup(text_unescape_mount(fields[POINT_FIELD]));
	if (!point)
		return -ENOMEM;
	mounts->all[mounts->count++] = (struct lendfs_mount){ device, point };
	return 0;
}

int mounts_read(struct mounts *mounts, struct error *why)
{
	FILE *table = fopen(MOUNT_TABLE, "re");
	if (!table)
		return error_set(why, -errno, "cannot read " MOUNT_TABLE ": %m.\nMount /proc.");
	char *line = NULL;
	size_t size = 0;
	int err = 0;
	while (!err && getline(&line, &size, table) > 0)
		err = take_line(mounts, line);
	free(line);
	fclose(table);
	if (err == -E2BIG)
		return error_set(why, err, "there are more than %d lendfs mounts.", MOUNTS_MAX);
	return err ? error_set(why, err, "cannot read " MOUNT_TABLE ": %s.", strerror(-err)) : 0;
}

void mounts_free(struct mounts *mounts)
{
	while (mounts->count)
		free(mounts->all[--mounts->count].point);
}

int mounts_find(const struct mounts *mounts, dev_t device)
{
	for (unsigned i = 0; i < mounts->count; i++)
		if (mounts->all[i].device == device)
			return (int)i;
	return -1;
}
