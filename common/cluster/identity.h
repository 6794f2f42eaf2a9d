/* common/cluster/identity.h: finds which of the cluster's nodes this machine is, and so its
 * settings. */
#pragma once

#include "common/cluster/hosts.h"
#include "common/config/config.h"

struct identity_machine {
	char hostname[HOST_MAX + 1]; /* in lower case */
	/* Whether `host` is one of its addresses. A name is looked up only with `resolve`. */
	bool (*owns)(const char *host, bool resolve);
	/* As hosts_resolve. If NULL, no entry is taken to stand for several nodes. */
	const char *(*resolve)(const char *name, struct hosts *out);
	const char *known_as; /* a running node's name, kept if no entry is surely this machine */
};

void identity_describe_machine(struct identity_machine *machine);

/* Works out the settings in effect, with `name` and `listen` filled in. A machine that is in no
 * [peers] entry takes its host name, and by default does not listen. -ENOTUNIQ, with `out` complete
 * but for those two, if several entries could be this machine. */
int identity_resolve(const struct config *config, const struct config *overrides,
		     const struct identity_machine *machine, const char *mountpoint,
		     struct settings *out, struct error *why);
