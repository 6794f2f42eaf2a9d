/* fs/store/creds.h: gives a thread the credentials of the program that it serves, so that the
 * backing store grants what it would grant that program. An ordinary user's daemon stays itself.
 *
 * A thread keeps an identity until it needs another, so a run of one user's requests costs no
 * system call. Requests carry neither supplementary groups nor capabilities, which have to be read
 * from /proc. A group can deny a right as well as give one, so groups are taken up front wherever
 * the kernel's own check may have missed that. Capabilities only give, and are read after a refusal
 * or where their absence would silently change the result.
 * Threads: everything here concerns the calling thread alone. */
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct creds {
	uid_t user;
	gid_t group;
	pid_t thread;	/* 0 if unknown */
	bool in_groups; /* they are to be taken up front */
};

int creds_assume(struct creds caller);
int creds_assume_daemon(void);
struct creds creds_current(void);
struct creds creds_stored(void); /* the same, for use once the request has ended */
uint64_t creds_digest(void);	 /* of its user and groups; never 0 */
bool creds_can_switch(void);	 /* once the thread has assumed an identity */

/* Takes on the caller's groups and capabilities too. Returns whether they differed. */
bool creds_complete(void);

/* Takes on CAP_DAC_OVERRIDE, which the kernel has shown the caller to have. */
void creds_override(void);

/* Makes an ioctl with CAP_SYS_ADMIN added for its duration. Returns its result or -errno. */
int creds_privileged_ioctl(int fd, unsigned long command, void *argument);

/* Takes on the caller's umask. Returns the mode to create a file with. */
mode_t creds_mask(mode_t mode, mode_t mask);

/* Makes a system call, again if it was refused for want of groups. Yields its result or -errno. */
#define AS_CALLER(call) \
	({ \
		__typeof__(call) result_; \
		do { \
			result_ = (call); \
			result_ = result_ < 0 ? -errno : result_; \
		} while ((result_ == -EACCES || result_ == -EPERM) && creds_complete()); \
		result_; \
	})
