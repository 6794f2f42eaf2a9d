#include "fs/caller.h"

#include <linux/capability.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fsuid.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/util.h"

/* glibc's setgroups changes every thread, so the system call is made directly. */
#ifdef SYS_setgroups32
#define SET_GROUPS SYS_setgroups32
#else
#define SET_GROUPS SYS_setgroups
#endif

#define BIT(capability) ((uint64_t)1 << (capability))

/* The capabilities that file systems consult. */
static const uint64_t FILE_POWERS =
	BIT(CAP_CHOWN) | BIT(CAP_DAC_OVERRIDE) | BIT(CAP_DAC_READ_SEARCH) | BIT(CAP_FOWNER) |
	BIT(CAP_FSETID) | BIT(CAP_LINUX_IMMUTABLE) | BIT(CAP_MKNOD) | BIT(CAP_MAC_OVERRIDE) |
	BIT(CAP_SYS_RESOURCE) | BIT(CAP_SYS_ADMIN) | BIT(CAP_SETFCAP);

/* A new thread inherits its creator's credentials, so it starts out trusting none. */
static _Thread_local struct {
	struct caller caller;
	bool known;	 /* the thread's credentials are as described here */
	bool privileged; /* it can change them */
	bool complete;	 /* /proc has been read for this request */
	uint64_t powers; /* of FILE_POWERS */
	uint64_t groups; /* a digest */
	bool own_mask;
	mode_t mask;
} self;

static uint64_t usual_powers(uid_t user)
{
	return user ? 0 : FILE_POWERS;
}

static int set_powers(uint64_t powers)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[2];
	if (syscall(SYS_capget, &header, sets))
		return -errno;
	uint64_t wanted = ~FILE_POWERS | powers;
	sets[0].effective = sets[0].permitted & (uint32_t)wanted;
	sets[1].effective = sets[1].permitted & (uint32_t)(wanted >> 32);
	if (syscall(SYS_capset, &header, sets))
		return -errno;
	self.powers = powers;
	return 0;
}

static int set_identity(struct caller caller)
{
	/* A user namespace may forbid setgroups, and then nobody in it has other groups to lose. */
	if (syscall(SET_GROUPS, 0, NULL) && errno != EPERM)
		return -errno;
	self.groups = 0;

	/* These report no failure, but each returns the value that it found. */
	setfsgid(caller.group);
	setfsuid(caller.user);
	if ((gid_t)setfsgid((gid_t)-1) != caller.group || (uid_t)setfsuid((uid_t)-1) != caller.user)
		return -EPERM;
	return set_powers(usual_powers(caller.user));
}

int caller_assume(struct caller caller)
{
	if (!self.known)
		self.privileged = geteuid() == 0;

	int err = 0;
	if (self.privileged) {
		/* Two processes of one user need not be in the same groups. */
		bool others_groups = self.groups && caller.thread != self.caller.thread;
		if (!self.known || others_groups || caller.user != self.caller.user ||
		    caller.group != self.caller.group)
			err = set_identity(caller);
		else if (self.powers != usual_powers(caller.user))
			err = set_powers(usual_powers(caller.user));
	}
	self.caller = caller;
	self.known = !err;
	self.complete = false;
	return err;
}

int caller_assume_daemon(void)
{
	return caller_assume((struct caller){ .user = geteuid(), .group = getegid() });
}

struct caller caller_current(void)
{
	return self.caller;
}

bool caller_can_switch(void)
{
	return self.privileged;
}

/* Returns whether the thread's groups changed. */
static bool adopt_groups(const char *text)
{
	gid_t *groups = calloc(strlen(text) / 2 + 1, sizeof(gid_t));
	if (!groups)
		return false;

	size_t count = 0;
	uint64_t digest = 0;
	for (char *end;; text = end) {
		gid_t group = (gid_t)strtoul(text, &end, 10);
		if (end == text)
			break;
		groups[count++] = group;
		digest = mix64(digest + group + 1);
	}
	bool changed = digest != self.groups && !syscall(SET_GROUPS, count, groups);
	if (changed)
		self.groups = digest;
	free(groups);
	return changed;
}

static bool shares_user_namespace(pid_t thread)
{
	char path[64];
	struct stat theirs, ours;
	snprintf(path, sizeof(path), "/proc/%d/ns/user", thread);
	return !stat(path, &theirs) && !stat("/proc/self/ns/user", &ours) &&
	       theirs.st_ino == ours.st_ino;
}

/* Returns whether the thread's capabilities changed. */
static bool adopt_powers(const char *text)
{
	uint64_t powers = strtoull(text, NULL, 16) & FILE_POWERS;
	/* Anyone can have every capability in a namespace of their own. */
	if (powers & ~self.powers && !shares_user_namespace(self.caller.thread))
		return false;
	return powers != self.powers && !set_powers(powers);
}

bool caller_complete(void)
{
	if (!self.privileged || self.complete || !self.caller.thread)
		return false;
	self.complete = true;

	char path[64];
	snprintf(path, sizeof(path), "/proc/%d/task/%d/status", self.caller.thread,
		 self.caller.thread);
	FILE *status = fopen(path, "re");
	if (!status)
		return false;

	bool changed = false;
	char *line = NULL;
	for (size_t room = 0; getline(&line, &room, status) > 0;) {
		if (!strncmp(line, "Groups:", strlen("Groups:")))
			changed |= adopt_groups(line + strlen("Groups:"));
		else if (!strncmp(line, "CapEff:", strlen("CapEff:")))
			changed |= adopt_powers(line + strlen("CapEff:"));
	}
	free(line);
	fclose(status);
	return changed;
}

mode_t caller_mask(mode_t mode, mode_t mask)
{
	/* The backing store must apply the mask itself, since a default ACL overrides it. */
	if (!self.own_mask) {
		if (unshare(CLONE_FS))
			return mode & ~mask;
		self.own_mask = true;
		self.mask = (mode_t)-1;
	}
	if (self.mask != mask)
		umask(mask);
	self.mask = mask;
	return mode;
}
