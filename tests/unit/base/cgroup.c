/* Finding and reading memory cgroups, in made-up copies of /proc and /sys. */
#include "tests/unit/fake_system.h"

#include "base/clock.h"
#include "base/util.h"

#define V1_NO_LIMIT "9223372036854771712\n"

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

static void a_numa_node_without_processors_is_not_counted(void **state)
{
	(void)state;
	put("sys/devices/system/node/node0/cpulist", "0-7\n");
	put("sys/devices/system/node/node0/meminfo",
	    "Node 0 MemTotal:  2097152 kB\nNode 0 MemFree:  1048576 kB\nNode 0 FilePages:  4096 kB\n");
	put("sys/devices/system/node/node12/cpulist", "\n");
	put("sys/devices/system/node/node12/meminfo",
	    "Node 12 MemTotal:  6291456 kB\nNode 12 MemFree:  6291456 kB\n");
	boot("", "");
	struct memory_reading memory;
	assert_int_equal(cgroup_read_machine(&tree, &memory), 0);
	assert_int_equal(tree.machine_bytes, 2 * GIB);
	assert_int_equal(memory.used, GIB);
	assert_int_equal(memory.cache, 4 * MIB);
}

static void a_limit_that_cannot_be_reached_is_passed_over(void **state)
{
	(void)state;
	put("cg/slice/memory.max", "2147483648\n");
	put("cg/slice/pod/memory.max", "1073741824\n");
	put("cg/slice/pod/container/memory.max", "1073741824\n");
	boot(V2_MOUNT, "0::/slice/pod/container\n");
	struct cgroup cgroup = own_cgroup("/cg/slice/pod/container");
	struct job job = job_in("0::/slice/pod/container\n");
	unsigned count = 0;
	for (; cgroup_find_binding(&cgroup); cgroup_up(&cgroup))
		assert_int_equal(cgroup_id(&cgroup), job.cgroups[count++]);
	assert_int_equal(count, 2);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(the_machine_is_read_with_its_watermark_left_out),
		TEST(v2_is_read_under_the_lower_of_its_two_limits),
		TEST(a_hybrid_system_is_read_through_v1),
		TEST(a_v1_container_inherits_the_limit_that_it_cannot_see),
		TEST(a_namespace_hides_what_lies_outside_it),
		TEST(a_job_is_the_nearest_cgroup_whose_limit_binds),
		TEST(a_numa_node_without_processors_is_not_counted),
		TEST(a_limit_that_cannot_be_reached_is_passed_over),
		TEST(junk_means_no_cgroups),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
