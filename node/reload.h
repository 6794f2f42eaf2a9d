/* node/reload.h: reads the config file and the secrets again, on a thread of its own, and applies
 * them all or not at all.
 * Threads: the main one only. */
#pragma once

#include <jansson.h>

#include "common/config/config.h"
#include "common/cluster/peer_list.h"
#include "common/cluster/secret.h"

struct daemon;

/* What has been read, and is sound as far as reading can tell. */
struct fresh {
	struct config config;
	struct settings settings;
	struct secrets secrets; /* there are none if the node has no peers and does not listen */
	struct listing listing;
	struct class_set classes; /* this mount's */
};

/* One part of the daemon's share in a reload. Every `prepare` runs before any `commit`. */
struct reload_step {
	/* Does what can fail, and changes nothing that can be seen. *prepared starts as NULL. */
	int (*prepare)(struct daemon *daemon, struct fresh *fresh, void **prepared,
		       struct error *why);
	/* Copies the keys that it applies to daemon->settings: the rest are said to need a restart.
	 */
	void (*commit)(struct daemon *daemon, struct fresh *fresh, void *prepared);
	/* In place of `commit`, if a later step has failed. */
	void (*discard)(void *prepared);
};

enum { RELOAD_STEPS_MAX = 16 };

/* In node/reload_steps.c. `prepare` and `discard` may be NULL, and a NULL `commit` ends it. */
extern const struct reload_step reload_steps[RELOAD_STEPS_MAX];

/* It starts as zeros. */
struct reload {
	struct async_task *reading;
	uint64_t asked, answered; /* requests are numbered; one reload may answer several */
	json_t *outcome;	  /* of the last to end */
	struct config config;	  /* the plan's, once there has been a reload */
	uint64_t expel_at;	  /* when connections under a withdrawn secret end; 0 for never */
};

void reload_request(struct reload *reload);

/* Returns when to call it again. Do so as well when reload_fd, which may be -1, is readable. */
uint64_t reload_tend(struct daemon *daemon, uint64_t now);
int reload_fd(const struct reload *reload);

void reload_destroy(struct reload *reload);

/* The control command. Without a "ticket" it starts a reload and gives one. */
json_t *reload_command(void *daemon, const json_t *request, struct error *why);
