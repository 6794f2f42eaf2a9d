#include "fs/fuse/fuseblk.h"

#include <errno.h>
#include <fcntl.h>
#include <fuse_opt.h>
#include <limits.h>
#include <linux/loop.h>
#include <linux/major.h>
#include <linux/mount.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fs/fuse/fuse_init.h"

enum { LOOP_TRIES = 16 };

/* The descriptors are -1 until they are open. */
struct fuseblk_setup {
	int connection, context, loop, scratch, mount;
	unsigned attributes;
	dev_t device;
	char name[PATH_MAX];
	int err;
};

static int configure(int context, const char *key, const char *value)
{
	int command = value ? FSCONFIG_SET_STRING : FSCONFIG_SET_FLAG;
	return syscall(SYS_fsconfig, context, command, key, value, 0) ? -errno : 0;
}

static int create(int context)
{
	return syscall(SYS_fsconfig, context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) ? -errno : 0;
}

static void finish(struct fuseblk_setup *setup)
{
	const int fds[] = { setup->connection, setup->context, setup->loop, setup->scratch,
			    setup->mount };
	for (size_t i = 0; i < COUNT_OF(fds); i++)
		if (fds[i] >= 0)
			close(fds[i]);
}

static int begin(struct fuseblk_setup *setup, const char *type)
{
	*setup = (struct fuseblk_setup){ .connection = open("/dev/fuse", O_RDWR | O_CLOEXEC),
					 .context = (int)syscall(SYS_fsopen, type, FSOPEN_CLOEXEC),
					 .loop = -1,
					 .scratch = -1,
					 .mount = -1,
					 .attributes = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV };
	if (setup->connection < 0 || setup->context < 0)
		return -errno;
	char fd[16], user[16], group[16];
	snprintf(fd, sizeof(fd), "%d", setup->connection);
	snprintf(user, sizeof(user), "%u", getuid());
	snprintf(group, sizeof(group), "%u", getgid());
	int context = setup->context;
	return configure(context, "fd", fd) ?: configure(context, "rootmode", "40000") ?:
	       configure(context, "user_id", user) ?: configure(context, "group_id", group);
}

/* Asks a connection that is mounted nowhere. */
static bool is_needed(void)
{
	struct fuseblk_setup trial;
	bool needed = !begin(&trial, "fuse") && !create(trial.context) &&
		      fuse_init_syncfs_needs_fuseblk(trial.connection);
	finish(&trial);
	return needed;
}

static bool take_attribute(struct fuseblk_setup *setup, const char *option)
{
	static const struct {
		const char *on, *off;
		unsigned attribute;
	} all[] = {
		{ "ro", "rw", MOUNT_ATTR_RDONLY },	    { "nosuid", "suid", MOUNT_ATTR_NOSUID },
		{ "nodev", "dev", MOUNT_ATTR_NODEV },	    { "noexec", "exec", MOUNT_ATTR_NOEXEC },
		{ "noatime", "atime", MOUNT_ATTR_NOATIME },
	};
	for (size_t i = 0; i < COUNT_OF(all); i++) {
		bool on = !strcmp(option, all[i].on);
		if (!on && strcmp(option, all[i].off) != 0)
			continue;
		setup->attributes &= ~all[i].attribute;
		setup->attributes |= on ? all[i].attribute : 0;
		return all[i].attribute != MOUNT_ATTR_RDONLY; /* which is the superblock's too */
	}
	return false;
}

static int take_option(void *data, const char *option, int key, struct fuse_args *rest)
{
	(void)key;
	(void)rest;
	struct fuseblk_setup *setup = data;
	char text[PATH_MAX];
	snprintf(text, sizeof(text), "%s", option);
	char *value = text;
	const char *name = strsep(&value, "=");
	if (value && !strcmp(name, "fsname")) {
		snprintf(setup->name, sizeof(setup->name), "%s", value);
		return 0;
	}
	if (value && *value == '"' && ++value)
		value[strcspn(value, "\"")] = '\0';
	return take_attribute(setup, name) || !configure(setup->context, name, value) ? 0 : -1;
}

static int take_options(struct fuseblk_setup *setup, const char *options)
{
	char *words[] = { "lendfs", "-o", (char *)options, NULL };
	struct fuse_args arguments = FUSE_ARGS_INIT(3, words);
	int err = fuse_opt_parse(&arguments, setup, NULL, take_option) ? -EINVAL : 0;
	fuse_opt_free_args(&arguments);
	return err;
}

/* A tmpfs that is attached nowhere, for device files: a container's /dev gets no new ones. */
static int make_scratch(struct fuseblk_setup *setup)
{
	int context = (int)syscall(SYS_fsopen, "tmpfs", FSOPEN_CLOEXEC);
	if (context < 0)
		return -errno;
	int err = create(context);
	if (!err && (setup->scratch = (int)syscall(SYS_fsmount, context, FSMOUNT_CLOEXEC, 0)) < 0)
		err = -errno;
	close(context);
	return err;
}

/* With partitions, a loop device's minor is not its number. */
static int find_loop(int number, dev_t *out)
{
	char text[48];
	snprintf(text, sizeof(text), "/sys/block/loop%d/dev", number);
	FILE *file = fopen(text, "re");
	if (!file)
		return -errno;
	const char *colon = fgets(text, sizeof(text), file) ? strchr(text, ':') : NULL;
	fclose(file);
	*out = makedev(LOOP_MAJOR, colon ? strtoul(colon + 1, NULL, 10) : 0);
	return colon ? 0 : -ENODEV;
}

static int try_loop(struct fuseblk_setup *setup, int control, int backing)
{
	int number = ioctl(control, LOOP_CTL_GET_FREE);
	int err = number < 0 ? -errno : find_loop(number, &setup->device);
	if (err)
		return err;
	if (mknodat(setup->scratch, "loop", S_IFBLK | 0600, setup->device))
		return -errno;
	int loop = openat(setup->scratch, "loop", O_RDWR | O_CLOEXEC);
	const struct loop_config config = { .fd = (uint32_t)backing,
					    .info = { .lo_flags = LO_FLAGS_AUTOCLEAR,
						      .lo_file_name = "lendfs" } };
	err = loop < 0 || ioctl(loop, LOOP_CONFIGURE, &config) ? -errno : 0;
	unlinkat(setup->scratch, "loop", 0);
	if (!err)
		setup->loop = loop;
	else if (loop >= 0)
		close(loop);
	return err;
}

/* It is freed with the mount. */
static int make_loop(struct fuseblk_setup *setup)
{
	int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
	if (control < 0)
		return -errno;
	int backing = memfd_create("lendfs", MFD_CLOEXEC), err = backing < 0 ? -errno : -EBUSY;
	for (int tries = 0; (err == -EBUSY || err == -ENXIO) && tries < LOOP_TRIES; tries++)
		err = try_loop(setup, control, backing);
	if (backing >= 0)
		close(backing);
	close(control);
	return err;
}

static int make_device_file(char *path, dev_t device)
{
	for (char *slash = path; *slash && (slash = strchr(slash + 1, '/'));) {
		*slash = '\0';
		mkdir(path, 0700);
		*slash = '/';
	}
	return mknod(path, S_IFBLK | 0600, device) ? -errno : 0;
}

/* The mount table shows the device by the path that was given. With a root of its own, this thread
 * can give the source's, by which mount -a and df know the mount. */
static void *create_under_name(void *argument)
{
	struct fuseblk_setup *setup = argument;
	bool confined = !unshare(CLONE_FS) && !fchdir(setup->scratch) && !chroot(".");
	setup->err = confined ? make_device_file(setup->name, setup->device) : -errno;
	if (!setup->err)
		setup->err =
			configure(setup->context, "source", setup->name) ?: create(setup->context);
	return NULL;
}

static int attach(struct fuseblk_setup *setup, const char *mountpoint)
{
	pthread_t thread;
	int err = thread_start(&thread, "mount", create_under_name, setup);
	if (err)
		return err;
	pthread_join(thread, NULL);
	if (setup->err)
		return setup->err;
	setup->mount =
		(int)syscall(SYS_fsmount, setup->context, FSMOUNT_CLOEXEC, setup->attributes);
	if (setup->mount < 0 || syscall(SYS_move_mount, setup->mount, "", AT_FDCWD, mountpoint,
					MOVE_MOUNT_F_EMPTY_PATH))
		return -errno;
	return 0;
}

int fuseblk_mount(const char *mountpoint, const char *options)
{
	if (geteuid() || !is_needed())
		return -EOPNOTSUPP;
	struct fuseblk_setup setup;
	int err = begin(&setup, "fuseblk") ?: take_options(&setup, options) ?:
		  make_scratch(&setup) ?: make_loop(&setup) ?: attach(&setup, mountpoint);
	int connection = setup.connection;
	if (!err)
		setup.connection = -1;
	finish(&setup);
	return err ? err : connection;
}
