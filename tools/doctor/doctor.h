/* tools/doctor/doctor.h: what the checks of lendfsctl doctor share. None changes anything, and each
 * ends in a bounded time. */
#pragma once

#include "common/cluster/secret.h"
#include "common/config/config.h"
#include "common/control/fields.h"
#include "tools/cli/commands.h"

enum severity { FINE, NOTE, WARNING, FAULT, SEVERITY_COUNT };

struct doctor {
	const struct invocation *invocation;
	json_t *findings;
	unsigned counts[SEVERITY_COUNT];

	/* What earlier checks have learned. */
	json_t *daemons;     /* the stats of those that answered */
	const json_t *meant; /* the one of them whose settings are checked, or NULL */
	struct config config;
	struct settings settings;
	struct secrets secrets;
	bool paths_answer, secret_sound, rdma_active;
	uint64_t store_ns; /* of the fastest backing store; 0 if none could be timed */
};

/* Records a finding. A newline in the text starts its fix. Returns it, to be added to. */
__attribute__((format(printf, 4, 5))) json_t *
finding(struct doctor *doctor, const char *check, enum severity severity, const char *format, ...);

/* machine.c */
char *read_first_line(const char *directory, const char *name, char out[64]); /* or "" */
void check_fuse(struct doctor *doctor);
void check_rdma(struct doctor *doctor);
void check_locked_memory(struct doctor *doctor);

/* mounts.c. These fork, so they come before any thread. */
bool check_named_paths(struct doctor *doctor); /* false if to look at one would never end */
void check_mounts(struct doctor *doctor);

/* beneath.c. `device` is that of the mount that covers the directory, or 0 for none yet. */
void check_beneath(struct doctor *doctor, const char *directory, dev_t device);

/* peers.c */
void check_peers(struct doctor *doctor);
