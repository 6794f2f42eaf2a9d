/* common/config/config_class.h: the [class NAME] sections of the config file. A failure is -EINVAL,
 * with words that the caller prefixes with the file and line. */
#pragma once

#include <stdio.h>

#include "base/error.h"
#include "common/config/class_set.h"

enum { CLASS_PATHS_MAX = 256 };

/* A section is begun, given its keys and ended, before the next is begun. */
int config_class_begin(struct class_set *set, const char *name, struct error *why);
int config_class_assign(struct class_set *set, const char *key, const char *value,
			struct error *why);
int config_class_end(const struct class_set *set, struct error *why);

bool config_class_has_key(const char *key);
const char *class_policy_name(const struct class_rule *rule);
void config_class_print(const struct class_set *set, FILE *out);

/* Copies the classes that can match below a mount point. Free `out` even if it fails. */
int config_class_select(const struct class_set *all, const char *mountpoint, struct class_set *out,
			struct error *why);
