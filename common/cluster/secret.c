#include "common/cluster/secret.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"

#define MAKE_ONE "Make one with (umask 077; head -c 32 /dev/urandom >%s) and copy it to every node."

static int unreadable(const char *path, int err, struct error *why)
{
	if (err == -ENOENT)
		return error_set(why, err, "the secret file %s does not exist.\n" MAKE_ONE, path,
				 path);
	return error_set(why, err,
			 "cannot read the secret file %s: %s.\n"
			 "Set secret_file to a file that this user can read.",
			 path, strerror(-err));
}

static int check_rights(const char *path, int fd, struct error *why)
{
	struct stat status;
	if (fstat(fd, &status))
		return unreadable(path, -errno, why);
	if (!S_ISREG(status.st_mode))
		return error_set(
			why, -EINVAL,
			"the secret file %s is not a regular file.\nSet secret_file to one.", path);
	/* A group is others too, and its bits also show whatever an ACL grants. */
	if (status.st_mode & (S_IRGRP | S_IWGRP | S_IROTH | S_IWOTH))
		return error_set(
			why, -EPERM,
			"the secret file %s is readable or writable by others (mode %04o).\n"
			"Run chmod 600 %s, and replace the secret if it may have been seen.",
			path, status.st_mode & ALLPERMS, path);
	if (status.st_uid && status.st_uid != geteuid())
		log_warning(
			"the secret file %s belongs to user %u, who can therefore act as a peer",
			path, status.st_uid);
	return 0;
}

static int read_bytes(const char *path, int fd, struct secret *out, struct error *why)
{
	ssize_t got;
	while ((got = read(fd, out->bytes + out->size, sizeof(out->bytes) - out->size)) > 0)
		out->size += (size_t)got;
	if (got < 0)
		return unreadable(path, -errno, why);
	if (out->size < SECRET_BYTES_MIN)
		return error_set(
			why, -EINVAL,
			"the secret file %s is too short: %zu bytes, of at least %d.\n" MAKE_ONE,
			path, out->size, SECRET_BYTES_MIN, path);
	if (out->size > SECRET_BYTES_MAX)
		return error_set(why, -EFBIG,
				 "the secret file %s is longer than %d bytes.\n" MAKE_ONE, path,
				 SECRET_BYTES_MAX, path);
	return 0;
}

int secret_read(const char *path, struct secret *out, struct error *why)
{
	out->size = 0;
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
	if (fd < 0)
		return unreadable(path, -errno, why);
	int err = check_rights(path, fd, why);
	if (!err)
		err = read_bytes(path, fd, out, why);
	close(fd);
	return err;
}

void secret_wipe(struct secret *secret)
{
	explicit_bzero(secret->bytes, secret->size);
	secret->size = 0;
}

static bool secrets_include(const struct secrets *secrets, const struct secret *secret)
{
	for (const struct secret *at = secrets->each; at < secrets->each + secrets->count; at++)
		if (at->size == secret->size && !memcmp(at->bytes, secret->bytes, at->size))
			return true;
	return false;
}

int secrets_read(const char *path, struct secrets *out, struct error *why)
{
	char second[PATH_MAX + sizeof(ACCEPTED_SUFFIX)];
	snprintf(second, sizeof(second), "%s" ACCEPTED_SUFFIX, path);
	int err = secret_read(path, &out->each[0], why);
	if (err)
		return err;
	out->count = 1;
	err = secret_read(second, &out->each[1], why);
	if (!err && !secrets_include(out, &out->each[1]))
		out->count++;
	return err == -ENOENT || err == -ENAMETOOLONG ? 0 : err;
}

static void copy(struct secret *to, const struct secret *from)
{
	secret_wipe(to);
	to->size = from->size;
	memcpy(to->bytes, from->bytes, from->size);
}

bool secrets_replace(struct secrets *secrets, const struct secrets *fresh)
{
	bool retires = secrets->count && !secrets_include(fresh, &secrets->each[0]);
	if (retires)
		copy(&secrets->retired, &secrets->each[0]);
	else if (secrets_include(fresh, &secrets->retired))
		secret_wipe(&secrets->retired);
	secrets_copy(secrets, fresh);
	return retires;
}

void secrets_wipe(struct secrets *secrets)
{
	for (unsigned i = 0; i < NET_SECRETS_MAX; i++)
		secret_wipe(&secrets->each[i]);
	secret_wipe(&secrets->retired);
	secrets->count = 0;
}

int secrets_make_up(struct secrets *out)
{
	out->count = 1;
	out->each[0].size = 2 * (size_t)SECRET_BYTES_MIN;
	return getrandom(out->each[0].bytes, out->each[0].size, 0) < 0 ? -errno : 0;
}

void secrets_copy(struct secrets *to, const struct secrets *from)
{
	to->count = from->count;
	for (unsigned i = 0; i < NET_SECRETS_MAX; i++)
		copy(&to->each[i], &from->each[i]);
}

int secrets_give(const struct secrets *secrets, struct net *net)
{
	struct net_secret list[NET_SECRETS_MAX];
	for (unsigned i = 0; i < secrets->count; i++)
		list[i] = (struct net_secret){ secrets->each[i].bytes, secrets->each[i].size };
	return net_set_secrets(net, list, secrets->count);
}
