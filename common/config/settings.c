#include "common/config/settings.h"

#include <errno.h>
#include <string.h>

#include "base/text.h"
#include "cache/policy/rules.h"

struct settings_type {
	int (*parse)(const struct settings_key *key, const char *text, void *field,
		     struct error *why);
	void (*print)(const struct settings_key *key, const void *field, FILE *out);
	const char *syntax; /* NULL where the key's choices say it */
};

static int parse_name(const struct settings_key *key, const char *text, void *field,
		      struct error *why)
{
	*(char *)field = '\0';
	return word_equal(text, key->initial) ? 0 : name_parse(text, field, why);
}

static int parse_volume(const struct settings_key *key, const char *text, void *field,
			struct error *why)
{
	(void)key;
	*(char *)field = '\0';
	if (!*text || word_means_off(text) || !name_parse(text, field, why))
		return 0;
	return error_set(why, -EINVAL,
			 "\"%.80s\" cannot name a volume.\n"
			 "Use 1 to %d ASCII letters, digits, dots, dashes and underscores.",
			 text, NET_NAME_MAX);
}

static int parse_path(const struct settings_key *key, const char *text, void *field,
		      struct error *why)
{
	if (key->initial[0] != '/' && word_equal(text, key->initial)) {
		*(char *)field = '\0';
		return 0;
	}
	if (text[0] != '/' || text[strlen(text) - 1] == '/' || strlen(text) >= PATH_MAX)
		return error_set(why, -EINVAL,
				 "\"%.300s\" is not the absolute path of a file.\n"
				 "Start it with /, and keep it under %d bytes.",
				 text, PATH_MAX);
	snprintf(field, PATH_MAX, "%s", text);
	return 0;
}

static void print_text(const struct settings_key *key, const void *field, FILE *out)
{
	char escaped[4 * PATH_MAX];
	const char *text = field;
	fputs(*text ? text_escape(escaped, sizeof(escaped), text) : key->initial, out);
}

static int parse_listen(const struct settings_key *key, const char *text, void *field,
			struct error *why)
{
	struct listening *listen = field;
	if (word_equal(text, key->initial) || word_means_off(text)) {
		*listen = (struct listening){ .mode = word_means_off(text) ? LISTEN_OFF
									   : LISTEN_AUTO };
		return 0;
	}
	listen->mode = LISTEN_AT;
	return host_port_parse(text, &listen->at, why);
}

static void print_listen(const struct settings_key *key, const void *field, FILE *out)
{
	char text[VALUE_TEXT_BYTES];
	const struct listening *listen = field;
	if (listen->mode == LISTEN_AT)
		fputs(host_port_format(&listen->at, text), out);
	else
		fputs(listen->mode == LISTEN_OFF ? "off" : key->initial, out);
}

static int parse_metrics(const struct settings_key *key, const char *text, void *field,
			 struct error *why)
{
	(void)key;
	struct listening *metrics = field;
	bool off = !*text || word_means_off(text);
	*metrics = (struct listening){ .mode = off ? LISTEN_OFF : LISTEN_AT };
	if (off)
		return 0;
	/* To Prometheus's own programs, :PORT means every address. */
	char whole[2 * VALUE_TEXT_BYTES];
	snprintf(whole, sizeof(whole), "%s%s", text[0] == ':' ? "0.0.0.0" : "", text);
	if (!host_port_parse(whole, &metrics->at, why) && metrics->at.port)
		return 0;
	return error_set(why, -EINVAL,
			 "\"%.300s\" is not an address with a port.\n"
			 "Write it as 0.0.0.0:9411, 127.0.0.1:9411 or [::]:9411, or set it to off.",
			 text);
}

static int parse_amount(const struct settings_key *key, const char *text, void *field,
			struct error *why)
{
	(void)key;
	return amount_parse(text, field, why);
}

static void print_amount(const struct settings_key *key, const void *field, FILE *out)
{
	(void)key;
	char text[VALUE_TEXT_BYTES];
	fputs(amount_format(*(const struct amount *)field, text), out);
}

static char *list_choices(const struct settings_key *key, const char *separator, char *out,
			  size_t size)
{
	size_t used = 0;
	for (size_t i = 0; key->choices[i] && used < size; i++)
		used += (size_t)snprintf(out + used, size - used, "%s%s", i ? separator : "",
					 key->choices[i]);
	return out;
}

static int find_choice(const struct settings_key *key, const char *word)
{
	for (int i = 0; key->choices[i]; i++)
		if (word_equal(word, key->choices[i]))
			return i;
	return -1;
}

static int parse_choice(const struct settings_key *key, const char *text, void *field,
			struct error *why)
{
	int choice = find_choice(key, word_means_off(text) ? "off" : text);
	if (word_means_on(text))
		choice = find_choice(key, "on");
	/* For a key that is either off or automatic, to turn it on is to make it automatic. */
	if (choice < 0 && word_means_on(text) && find_choice(key, "off") >= 0)
		choice = find_choice(key, "auto");
	if (choice < 0) {
		char choices[80];
		return error_set(why, -EINVAL,
				 "\"%.80s\" is not one of its values.\nUse one of: %s.", text,
				 list_choices(key, ", ", choices, sizeof(choices)));
	}
	*(int *)field = choice;
	return 0;
}

static void print_choice(const struct settings_key *key, const void *field, FILE *out)
{
	fputs(key->choices[*(const int *)field], out);
}

static const struct settings_type name_type = { parse_name, print_text, "NAME" };
static const struct settings_type volume_type = { parse_volume, print_text, "NAME" };
static const struct settings_type path_type = { parse_path, print_text, "PATH" };
static const struct settings_type listen_type = { parse_listen, print_listen,
						  "ADDRESS[:PORT]|off" };
static const struct settings_type metrics_type = { parse_metrics, print_listen,
						   "ADDRESS:PORT|off" };
static const struct settings_type amount_type = { parse_amount, print_amount, "SIZE|PERCENT%" };
static const struct settings_type choice_type = { parse_choice, print_choice, NULL };

#define KEY(scope_, field, type_, initial_, help_) \
	.name = #field, .scope = (scope_), .type = &(type_), \
	.offset = offsetof(struct settings, field), .initial = (initial_), .help = (help_)

/* clang-format off */
static const struct settings_key keys[] = {
	{ KEY(SCOPE_NODE, name, name_type, "auto",
	      "Who this node is; auto finds the [peers] entry that is this machine.") },
	{ KEY(SCOPE_NODE, listen, listen_type, "auto",
	      "Where it serves peers; auto is its own [peers] address.") },
	{ KEY(SCOPE_NODE, secret_file, path_type, DEFAULT_SECRET_FILE,
	      "The cluster's secret: 16 bytes or more, not readable by others.") },
	{ KEY(SCOPE_NODE, control, path_type, "auto",
	      "A socket for lendfsctl -s, besides the one in the runtime directory.") },
	{ KEY(SCOPE_NODE, lend, amount_type, "50%",
	      "The most RAM that it lends; a share is of the machine's, or its cgroup's.") },
	{ KEY(SCOPE_NODE, lend_memory, choice_type, "lazy",
	      "The kernel may take lazy memory back; pinned allows one-sided RDMA."),
	  .choices = { [LEND_LAZY] = "lazy", [LEND_PINNED] = "pinned" } },
	{ KEY(SCOPE_NODE, transport, choice_type, "auto",
	      "auto uses RDMA to each peer that it reaches, and TCP to the rest."),
	  .choices = { [NET_AUTO] = "auto", [NET_RDMA] = "rdma", [NET_TCP] = "tcp" } },
	{ KEY(SCOPE_NODE, metrics, metrics_type, "off",
	      "Where Prometheus scrapes /metrics, for all of the node's mounts.") },
	{ KEY(SCOPE_CACHE, strategy, choice_type, "non-inclusive",
	      "With exclusive, a peer frees its copy of a page that was read back."),
	  .choices = { [STRATEGY_NON_INCLUSIVE] = "non-inclusive",
		       [STRATEGY_EXCLUSIVE] = "exclusive" } },
	{ KEY(SCOPE_CACHE, filter, choice_type, "auto",
	      "Whether sequential streams are kept out of the pool."),
	  .choices = { [FILTER_AUTO] = "auto", [FILTER_ON] = "on", [FILTER_OFF] = "off" } },
	{ KEY(SCOPE_CACHE, fallback, choice_type, "auto",
	      "Whether reads go to the disk while a peer is slower than it."),
	  .choices = { "off", "auto" } },
	{ KEY(SCOPE_CACHE, encrypt, choice_type, "on",
	      "Whether pages are encrypted as they leave; they are verified either way."),
	  .choices = { "off", "on" } },
	{ KEY(SCOPE_CACHE, volume, volume_type, "none",
	      "Mounts with the same name show the same storage, and share cached pages.") },
	{ KEY(SCOPE_CACHE, outside_changes, choice_type, "check",
	      "never promises that the tree changes only through this mount."),
	  .choices = { [OUTSIDE_CHECK] = "check", [OUTSIDE_NEVER] = "never" } },
	{ KEY(SCOPE_CACHE, kernel_features, choice_type, "auto",
	      "With basic, files are never opened direct or passed through."),
	  .choices = { [FEATURES_AUTO] = "auto", [FEATURES_BASIC] = "basic" } },
};
/* clang-format on */

const char *settings_scope_name(enum settings_scope scope)
{
	return scope == SCOPE_NODE ? "node" : "cache";
}

const struct settings_key *settings_find_key(const char *name)
{
	for (size_t i = 0; i < COUNT_OF(keys); i++)
		if (word_equal(name, keys[i].name))
			return &keys[i];
	return NULL;
}

void settings_suggest_key(struct suggestion *suggestion)
{
	for (size_t i = 0; i < COUNT_OF(keys); i++)
		suggestion_offer(suggestion, keys[i].name);
}

bool settings_takes_path(const struct settings_key *key)
{
	return key->type == &path_type;
}

int settings_set(struct settings *settings, const struct settings_key *key, const char *value,
		 struct error *why)
{
	if (!*value && key->type != &volume_type && key->type != &metrics_type)
		return error_set(why, -EINVAL, "%s has no value.\nGive one, or remove it for %s.",
				 key->name, key->initial);
	struct error cause;
	int err = key->type->parse(key, value, (char *)settings + key->offset, &cause);
	return err ? error_set(why, err, "%s: %s", key->name, cause.text) : 0;
}

void settings_init(struct settings *settings)
{
	struct error unused;
	*settings = (struct settings){ 0 };
	for (size_t i = 0; i < COUNT_OF(keys); i++)
		settings_set(settings, &keys[i], keys[i].initial, &unused);
}

void settings_print(const struct settings *settings, FILE *out)
{
	for (const struct settings_key *key = keys; key < keys + COUNT_OF(keys); key++) {
		fprintf(out, "%s = ", key->name);
		key->type->print(key, (const char *)settings + key->offset, out);
		fputc('\n', out);
	}
}

void settings_print_help(FILE *out)
{
	for (const struct settings_key *key = keys; key < keys + COUNT_OF(keys); key++) {
		char choices[80];
		if (key == keys || key->scope != key[-1].scope)
			fprintf(out, "\nKeys of [%s]:\n", settings_scope_name(key->scope));
		const char *syntax = key->type->syntax;
		if (!syntax)
			syntax = list_choices(key, "|", choices, sizeof(choices));
		fprintf(out, "  %s=%s (default: %s)\n      %s\n", key->name, syntax, key->initial,
			key->help);
	}
}
