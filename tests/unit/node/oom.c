/* What keeps a lender from being killed alone, in made-up copies of /proc and /sys. */
#include "tests/unit/fake_system.h"

#include "node/system/oom.h"

static void assert_obstacle(const char *found, const char *words)
{
	assert_non_null(found);
	assert_non_null(strstr(found, words));
}

static void each_of_the_kernels_obstacles_is_seen(void **state)
{
	(void)state;
	static const struct {
		const char *file, *bad, *good;
	} settings[] = {
		{ "proc/sys/vm/panic_on_oom", "2\n", "0\n" },
		{ "proc/sys/vm/oom_kill_allocating_task", "1\n", "0\n" },
		{ "cg/pod/memory.oom.group", "1\n", "0\n" },
		{ "cg/pod/job/memory.oom.group", "1\n", "0\n" },
		{ "cg/pod/memory.high", "1000000\n", "2000000\n" },
		{ "cg/pod/job/memory.high", "1000000\n", "max\n" },
	};
	put("cg/pod/memory.max", "2000000\n");
	put("cg/pod/job/memory.max", "max\n");
	boot(V2_MOUNT, "0::/pod/job\n");
	for (size_t i = 0; i < sizeof(settings) / sizeof(*settings); i++) {
		put(settings[i].file, settings[i].bad);
		assert_obstacle(oom_kernel_obstacle(&tree), strrchr(settings[i].file, '/') + 1);
		put(settings[i].file, settings[i].good);
		assert_null(oom_kernel_obstacle(&tree));
	}
}

static void v1_may_have_its_oom_killer_off(void **state)
{
	(void)state;
	put("cg/job/memory.oom_control", "oom_kill_disable 0\nunder_oom 0\noom_kill 3\n");
	boot("30 20 0:26 / /cg rw - cgroup cgroup rw,memory\n", "4:memory:/job\n");
	assert_null(oom_kernel_obstacle(&tree));
	put("cg/job/memory.oom_control", "oom_kill_disable 1\n");
	assert_obstacle(oom_kernel_obstacle(&tree), "oom_kill_disable");
}

static const char *if_systemctl_says(const char *answer)
{
	char text[256], path[512];
	snprintf(text, sizeof(text), "#!/bin/sh\n[ \"$5\" = a.service ] && printf '%s'\n", answer);
	put("bin/systemctl", text);
	snprintf(path, sizeof(path), "%s/bin/systemctl", root);
	assert_int_equal(chmod(path, 0700), 0);
	*strrchr(path, '/') = '\0';
	setenv("PATH", path, true);
	return oom_systemd_obstacle(&tree);
}

static void a_unit_must_outlive_an_oom_kill(void **state)
{
	(void)state;
	put("cg/system.slice/a.service/inner/memory.max", "max\n");
	boot(V2_MOUNT, "0::/system.slice/a.service/inner\n");
	assert_null(if_systemctl_says("")); /* systemd is not running */
	put("run/systemd/system/any", "");
	assert_obstacle(if_systemctl_says(""), "does not say");
	assert_obstacle(if_systemctl_says("OOMPolicy=stop\\nLoadState=loaded\\n"), "lacks");
	assert_null(if_systemctl_says("OOMPolicy=continue\\nLoadState=loaded\\n"));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(each_of_the_kernels_obstacles_is_seen),
		TEST(v1_may_have_its_oom_killer_off),
		TEST(a_unit_must_outlive_an_oom_kill),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
