#include "fs/fuse/mount.h"

#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <limits.h>
#include <mntent.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/log.h"
#include "base/path.h"
#include "base/util.h"
#include "common/system/mountpoint.h"
#include "fs/fuse/fuseblk.h"
#include "fs/fuse/leaks.h"

static bool is_lendfs(dev_t device)
{
	FILE *table = fopen("/proc/self/mountinfo", "re");
	if (!table)
		return false;
	char number[32];
	snprintf(number, sizeof(number), " %u:%u /", major(device), minor(device));
	bool found = false;
	char *line = NULL;
	for (size_t room = 0; !found && getline(&line, &room, table) > 0;) {
		const char *type = strstr(line, " - ");
		found = type && strstr(line, number) && mountpoint_is_lendfs(type + strlen(" - "));
	}
	free(line);
	fclose(table);
	return found;
}

bool mount_is_lendfs(int fd)
{
	struct mount_identity mount = { 0 };
	return !mountpoint_identify(fd, &mount) && is_lendfs(mount.device);
}

static bool is_dead_mount(const char *path)
{
	int held = mountpoint_hold(path);
	if (held < 0)
		return false;
	bool dead = mountpoint_is_dead(held);
	close(held);
	return dead;
}

static int check_directory(const char *path, struct error *why)
{
	if (is_dead_mount(path))
		return error_set(why, -ENOTCONN,
				 "%s is covered by a mount whose daemon has died.\n"
				 "Remove it with: fusermount3 -uz %s",
				 path, path);
	struct mount_identity mount = { 0 };
	if (!mountpoint_identify_path(path, &mount) && is_lendfs(mount.device))
		return error_set(why, -EBUSY,
				 "%s is already served by lendfs.\n"
				 "Use it as it is, or unmount that first.",
				 path);

	struct stat found;
	if (stat(path, &found))
		return error_set(why, -errno, "cannot use the directory %s: %m.\n%s", path,
				 errno == ENOENT ? "Create it, or correct the path."
						 : "Check the path and its permissions.");
	if (!S_ISDIR(found.st_mode))
		return error_set(why, -ENOTDIR, "%s is not a directory.\nName a directory.", path);
	return 0;
}

/* An automounter mounts by path, which would lead it into the very lookup that waits for it. A
 * direct map at the mount point is no trouble, since it has fired and is being kept busy. */
static int check_automounts(const struct fs_options *options, struct error *why)
{
	FILE *table = setmntent("/proc/self/mounts", "re");
	if (!table)
		return 0;
	char line[4 * PATH_MAX], map[PATH_MAX] = "";
	for (struct mntent entry; getmntent_r(table, &entry, line, sizeof(line));) {
		if (!path_within(entry.mnt_dir, options->mountpoint) ||
		    !path_within(entry.mnt_dir, options->source))
			continue;
		bool top = !strcmp(entry.mnt_dir, options->source);
		if (!strcmp(entry.mnt_type, "autofs") && (!*map || !top))
			snprintf(map, sizeof(map), "%s", entry.mnt_dir);
		else if (top && !strcmp(map, entry.mnt_dir))
			*map = '\0';
	}
	endmntent(table);
	if (!*map)
		return 0;
	return error_set(why, -EDEADLK,
			 "cannot cover the automount point %s, which its automounter must reach.\n"
			 "Show it at a second path: mkdir %s.cached && lendfs %s %s.cached",
			 map, options->mountpoint, options->source, options->mountpoint);
}

int mount_open_source(const struct fs_options *options, struct error *why)
{
	int err = check_directory(options->source, why);
	if (!err)
		err = check_directory(options->mountpoint, why);
	if (err)
		return err;
	if (path_within(options->mountpoint, options->source) &&
	    strcmp(options->mountpoint, options->source) != 0)
		return error_set(why, -ELOOP,
				 "the mount point %s is inside its own source, %s.\n"
				 "Mount over the source itself, or somewhere outside it.",
				 options->mountpoint, options->source);
	if (access("/proc/self/fd", X_OK))
		return error_set(why, -errno,
				 "cannot use /proc/self/fd: %m.\n"
				 "Mount /proc, through which lendfs opens files.");

	int source = open(options->source, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (source < 0)
		return error_set(why, -errno, "cannot open %s: %m.\nCheck its permissions.",
				 options->source);
	err = check_automounts(options, why);
	if (err)
		close(source);
	return err ? err : source;
}

/* Cuts at the next comma that is not between double quotes, as in context="a,b". */
static const char *next_option(char **rest)
{
	char *option = *rest, *end = option;
	for (bool quoted = false; *end && (quoted || *end != ','); end++)
		quoted ^= *end == '"';
	*rest = *end ? end + 1 : end;
	*end = '\0';
	/* To the kernel it is allow_other; libfuse turns the others away. */
	return strcmp(option, "allow_root") != 0 ? option : "allow_other";
}

/* The mount starts out like the directory beneath. Later options override earlier ones. */
static int add_defaults(char **list, const char *source_path, int source)
{
	struct statvfs store = { 0 };
	fstatvfs(source, &store);
	bool root = geteuid() == 0;
	char *name;
	if (asprintf(&name, "fsname=%s", source_path) < 0)
		return -ENOMEM;
	const char *const options[] = {
		name,
		"subtype=lendfs",
		"default_permissions",
		root ? "allow_other" : NULL,
		root && !(store.f_flag & ST_NOSUID) ? "suid" : NULL,
		root && !(store.f_flag & ST_NODEV) ? "dev" : NULL,
		store.f_flag & ST_NOEXEC ? "noexec" : NULL,
		store.f_flag & ST_RDONLY ? "ro" : NULL,
	};
	int err = 0;
	for (size_t i = 0; !err && i < COUNT_OF(options); i++)
		if (options[i] && fuse_opt_add_opt_escaped(list, options[i]))
			err = -ENOMEM;
	free(name);
	return err;
}

static int list_options(const struct fs_options *options, int source, char **list,
			struct error *why)
{
	char *given = strdup(options->mount_options ? options->mount_options : "");
	int err = given ? add_defaults(list, options->source, source) : -ENOMEM;
	for (char *rest = given; !err && *rest;)
		err = fuse_opt_add_opt_escaped(list, next_option(&rest)) ? -ENOMEM : 0;
	free(given);
	return err ? error_set(why, err, "out of memory while mounting.") : 0;
}

static int check_device(struct error *why)
{
	int fd = open("/dev/fuse", O_RDWR | O_CLOEXEC);
	if (fd >= 0) {
		close(fd);
		return 0;
	}
	return error_set(why, -errno, "cannot open /dev/fuse: %m.\n%s",
			 errno == EACCES ? "Run as root, or have /dev/fuse opened to your user."
					 : "Load the module (modprobe fuse); in a container, pass "
					   "the device in (--device /dev/fuse).");
}

/* libfuse leaks its copy of the arguments. */
static int open_channel(const char *mountpoint, const char *list)
{
	leaks_ignore();
	int connection = fuse_open_channel(mountpoint, list);
	leaks_heed();
	return connection;
}

static unsigned long flags_of(const struct fs_options *options, int source)
{
	struct statvfs store = { 0 };
	fstatvfs(source, &store);
	unsigned long flags = store.f_flag | (geteuid() ? ST_NOSUID | ST_NODEV : 0);
	const struct mntent given = { .mnt_opts = (char *)(options->mount_options ?: "") };
	return flags | (hasmntopt(&given, "nosuid") ? ST_NOSUID : 0) |
	       (hasmntopt(&given, "nodev") ? ST_NODEV : 0) |
	       (hasmntopt(&given, "noexec") ? ST_NOEXEC : 0);
}

int mount_attach(const struct fs_options *options, int source, struct mounted *out,
		 struct error *why)
{
	char *list = NULL;
	int err = list_options(options, source, &list, why);
	if (!err)
		err = check_device(why);
	out->flags = flags_of(options, source);
	int connection = err ? err : fuseblk_mount(options->mountpoint, list);
	out->on_block_device = connection >= 0;
	if (!err && connection < 0)
		connection = open_channel(options->mountpoint, list);
	free(list);
	if (err)
		return err;
	if (connection < 0)
		return error_set(
			why, -EPERM, "cannot mount on %s.\n%s", options->mountpoint,
			geteuid() ? "An ordinary user needs fusermount3, write permission on "
				    "the mount point, and for allow_other the line "
				    "user_allow_other in /etc/fuse.conf."
				  : "Mounting needs CAP_SYS_ADMIN, which a container may "
				    "have to be given.");

	fcntl(connection, F_SETFD, FD_CLOEXEC);
	struct mount_identity mount = { 0 };
	err = mountpoint_identify_path(options->mountpoint, &mount);
	out->device = mount.device;
	if (!err)
		return connection;
	close(connection);
	return error_set(why, err,
			 "cannot find the new mount on %s: %s.\nRemove it with: fusermount3 -uz %s",
			 options->mountpoint, strerror(-err), options->mountpoint);
}

/* After someone else's umount, what is there is the file system beneath, or a new mount. That may
 * have been given our device number, but only if our connection has ended. */
static bool is_still_ours(int held, dev_t device, int connection)
{
	struct mount_identity present = { 0 };
	if (mountpoint_identify(held, &present) || present.device != device)
		return false;
	struct pollfd state = { .fd = connection };
	return (connection >= 0 && poll(&state, 1, 0) <= 0) || mountpoint_is_dead(held);
}

void mount_detach(const char *mountpoint, dev_t device, int connection)
{
	int held = mountpoint_hold(mountpoint);
	if (held < 0)
		return;
	bool ours = is_still_ours(held, device, connection);
	int err = ours ? mountpoint_detach(held, mountpoint, false) : 0;
	close(held);
	if (err && err != -EINVAL)
		log_error("cannot unmount %s: %s", mountpoint, strerror(-err));
}
