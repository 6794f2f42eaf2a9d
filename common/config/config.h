/* common/config/config.h: the config file: the cluster's peers, and the assignments of every
 * section. All of them are checked on every node, so that one --check vouches for the whole
 * cluster's file.
 * Ownership: a config starts as zeros, and is freed whether or not reading it succeeded. */
#pragma once

#include "common/config/config_class.h"
#include "common/config/settings.h"

#define DEFAULT_CONFIG_FILE "/etc/lendfs/lendfs.conf"

enum { CONFIG_BYTES_MAX = 4 << 20, CONFIG_ASSIGNMENTS_MAX = 16384 };

struct config_peer {
	char name[NET_NAME_MAX + 1];
	struct host_port address;
	unsigned line;
};

struct assignment {
	const struct settings_key *key;
	char *value;
	char *only; /* the GLOB of [node GLOB] or the DIR of [mount DIR]; else empty */
};

struct config {
	struct config_peer *peers;
	unsigned peer_count;
	struct assignment *assignments;
	unsigned assignment_count;
	struct class_set classes;
};

/* Reads the file; with a NULL path, the default one if it exists. A fault in the text is -EINVAL,
 * with words that start with FILE:LINE. */
int config_load(struct config *config, const char *path, struct error *why);
int config_parse(struct config *config, const char *path, const char *text, size_t bytes,
		 struct error *why);
void config_free(struct config *config);

/* Checks an assignment and appends it. */
int config_assign(struct config *config, const struct settings_key *key, const char *value,
		  const char *only, struct error *why);

/* The defaults, then [node] and [cache], then in the file's order each [node GLOB] that matches
 * `name` and each [mount DIR] that is `mountpoint`, then `overrides`. Both strings may be NULL. */
void config_resolve(const struct config *config, const struct config *overrides, const char *name,
		    const char *mountpoint, struct settings *out);

const struct config_peer *config_find_peer(const struct config *config, const char *name);
void config_print_peers(const struct config *config, FILE *out);
