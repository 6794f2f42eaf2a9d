/* common/config/settings.h: every key of [node] and [cache], declared once in a table that serves
 * the config file, -o, --check and --help. */
#pragma once

#include <limits.h>
#include <stdio.h>

#include "common/config/value.h"

#define DEFAULT_SECRET_FILE "/etc/lendfs/secret"

enum lend_memory { LEND_LAZY, LEND_PINNED };
enum outside_changes { OUTSIDE_CHECK, OUTSIDE_NEVER };
enum kernel_features { FEATURES_AUTO, FEATURES_BASIC };

struct listening {
	enum { LISTEN_AUTO, LISTEN_OFF, LISTEN_AT } mode;
	struct host_port at;
	bool automatic; /* it was LISTEN_AUTO until this node was looked for in [peers] */
};

struct settings {
	char name[NET_NAME_MAX + 1]; /* empty until it is given or found */
	bool name_is_guess;	     /* it is not given, and rests at best on a DNS lookup */
	struct listening listen;
	char secret_file[PATH_MAX];
	char control[PATH_MAX]; /* empty for the runtime directory's socket alone */
	struct amount lend;
	struct listening metrics;      /* off, or at an address */
	char volume[NET_NAME_MAX + 1]; /* empty for a private mount */

	/* Each is the position of a word among its key's choices. */
	int lend_memory;     /* enum lend_memory */
	int transport;	     /* enum net_transport */
	int strategy;	     /* enum strategy */
	int filter;	     /* enum filter */
	int fallback;	     /* boolean */
	int encrypt;	     /* boolean */
	int outside_changes; /* enum outside_changes */
	int kernel_features; /* enum kernel_features */
};

enum settings_scope { SCOPE_NODE, SCOPE_CACHE };

struct settings_key {
	const char *name;
	enum settings_scope scope;
	const struct settings_type *type;
	size_t offset;		/* of its field in struct settings */
	const char *initial;	/* the default, as it would be typed */
	const char *choices[4]; /* in the order of the field's values */
	const char *help;
};

const char *settings_scope_name(enum settings_scope scope);

const struct settings_key *settings_find_key(const char *name); /* NULL if there is none */
void settings_suggest_key(struct suggestion *suggestion);
bool settings_takes_path(const struct settings_key *key);

void settings_init(struct settings *settings);

/* A failure is -EINVAL, with words that start with the key's name. */
int settings_set(struct settings *settings, const struct settings_key *key, const char *value,
		 struct error *why);

void settings_print(const struct settings *settings, FILE *out);
void settings_print_help(FILE *out);
