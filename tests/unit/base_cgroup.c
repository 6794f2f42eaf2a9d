/* Finding and reading memory cgroups, in made-up copies of /proc and /sys. */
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
#include "base/clock.h"
#include "base/util.h"

#define V1_NO_LIMIT "9223372036854771712\n"
#define V2_MOUNT "30 20 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"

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

static struct cgroup own_cgroup(const char *expected)
{
	struct cgroup cgroup;
	assert_int_equal(cgroup_of(&tree, 0, &cgroup), 0);
	assert_string_equal(cgroup.path + strlen(root), expected);
	return cgroup;
}

static struct job job_in(const char *membership)
{
	put("proc/7/cgroup", membership);
	return cgroup_job_in(&tree, 7);
}

static void the_machine_is_read_with_its_watermark_left_out(void **state)
{
	(void)state;
	put("proc/sys/vm/min_free_kbytes", "65536\n");
	put("proc/vmstat", "workingset_refault_anon 5\nworkingset_refault_file 3\n");
	put("proc/pressure/memory", "some avg10=0.00 total=1500\nfull avg10=0.00 total=9\n");
	boot("", "");
	struct memory_reading memory;
	assert_int_equal(cgroup_read_machine(&tree, &memory), 0);
	assert_int_equal(memory.total, 8 * GIB);
	assert_int_equal(memory.used, 7 * GIB);
	assert_int_equal(memory.free, GIB - 96 * MIB);
	assert_int_equal(memory.cache, 3 * MIB);
	assert_int_equal(memory.active_file, 2 * MIB);
	assert_int_equal(memory.inactive_file, 3 * MIB);
	assert_int_equal(memory.dirty, MIB);
	assert_int_equal(memory.slab, MIB);
	assert_int_equal(memory.refaulted, 3 * getpagesize());
	assert_int_equal(memory.stalled_ns, 1500 * MICROSECOND);

	put("proc/vmstat", "workingset_refault 4\n"); /* before Linux 5.9 */
	assert_int_equal(cgroup_read_machine(&tree, &memory), 0);
	assert_int_equal(memory.refaulted, 4 * getpagesize());
}

static void v2_is_read_under_the_lower_of_its_two_limits(void **state)
{
	(void)state;
	boot(V2_MOUNT, "0::/a/b\n");
	put("cg/a/b/memory.max", "max\n");
	struct cgroup cgroup = own_cgroup("/cg/a/b");
	assert_int_equal(cgroup_limit(&cgroup), CGROUP_UNLIMITED);

	put("cg/a/memory.max", "9000\n");
	put("cg/a/memory.high", "8000\n");
	put("cg/a/memory.current", "7000\n");
	put("cg/a/memory.stat", "anon 1\nfile_dirty 20\nfile 600\nshmem 100\nfile_writeback 3\n"
				"inactive_file 400\nactive_file 200\nslab_reclaimable 50\n");
	assert_true(cgroup_up(&cgroup));
	struct memory_reading memory;
	assert_int_equal(cgroup_read(&cgroup, &memory), 0);
	const struct memory_reading expected = { .total = 8000,
						 .used = 7000,
						 .free = 1000,
						 .active_file = 200,
						 .inactive_file = 400,
						 .cache = 500,
						 .dirty = 23,
						 .slab = 50 };
	assert_memory_equal(&memory, &expected, sizeof(memory));

	put("cg/a/memory.current", "8500\n");
	assert_int_equal(cgroup_read(&cgroup, &memory), 0);
	assert_int_equal(memory.free, 0);
	assert_true(cgroup_up(&cgroup));
	assert_false(cgroup_up(&cgroup));
	assert_int_equal(cgroup_read(&cgroup, &memory), -ENOENT);
}

static void a_hybrid_system_is_read_through_v1(void **state)
{
	(void)state;
	boot(V2_MOUNT "31 20 0:27 / /cpu rw - cgroup cgroup rw,cpu,name=memory_of\n"
		      "32 20 0:28 / /my\\040memory rw - cgroup cgroup rw,cpuset,memory\n",
	     "0::/other\n5:cpu:/x\n4:cpuset,memory:/a:b\n");
	assert_int_equal(tree.version, 1);
	put("my memory/a:b/memory.limit_in_bytes", "9000\n");
	put("my memory/a:b/memory.usage_in_bytes", "7000\n");
	put("my memory/a:b/memory.stat", "cache 1\nactive_file 1\ntotal_cache 600\ntotal_shmem 50\n"
					 "total_inactive_file 400\ntotal_active_file 200\n"
					 "total_workingset_refault_file 2\n");
	struct cgroup cgroup = own_cgroup("/my memory/a:b");
	struct memory_reading memory;
	assert_int_equal(cgroup_read(&cgroup, &memory), 0);
	assert_int_equal(memory.free, 2000);
	assert_int_equal(memory.cache, 550);
	assert_int_equal(memory.active_file, 200);
	assert_int_equal(memory.refaulted, 2 * getpagesize());
}

static void a_v1_container_inherits_the_limit_that_it_cannot_see(void **state)
{
	(void)state;
	boot("32 20 0:28 /docker/c1 /cg ro - cgroup cgroup rw,memory\n", "4:memory:/docker/c1\n");
	put("cg/memory.limit_in_bytes", V1_NO_LIMIT);
	put("cg/memory.stat", "hierarchical_memory_limit 5000\n");
	struct cgroup cgroup = own_cgroup("/cg");
	assert_int_equal(cgroup_limit(&cgroup), 5000);
	assert_false(cgroup_up(&cgroup));
	assert_int_equal(job_in("4:memory:/docker/c10\n").id, 0);
}

static void a_namespace_hides_what_lies_outside_it(void **state)
{
	(void)state;
	boot("29 20 0:26 /../.. /host rw - cgroup2 cgroup2 rw\n" V2_MOUNT, "0::/\n");
	put("cg/memory.max", "5000\n");
	put("elsewhere/memory.max", "4000\n");
	struct cgroup cgroup = own_cgroup("/cg");
	assert_int_equal(cgroup_limit(&cgroup), 5000);
	assert_int_not_equal(job_in("0::/\n").id, 0);
	assert_int_equal(job_in("0::/../elsewhere\n").id, 0);
}

static void a_job_is_the_nearest_cgroup_whose_limit_binds(void **state)
{
	(void)state;
	boot(V2_MOUNT, "0::/pod/daemon\n");
	put("cg/pod/memory.max", "8000\n");
	put("cg/pod/small/memory.max", "4000\n");
	put("cg/pod/large/memory.max", "9000\n");
	put("cg/po/memory.max", "4000\n");
	put("cg/huge/memory.max", "8589934592\n");

	struct job pod = job_in("0::/pod/daemon\n"), small = job_in("0::/pod/small\n");
	assert_true(pod.id && !pod.apart);
	assert_true(small.id && small.id != pod.id && small.apart);
	assert_int_equal(job_in("0::/pod/small/step/task\n").id, small.id);
	assert_int_equal(job_in("0::/pod/large\n").id, pod.id);
	assert_true(job_in("0::/po\n").apart);

	struct job unlimited = job_in("0::/huge\n");
	assert_true(!unlimited.id && !unlimited.apart);
	assert_int_equal(cgroup_job_in(&tree, 8).id, 0); /* it has exited */
	assert_int_equal(cgroup_job_in(&tree, 0).id, 0);
}

static void junk_means_no_cgroups(void **state)
{
	(void)state;
	boot("\n - \n1 2 - cgroup2\n1 - cgroup2 none rw\n", "::\n0\n\n0::/a\n");
	struct cgroup cgroup;
	assert_int_equal(tree.machine_bytes, 8 * GIB);
	assert_int_equal(cgroup_of(&tree, 0, &cgroup), -ENOENT);
	assert_int_equal(job_in("0::/a\n").id, 0);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, make_root, remove_root)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(the_machine_is_read_with_its_watermark_left_out),
		TEST(v2_is_read_under_the_lower_of_its_two_limits),
		TEST(a_hybrid_system_is_read_through_v1),
		TEST(a_v1_container_inherits_the_limit_that_it_cannot_see),
		TEST(a_namespace_hides_what_lies_outside_it),
		TEST(a_job_is_the_nearest_cgroup_whose_limit_binds),
		TEST(junk_means_no_cgroups),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
