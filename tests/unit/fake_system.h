/* tests/unit/fake_system.h: a made-up copy of /proc and /sys, in a temporary folder. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/cgroup.h"

#define V2_MOUNT "30 20 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
#define TEST(name) cmocka_unit_test_setup_teardown(name, make_root, remove_root)

static char root[256];
static struct cgroup_tree tree;

static void put(const char *name, const char *text)
{
	char path[512];
	snprintf(path, sizeof(path), "%s/%s", root, name);
	for (char *slash = path + strlen(root); (slash = strchr(slash + 1, '/'));) {
		*slash = '\0';
		mkdir(path, 0700);
		*slash = '/';
	}
	FILE *file = fopen(path, "w");
	assert_non_null(file);
	fputs(text, file);
	assert_int_equal(fclose(file), 0);
}

static int make_root(void **state)
{
	(void)state;
	const char *temporary = getenv("TMPDIR");
	snprintf(root, sizeof(root), "%s/lendfs-cgroup-XXXXXX", temporary ? temporary : "/tmp");
	assert_non_null(mkdtemp(root));
	put("proc/meminfo", "MemTotal:  8388608 kB\nMemFree:  1048576 kB\nBuffers:  1024 kB\n"
			    "SwapCached:  7 kB\nCached:  4096 kB\nActive(file):  2048 kB\n"
			    "Inactive(file):  3072 kB\nDirty:  512 kB\nWriteback:  512 kB\n"
			    "Shmem:  2048 kB\nSReclaimable:  1024 kB\n");
	return 0;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
	(void)status, (void)kind, (void)walk;
	return remove(path);
}

static int remove_root(void **state)
{
	(void)state;
	return nftw(root, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
}

static void boot(const char *mounts, const char *membership)
{
	put("proc/self/mountinfo", mounts);
	put("proc/self/cgroup", membership);
	cgroup_tree_find(root, &tree);
}
