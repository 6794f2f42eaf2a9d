/* Uncovering a directory while others may be doing the same. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/system/mountpoint.h"

static dev_t device_at(const char *path)
{
	struct stat status = { 0 };
	assert_int_equal(stat(path, &status), 0);
	return status.st_dev;
}

static void whoever_detaches_second_leaves_the_file_system_beneath(void **state)
{
	(void)state;
	if (unshare(CLONE_NEWNS) || mount("none", "/", "none", MS_REC | MS_PRIVATE, NULL))
		skip(); /* it takes root */
	char path[] = "/tmp/lendfs-mountpoint-XXXXXX";
	assert_non_null(mkdtemp(path));
	assert_int_equal(mount("beneath", path, "tmpfs", 0, NULL), 0);
	dev_t beneath = device_at(path);
	assert_int_equal(mount("cover", path, "tmpfs", 0, NULL), 0);

	int first = mountpoint_hold(path), second = mountpoint_hold(path);
	assert_int_equal(mountpoint_detach(first, path, false), 0);
	assert_int_equal(device_at(path), beneath);
	assert_int_equal(mountpoint_detach(second, path, false), -EINVAL);
	assert_int_equal(device_at(path), beneath);

	close(first);
	close(second);
	assert_int_equal(umount(path), 0);
	assert_int_equal(rmdir(path), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(whoever_detaches_second_leaves_the_file_system_beneath),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
