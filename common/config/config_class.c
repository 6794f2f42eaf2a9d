#include "common/config/config_class.h"

#include <errno.h>
#include <string.h>

#include "base/path.h"
#include "base/text.h"
#include "common/config/value.h"

enum { POLICY_NONE = REPLACE_RANDOM + 1 };

static const char *const policy_names[] = { [REPLACE_AUTO] = "auto",
					    [REPLACE_LRU] = "lru",
					    [REPLACE_MRU] = "mru",
					    [REPLACE_RANDOM] = "random",
					    [POLICY_NONE] = "none" };

const char *class_policy_name(const struct class_rule *rule)
{
	return policy_names[rule->never ? POLICY_NONE : rule->policy];
}

static bool is_default(const struct class_rule *rule)
{
	return !strcmp(rule->name, DEFAULT_CLASS);
}

static int out_of_memory(struct error *why)
{
	return error_set(why, -ENOMEM, "out of memory while reading the classes.");
}

int config_class_begin(struct class_set *set, const char *name, struct error *why)
{
	if (!*name || strlen(name) > CLASS_NAME_MAX)
		return error_set(
			why, -EINVAL,
			"[class] needs a name of 1 to %d bytes.\nWrite it as [class index].",
			CLASS_NAME_MAX);
	unsigned named = strcmp(name, DEFAULT_CLASS) != 0;
	for (unsigned i = 0; i < set->rule_count; i++) {
		named += !is_default(&set->rules[i]);
		if (!strcmp(set->rules[i].name, name))
			return error_set(why, -EINVAL,
					 "class %s is defined twice.\n"
					 "Merge the two: a class can have several path lines.",
					 name);
	}
	if (named >= CLASSES_MAX)
		return error_set(why, -EINVAL,
				 "there are more than %d classes.\n"
				 "Merge some: a class can have several path lines.",
				 CLASSES_MAX - 1);
	struct class_rule *rule = &set->rules[set->rule_count++];
	*rule = (struct class_rule){ .max_bytes = NO_MAXIMUM };
	snprintf(rule->name, sizeof(rule->name), "%s", name);
	return 0;
}

static struct class_rule *last_rule(struct class_set *set)
{
	return &set->rules[set->rule_count - 1];
}

/* Drops what a path in the mount never has: dots, and spare slashes. False if it has "..". */
static bool tidy_glob(const char *glob, char out[PATH_MAX])
{
	char *end = out;
	for (const char *at = glob + strspn(glob, "/"); *at; at += strspn(at, "/")) {
		size_t length = strcspn(at, "/");
		if (length == 2 && !strncmp(at, "..", 2))
			return false;
		if (length != 1 || *at != '.') {
			if (end != out || *glob == '/')
				*end++ = '/';
			end = mempcpy(end, at, length);
		}
		at += length;
	}
	if (end == out)
		*end++ = '*';
	*end = '\0';
	return true;
}

static int assign_path(struct class_set *set, const char *value, struct error *why)
{
	char glob[PATH_MAX];
	if (strlen(value) >= PATH_MAX)
		return error_set(why, -EINVAL, "it is too long.\nKeep it under %d bytes.",
				 PATH_MAX);
	if (!tidy_glob(value, glob))
		return error_set(why, -EINVAL,
				 "\"%.80s\" can match no file.\nWrite it without \"..\".", value);
	if (is_default(last_rule(set)) && glob[strspn(glob, "*")])
		return error_set(why, -EINVAL,
				 "the class " DEFAULT_CLASS
				 " is every file that no other matches.\n"
				 "Remove the path, or give the class another name.");
	if (set->path_count == CLASS_PATHS_MAX)
		return error_set(why, -EINVAL,
				 "the classes have more than %d paths.\nUse wider globs.",
				 CLASS_PATHS_MAX);
	if (!is_default(last_rule(set)) && class_set_add_path(set, set->rule_count - 1, glob))
		return out_of_memory(why);
	return 0;
}

static int parse_size(const char *value, uint64_t *out, struct error *why)
{
	struct amount amount;
	if (strchr(value, '%'))
		return error_set(why, -EINVAL,
				 "\"%.80s\" is a share, and the pool's size changes.\n"
				 "Give a size, such as 512M.",
				 value);
	int err = amount_parse(value, &amount, why);
	if (!err)
		*out = amount.bytes;
	return err;
}

static int assign_min(struct class_set *set, const char *value, struct error *why)
{
	last_rule(set)->min_bytes = 0;
	return word_equal(value, "none") ? 0 : parse_size(value, &last_rule(set)->min_bytes, why);
}

static int assign_max(struct class_set *set, const char *value, struct error *why)
{
	last_rule(set)->max_bytes = NO_MAXIMUM;
	return word_equal(value, "none") ? 0 : parse_size(value, &last_rule(set)->max_bytes, why);
}

static int assign_policy(struct class_set *set, const char *value, struct error *why)
{
	for (unsigned i = 0; i < COUNT_OF(policy_names); i++) {
		if (word_equal(value, policy_names[i])) {
			last_rule(set)->never = i == POLICY_NONE;
			last_rule(set)->policy = i == POLICY_NONE ? REPLACE_AUTO : i;
			return 0;
		}
	}
	return error_set(why, -EINVAL,
			 "\"%.80s\" is not one of its values.\n"
			 "Use one of: auto, lru, mru, random, none.",
			 value);
}

static const struct class_key {
	const char *name;
	int (*assign)(struct class_set *set, const char *value, struct error *why);
} keys[] = {
	{ "path", assign_path },
	{ "min", assign_min },
	{ "max", assign_max },
	{ "policy", assign_policy },
};

static const struct class_key *find_key(const char *name)
{
	for (size_t i = 0; i < COUNT_OF(keys); i++)
		if (word_equal(name, keys[i].name))
			return &keys[i];
	return NULL;
}

bool config_class_has_key(const char *key)
{
	return find_key(key);
}

int config_class_assign(struct class_set *set, const char *key, const char *value,
			struct error *why)
{
	const struct class_key *found = find_key(key);
	if (!found)
		return error_set(why, -EINVAL,
				 "unknown key \"%.80s\".\nA class takes path, min, max and policy.",
				 key);
	if (!*value)
		return error_set(why, -EINVAL, "%s has no value.\nGive one, or remove it.",
				 found->name);
	struct error cause;
	int err = found->assign(set, value, &cause);
	if (err)
		return error_set(why, err, "%s: %s", found->name, cause.text);

	const struct class_rule *rule = last_rule(set);
	if (rule->min_bytes > rule->max_bytes)
		return error_set(why, -EINVAL,
				 "class %s has a min above its max.\nLower min, or raise max.",
				 rule->name);
	if (rule->min_bytes && rule->never)
		return error_set(why, -EINVAL,
				 "class %s has a min, but with policy = none it is never pooled.\n"
				 "Remove one of the two.",
				 rule->name);
	return 0;
}

int config_class_end(const struct class_set *set, struct error *why)
{
	unsigned last = set->rule_count - 1;
	if (is_default(&set->rules[last]) ||
	    (set->path_count && set->paths[set->path_count - 1].rule == last))
		return 0;
	return error_set(why, -EINVAL, "class %s has no path.\nAdd one, such as path = index/*.",
			 set->rules[last].name);
}

void config_class_print(const struct class_set *set, FILE *out)
{
	char name[4 * sizeof(set->rules[0].name)], text[4 * PATH_MAX];
	for (unsigned i = 0; i < set->rule_count; i++) {
		const struct class_rule *rule = &set->rules[i];
		text_escape(name, sizeof(name), rule->name);
		for (unsigned at = 0; at < set->path_count; at++)
			if (set->paths[at].rule == i)
				fprintf(out, "class.%s.path = %s\n", name,
					text_escape(text, sizeof(text), set->paths[at].glob));
		fprintf(out, "class.%s.min = %s\n", name,
			amount_format((struct amount){ .bytes = rule->min_bytes }, text));
		fprintf(out, "class.%s.max = %s\n", name,
			rule->max_bytes == NO_MAXIMUM
				? "none"
				: amount_format((struct amount){ .bytes = rule->max_bytes }, text));
		fprintf(out, "class.%s.policy = %s\n", name, class_policy_name(rule));
	}
}

/* The glob as it applies to this mount, or NULL if it is for another. Its plain directories are
 * followed through symbolic links until they reach the mount. */
static const char *glob_for_mount(const char *glob, const char *mountpoint, char out[2 * PATH_MAX])
{
	size_t plain = strcspn(glob, "*?[\\");
	if (*glob != '/')
		return glob;
	char resolved[PATH_MAX];
	for (size_t end = 1; end <= plain; end++) {
		if (glob[end] && glob[end] != '/')
			continue;
		snprintf(out, PATH_MAX, "%.*s", (int)end, glob);
		path_resolve(out, resolved);
		if (!glob[end] && path_within(mountpoint, resolved))
			return "*";
		if (path_within(resolved, mountpoint)) {
			snprintf(out, 2 * (size_t)PATH_MAX, "%s%s", resolved + strlen(mountpoint),
				 glob + end);
			return out + (*out == '/');
		}
	}
	return glob[plain] && !strncmp(glob, mountpoint, plain) ? glob : NULL;
}

int config_class_select(const struct class_set *all, const char *mountpoint, struct class_set *out,
			struct error *why)
{
	char buffer[2 * PATH_MAX];
	*out = (struct class_set){ 0 };
	for (unsigned i = 0; i < all->rule_count; i++) {
		unsigned paths_before = out->path_count;
		for (unsigned at = 0; at < all->path_count; at++) {
			const char *glob =
				all->paths[at].rule == i
					? glob_for_mount(all->paths[at].glob, mountpoint, buffer)
					: NULL;
			if (glob && class_set_add_path(out, out->rule_count, glob))
				return out_of_memory(why);
		}
		if (out->path_count > paths_before || is_default(&all->rules[i]))
			out->rules[out->rule_count++] = all->rules[i];
	}
	return 0;
}
