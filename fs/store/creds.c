#include "fs/store/creds.h"

#include <linux/capability.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fsuid.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/util.h"
#include "fs/store/proc_task.h"

/* glibc's setgroups changes every thread, so the system call is made directly. */
#ifdef SYS_setgroups32
#define SET_GROUPS SYS_setgroups32
#else
#define SET_GROUPS SYS_setgroups
#endif

#define BIT(capability) ((uint64_t)1 << (capability))

/* The capabilities that file systems consult. */
static const uint64_t FILE_CAPS =
	BIT(CAP_CHOWN) | BIT(CAP_DAC_OVERRIDE) | BIT(CAP_DAC_READ_SEARCH) | BIT(CAP_FOWNER) |
	BIT(CAP_FSETID) | BIT(CAP_LINUX_IMMUTABLE) | BIT(CAP_MKNOD) | BIT(CAP_MAC_OVERRIDE) |
	BIT(CAP_SYS_RESOURCE) | BIT(CAP_SYS_ADMIN) | BIT(CAP_SETFCAP);

/* A new thread inherits its creator's credentials, so it starts out trusting none. */
static _Thread_local struct {
	struct creds caller;
	bool known;	 /* the thread's credentials are as described here */
	bool privileged; /* it can change them */
	bool complete;	 /* /proc has been read for this request */
	uint64_t caps;	 /* of FILE_CAPS */
	uint64_t groups; /* a digest */
	bool own_mask;
	mode_t mask;
} self;

static uint64_t usual_caps(uid_t user)
{
	return user ? 0 : FILE_CAPS;
}

static int set_caps(uint64_t caps)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[2];
	if (syscall(SYS_capget, &header, sets))
		return -errno;
	uint64_t wanted = ~FILE_CAPS | caps;
	sets[0].effective = sets[0].permitted & (uint32_t)wanted;
	sets[1].effective = sets[1].permitted & (uint32_t)(wanted >> 32);
	if (syscall(SYS_capset, &header, sets))
		return -errno;
	self.caps = caps;
	return 0;
}

static int set_groups(const gid_t *groups, size_t count)
{
	uint64_t digest = 0;
	for (size_t i = 0; i < count; i++)
		digest = mix64(digest + groups[i] + 1);
	if (self.known && digest == self.groups)
		return 0;
	/* A user namespace may forbid setgroups, and then nobody in it has other groups to lose. */
	if (syscall(SET_GROUPS, count, groups) && errno != EPERM)
		return -errno;
	self.groups = digest;
	return 0;
}

static int set_identity(struct creds caller)
{
	/* These report no failure, but each returns the value that it found. */
	setfsgid(caller.group);
	setfsuid(caller.user);
	if ((gid_t)setfsgid((gid_t)-1) != caller.group || (uid_t)setfsuid((uid_t)-1) != caller.user)
		return -EPERM;
	return set_caps(usual_caps(caller.user));
}

/* The kernel sometimes acts for a thread under other credentials, as an overlay does under its
 * mounter's. Then the thread's own say nothing. */
static int read_credentials(struct creds caller, struct task_status *status)
{
	int err = task_status_read(caller.thread, status);
	if (!err && status->user != caller.user) {
		free(status->groups);
		err = -ESRCH;
	}
	return err;
}

static int take_groups(struct creds caller)
{
	struct task_status status;
	int err = caller.in_groups ? read_credentials(caller, &status) : -ESRCH;
	if (err == -EMFILE || err == -ENFILE || err == -ENOMEM)
		return err == -EMFILE ? -ENFILE : err;
	if (err) {
		/* Two processes of one user need not be in the same groups. */
		bool kept = self.known && !caller.in_groups &&
			    caller.thread == self.caller.thread && caller.user == self.caller.user;
		return kept ? 0 : set_groups(NULL, 0);
	}
	err = set_groups(status.groups, status.group_count);
	free(status.groups);
	return err;
}

int creds_assume(struct creds caller)
{
	if (!self.known)
		self.privileged = geteuid() == 0;

	int err = self.privileged ? take_groups(caller) : 0;
	if (self.privileged && !err) {
		if (!self.known || caller.user != self.caller.user ||
		    caller.group != self.caller.group)
			err = set_identity(caller);
		else if (self.caps != usual_caps(caller.user))
			err = set_caps(usual_caps(caller.user));
	}
	self.caller = caller;
	self.known = !err;
	self.complete = false;
	return err;
}

int creds_assume_daemon(void)
{
	return creds_assume((struct creds){ .user = geteuid(), .group = getegid() });
}

struct creds creds_current(void)
{
	return self.caller;
}

struct creds creds_stored(void)
{
	return (struct creds){ self.caller.user, self.caller.group, self.caller.thread, false };
}

uint64_t creds_digest(void)
{
	return mix64(self.groups ^ ((uint64_t)self.caller.user << 32 | self.caller.group)) | 1;
}

bool creds_can_switch(void)
{
	return self.privileged;
}

static bool shares_user_namespace(pid_t thread)
{
	char path[64];
	struct stat theirs, ours;
	snprintf(path, sizeof(path), "/proc/%d/ns/user", thread);
	return !stat(path, &theirs) && !stat("/proc/self/ns/user", &ours) &&
	       theirs.st_ino == ours.st_ino;
}

/* The kernel has checked root's want of any other, and an overlay may be acting for it. */
static void take_caps(uint64_t theirs)
{
	uint64_t caps = (theirs & FILE_CAPS) | (self.caps & ~BIT(CAP_FSETID));
	/* Anyone can have every capability in a namespace of their own. */
	if (caps != self.caps &&
	    (!(caps & ~self.caps) || shares_user_namespace(self.caller.thread)))
		set_caps(caps);
}

bool creds_complete(void)
{
	struct task_status status;
	if (!self.privileged || self.complete)
		return false;
	self.complete = true;
	if (read_credentials(self.caller, &status))
		return false;
	uint64_t groups = self.groups, caps = self.caps;
	set_groups(status.groups, status.group_count);
	take_caps(status.capabilities);
	free(status.groups);
	return self.groups != groups || self.caps != caps;
}

void creds_override(void)
{
	if (self.privileged)
		set_caps(self.caps | BIT(CAP_DAC_OVERRIDE));
}

int creds_privileged_ioctl(int fd, unsigned long command, void *argument)
{
	uint64_t caps = self.caps;
	bool raises = self.privileged && !(caps & BIT(CAP_SYS_ADMIN));
	int result = raises ? set_caps(caps | BIT(CAP_SYS_ADMIN)) : 0;
	if (result)
		return result;
	result = ioctl(fd, command, argument);
	result = result < 0 ? -errno : result;
	if (raises)
		set_caps(caps); /* failing which, the next creds_assume does it */
	return result;
}

mode_t creds_mask(mode_t mode, mode_t mask)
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
