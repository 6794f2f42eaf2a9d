#include "node/arguments.h"

#include <errno.h>
#include <fnmatch.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>

#include "base/path.h"
#include "base/util.h"

#define SEE_HELP "\nlendfs --help shows the usage."

/* clang-format off */
static const char *const kernel_options[] = {
	"ro", "rw", "suid", "nosuid", "dev", "nodev", "exec", "noexec", "sync", "async", "dirsync",
	"atime", "noatime", "allow_other", "allow_root", "default_permissions", "fsname=*",
	"context=*", "fscontext=*", "defcontext=*", "rootcontext=*",
};

/* Options that speak to mount(8) or systemd, or that ask for what happens anyway. */
static const char *const ignored_options[] = {
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "user=*", "nouser", "users",
	"owner", "group", "comment=*", "[xX]-*", "relatime", "norelatime", "strictatime",
	"nostrictatime", "diratime", "nodiratime", "lazytime", "nolazytime", "iversion",
	"noiversion", "nomand", "silent", "loud", "auto_unmount", "nonempty", "subtype=lendfs",
};
/* clang-format on */

static bool listed(const char *option, const char *const *patterns, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (!fnmatch(patterns[i], option, 0))
			return true;
	return false;
}

static int set_config_file(struct arguments *arguments, const char *path, struct error *why)
{
	if (!*path || strlen(path) >= PATH_MAX)
		return error_set(why, -EINVAL,
				 "the config file's path is empty or too long." SEE_HELP);
	snprintf(arguments->config_file, PATH_MAX, "%s", path);
	return 0;
}

static int add_kernel_option(struct arguments *arguments, const char *option, struct error *why)
{
	size_t used = strlen(arguments->mount_options);
	size_t room = sizeof(arguments->mount_options) - used;
	if ((size_t)snprintf(arguments->mount_options + used, room, "%s%s", used ? "," : "",
			     option) >= room)
		return error_set(why, -EINVAL,
				 "the mount options are too long.\nKeep them under %zu bytes.",
				 sizeof(arguments->mount_options));
	return 0;
}

static int unknown_option(const char *name, struct error *why)
{
	struct suggestion meant = { .typed = name };
	settings_suggest_key(&meant);
	for (size_t i = 0; i < COUNT_OF(kernel_options); i++)
		if (!strchr(kernel_options[i], '*'))
			suggestion_offer(&meant, kernel_options[i]);
	if (meant.best && meant.distance)
		return error_set(why, -EINVAL, "-o: unknown option \"%.80s\"; did you mean \"%s\"?",
				 name, meant.best);
	return error_set(why, -EINVAL, "-o: unknown option or value in \"%.80s\"." SEE_HELP, name);
}

static int add_option(struct arguments *arguments, char *option, struct error *why)
{
	if (listed(option, ignored_options, COUNT_OF(ignored_options)))
		return 0;
	if (listed(option, kernel_options, COUNT_OF(kernel_options)))
		return add_kernel_option(arguments, option, why);

	char *rest = option + strcspn(option, "=");
	if (*rest)
		*rest++ = '\0';
	const char *name = word_trim(option), *value = word_unquote(word_trim(rest));
	if (word_equal(name, "config"))
		return set_config_file(arguments, value, why);
	const struct settings_key *key = settings_find_key(name);
	if (!key)
		return unknown_option(name, why);

	/* Unlike the file, a command line has a directory for a path to be relative to. */
	char absolute[PATH_MAX];
	if (settings_takes_path(key) && *value && *value != '/' &&
	    !word_equal(value, key->initial)) {
		path_resolve(value, absolute);
		value = absolute;
	}
	struct error cause;
	int err = config_assign(&arguments->overrides, key, value, "", &cause);
	return err ? error_set(why, err, "-o %s", cause.text) : 0;
}

/* Splits at commas, except between double quotes, as in context="a,b". */
static int add_options(struct arguments *arguments, const char *list, struct error *why)
{
	for (;;) {
		size_t length = 0;
		for (bool quoted = false; list[length] && (quoted || list[length] != ','); length++)
			quoted ^= list[length] == '"';
		char *option = strndup(list, length);
		if (!option)
			return error_set(why, -ENOMEM, "out of memory while reading the options.");
		int err = add_option(arguments, word_trim(option), why);
		free(option);
		if (err || !list[length])
			return err;
		list += length + 1;
	}
}

static int take_operands(struct arguments *arguments, int count, char **operands, bool lend_only,
			 struct error *why)
{
	if (lend_only && count)
		return error_set(why, -EINVAL,
				 "--lend-only mounts nothing, so it takes no directory." SEE_HELP);
	if (count > 2)
		return error_set(why, -EINVAL, "there are more than two directories." SEE_HELP);
	if (!count && arguments->mode == MODE_MOUNT)
		return error_set(why, -EINVAL, "no directory was given to mount over." SEE_HELP);
	for (int i = 0; i < count; i++)
		if (!operands[i][0] || strlen(operands[i]) >= PATH_MAX)
			return error_set(why, -EINVAL,
					 "a directory's path is empty or too long." SEE_HELP);
	if (count) {
		path_resolve(operands[0], arguments->source);
		path_resolve(operands[count - 1], arguments->mountpoint);
	}
	return 0;
}

enum { OPTION_CHECK = 256, OPTION_LEND_ONLY };

static const struct option long_options[] = {
	{ "config", required_argument, NULL, 'c' },
	{ "foreground", no_argument, NULL, 'f' },
	{ "options", required_argument, NULL, 'o' },
	{ "lend-only", no_argument, NULL, OPTION_LEND_ONLY },
	{ "check", no_argument, NULL, OPTION_CHECK },
	{ "help", no_argument, NULL, 'h' },
	{ "version", no_argument, NULL, 'V' },
	{ 0 },
};

static int bad_option(int option, const char *word, struct error *why)
{
	if (option == ':')
		return error_set(why, -EINVAL, "%.80s needs a value." SEE_HELP, word);
	if (optopt > 0 && optopt < OPTION_CHECK)
		return error_set(why, -EINVAL, "unknown option -%c." SEE_HELP, optopt);
	return error_set(why, -EINVAL, "unknown option %.80s." SEE_HELP, word);
}

int arguments_parse(struct arguments *arguments, int count, char **words, struct error *why)
{
	*arguments = (struct arguments){ .mode = MODE_MOUNT };
	bool lend_only = false;
	int option, err = 0;
	optind = 0;
	/* mount(8) gives its helpers -n, -s and -v, which change nothing here. */
	while (!err &&
	       (option = getopt_long(count, words, ":c:fo:hVnsv", long_options, NULL)) >= 0) {
		switch (option) {
		case 'c':
			err = set_config_file(arguments, optarg, why);
			break;
		case 'o':
			err = add_options(arguments, optarg, why);
			break;
		case 'f':
			arguments->foreground = true;
			break;
		case OPTION_LEND_ONLY:
			lend_only = true;
			break;
		case OPTION_CHECK:
			arguments->mode = MODE_CHECK;
			break;
		case 'h':
		case 'V':
			arguments->mode = option == 'h' ? MODE_HELP : MODE_VERSION;
			return 0;
		case ':':
		case '?':
			return bad_option(option, words[optind - 1], why);
		default:
			break;
		}
	}
	if (lend_only && arguments->mode == MODE_MOUNT)
		arguments->mode = MODE_LEND;
	return err ? err : take_operands(arguments, count - optind, words + optind, lend_only, why);
}

void arguments_print_help(FILE *out)
{
	fputs("Usage: lendfs [OPTIONS] DIR                 mount over DIR\n"
	      "       lendfs [OPTIONS] SOURCE MOUNTPOINT   show SOURCE at MOUNTPOINT\n"
	      "       lendfs [OPTIONS] --lend-only         lend RAM, mount nothing\n"
	      "       lendfs [OPTIONS] --check [DIR]       print the settings in effect\n"
	      "\n"
	      "Keeps the pages that fall out of this node's cache in its peers' spare RAM.\n"
	      "umount, fusermount3 -u or SIGTERM ends it.\n"
	      "\n"
	      "Options:\n"
	      "  -c, --config FILE   the config file (default: " DEFAULT_CONFIG_FILE ")\n"
	      "  -f, --foreground    stay in the foreground and log to standard error\n"
	      "  -o KEY=VALUE,...    override the keys below; also takes config=FILE, and\n"
	      "                      mount options such as ro, noexec and allow_other\n"
	      "  -h, --help          show this text\n"
	      "  -V, --version       show the version\n",
	      out);
	settings_print_help(out);
}
