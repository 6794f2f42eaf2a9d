#include "common/config/config.h"

#include <errno.h>
#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>

#include "base/path.h"
#include "base/util.h"
#include "common/config/syntax.h"

enum section {
	SECTION_PEERS,
	SECTION_NODE,
	SECTION_CACHE,
	SECTION_MOUNT,
	SECTION_CLASS,
	SECTION_NONE
};

static const char *const section_names[SECTION_NONE] = { "peers", "node", "cache", "mount",
							 "class" };

struct config_parser {
	struct config *config;
	enum section section;
	char only[PATH_MAX];
	unsigned line, heading_line;
};

static int out_of_memory(struct error *why)
{
	return error_set(why, -ENOMEM, "out of memory while reading the settings.");
}

/* Makes room for one more element. The capacity is the next power of two. */
static void *grown(void *array, unsigned count, size_t element_bytes)
{
	if (count & (count - 1))
		return array;
	return reallocarray(array, count ? 2 * (size_t)count : 1, element_bytes);
}

int config_assign(struct config *config, const struct settings_key *key, const char *value,
		  const char *only, struct error *why)
{
	struct settings trial;
	int err = settings_set(&trial, key, value, why);
	if (err)
		return err;
	if (config->assignment_count == CONFIG_ASSIGNMENTS_MAX)
		return error_set(
			why, -EINVAL,
			"there are more than %d settings.\nName several nodes with one glob.",
			CONFIG_ASSIGNMENTS_MAX);
	struct assignment *all = grown(config->assignments, config->assignment_count, sizeof(*all));
	if (!all)
		return out_of_memory(why);
	config->assignments = all;
	struct assignment *added = &all[config->assignment_count++];
	*added = (struct assignment){ key, strdup(value), strdup(only) };
	return added->value && added->only ? 0 : out_of_memory(why);
}

const struct config_peer *config_find_peer(const struct config *config, const char *name)
{
	for (unsigned i = 0; i < config->peer_count; i++)
		if (!strcmp(config->peers[i].name, name))
			return &config->peers[i];
	return NULL;
}

static int misplaced(const struct settings_key *key, struct error *why)
{
	return error_set(why, -EINVAL, "%s does not belong in this section.\nMove it under [%s].",
			 key->name, settings_scope_name(key->scope));
}

static int add_peer(struct config_parser *parser, const char *name, const char *value,
		    struct error *why)
{
	struct config *config = parser->config;
	struct config_peer peer = { .line = parser->line };
	struct error cause;
	/* Under a forgotten heading, "lend = 2G" would otherwise be a peer on the host "2g". */
	if (settings_find_key(name))
		return misplaced(settings_find_key(name), why);
	int err = name_parse(name, peer.name, why);
	if (err)
		return err;
	if (host_port_parse(value, &peer.address, &cause))
		return error_set(why, -EINVAL, "peer %s: %s", peer.name, cause.text);
	if (!peer.address.port)
		peer.address.port = NET_DEFAULT_PORT;

	const struct config_peer *twin = config_find_peer(config, peer.name);
	if (twin)
		return error_set(why, -EINVAL,
				 "peer %s is named twice, first on line %u.\nRemove or rename one.",
				 peer.name, twin->line);
	if (config->peer_count == RPC_PEERS_MAX)
		return error_set(
			why, -EINVAL,
			"there are more than %d peers.\nSplit the cluster into several pools.",
			RPC_PEERS_MAX);
	struct config_peer *all = grown(config->peers, config->peer_count, sizeof(*all));
	if (!all)
		return out_of_memory(why);
	config->peers = all;
	all[config->peer_count++] = peer;
	return 0;
}

static int unknown_key(const char *name, struct error *why)
{
	struct suggestion meant = { .typed = name };
	settings_suggest_key(&meant);
	if (meant.best)
		return error_set(why, -EINVAL, "unknown key \"%.80s\"; did you mean \"%s\"?", name,
				 meant.best);
	return error_set(why, -EINVAL, "unknown key \"%.80s\".\nlendfs --help lists the keys.",
			 name);
}

static int on_assignment(void *self, const char *name, const char *value, struct error *why)
{
	struct config_parser *parser = self;
	if (parser->section == SECTION_PEERS)
		return add_peer(parser, name, value, why);
	const struct settings_key *key = settings_find_key(name);
	if (parser->section == SECTION_CLASS)
		return key ? misplaced(key, why)
			   : config_class_assign(&parser->config->classes, name, value, why);
	if (config_class_has_key(name))
		return error_set(why, -EINVAL,
				 "%s does not belong in this section.\nMove it under [class NAME].",
				 name);
	if (!key && parser->section == SECTION_NONE)
		return error_set(why, -EINVAL,
				 "\"%.80s\" comes before any section.\n"
				 "Put [peers], [node] or [cache] above it.",
				 name);
	if (!key)
		return unknown_key(name, why);
	if (parser->section == SECTION_NONE ||
	    (key->scope == SCOPE_NODE) != (parser->section == SECTION_NODE))
		return misplaced(key, why);
	if (parser->only[0] && key == settings_find_key("name"))
		return error_set(why, -EINVAL,
				 "name cannot be set in a section that the name selects.\n"
				 "Move it under [node], or give it as -o name=NAME.");
	return config_assign(parser->config, key, value, parser->only, why);
}

static int find_section(const char *kind, enum section *out, struct error *why)
{
	struct suggestion meant = { .typed = kind };
	for (enum section section = 0; section < SECTION_NONE; section++) {
		*out = section;
		if (word_equal(kind, section_names[section]))
			return 0;
		suggestion_offer(&meant, section_names[section]);
	}
	if (meant.best)
		return error_set(why, -EINVAL, "unknown section [%.80s]; did you mean [%s]?", kind,
				 meant.best);
	return error_set(why, -EINVAL,
			 "unknown section [%.80s].\n"
			 "Use [peers], [node], [node GLOB], [cache], [mount DIR] or [class NAME].",
			 kind);
}

/* What a section lacks is a fault of its heading. */
static int end_section(struct config_parser *parser, struct error *why)
{
	int err = parser->section == SECTION_CLASS ? config_class_end(&parser->config->classes, why)
						   : 0;
	if (err)
		parser->line = parser->heading_line;
	return err;
}

static int on_heading(void *self, const char *kind, const char *argument, struct error *why)
{
	struct config_parser *parser = self;
	int err = end_section(parser, why) ?: find_section(kind, &parser->section, why);
	if (err)
		return err;
	parser->heading_line = parser->line;
	if (parser->section == SECTION_CLASS)
		return config_class_begin(&parser->config->classes, argument, why);
	if (parser->section == SECTION_MOUNT && argument[0] != '/')
		return error_set(why, -EINVAL,
				 "[mount] needs the absolute path of a mount point.\n"
				 "Write it as [mount /data].");
	if (*argument && (parser->section == SECTION_PEERS || parser->section == SECTION_CACHE))
		return error_set(why, -EINVAL,
				 "[%s] takes nothing after its name.\n"
				 "Only [node GLOB], [mount DIR] and [class NAME] do.",
				 section_names[parser->section]);
	if (parser->section == SECTION_NODE && strpbrk(argument, " \t,"))
		return error_set(
			why, -EINVAL,
			"[node %.80s] can match no name.\n"
			"Give one glob to a section, such as [node db*] or [node gpu0[1-4]].",
			argument);
	if (strlen(argument) >= sizeof(parser->only))
		return error_set(why, -EINVAL, "the heading is too long.\nKeep it under %d bytes.",
				 PATH_MAX);
	snprintf(parser->only, sizeof(parser->only), "%s", argument);
	return 0;
}

int config_parse(struct config *config, const char *path, const char *text, size_t bytes,
		 struct error *why)
{
	struct config_parser parser = { .config = config, .section = SECTION_NONE };
	struct syntax_handler handler = { on_heading, on_assignment, &parser };
	struct error cause;
	int err = syntax_parse(text, bytes, &handler, &parser.line, &cause)
			  ?: end_section(&parser, &cause);
	return err ? error_set(why, err, "%s:%u: %s", path, parser.line, cause.text) : 0;
}

static int unreadable(const char *path, int err, struct error *why)
{
	return error_set(why, err,
			 "cannot read the config file %s: %s.\nName one that you can read with -c.",
			 path, strerror(-err));
}

int config_load(struct config *config, const char *path, struct error *why)
{
	const char *chosen = path ? path : DEFAULT_CONFIG_FILE;
	FILE *file = fopen(chosen, "re");
	if (!file)
		return !path && errno == ENOENT ? 0 : unreadable(chosen, -errno, why);
	char *text = malloc(CONFIG_BYTES_MAX + 1);
	size_t bytes = text ? fread(text, 1, CONFIG_BYTES_MAX + 1, file) : 0;
	int err;
	if (!text)
		err = out_of_memory(why);
	else if (ferror(file))
		err = unreadable(chosen, -errno, why);
	else if (bytes > CONFIG_BYTES_MAX)
		err = error_set(why, -EFBIG,
				"%s is larger than %d MiB.\nCheck that it is the config file.",
				chosen, CONFIG_BYTES_MAX >> 20);
	else
		err = config_parse(config, chosen, text, bytes, why);
	free(text);
	fclose(file);
	return err;
}

void config_free(struct config *config)
{
	for (unsigned i = 0; i < config->assignment_count; i++) {
		free(config->assignments[i].value);
		free(config->assignments[i].only);
	}
	free(config->assignments);
	free(config->peers);
	class_set_free(&config->classes);
	*config = (struct config){ 0 };
}

static bool selects(const struct assignment *assignment, const char *name, const char *mountpoint)
{
	if (assignment->key->scope == SCOPE_NODE)
		return name && !fnmatch(assignment->only, name, FNM_CASEFOLD);
	char resolved[PATH_MAX];
	if (!mountpoint)
		return false;
	path_resolve(assignment->only, resolved);
	return !strcmp(resolved, mountpoint);
}

static void apply(const struct assignment *assignment, struct settings *settings)
{
	struct error unused; /* config_assign has checked it */
	settings_set(settings, assignment->key, assignment->value, &unused);
}

void config_resolve(const struct config *config, const struct config *overrides, const char *name,
		    const char *mountpoint, struct settings *out)
{
	settings_init(out);
	for (unsigned i = 0; i < config->assignment_count; i++)
		if (!config->assignments[i].only[0])
			apply(&config->assignments[i], out);
	for (unsigned i = 0; i < config->assignment_count; i++)
		if (config->assignments[i].only[0] &&
		    selects(&config->assignments[i], name, mountpoint))
			apply(&config->assignments[i], out);
	for (unsigned i = 0; i < overrides->assignment_count; i++)
		apply(&overrides->assignments[i], out);
}

void config_print_peers(const struct config *config, FILE *out)
{
	char address[VALUE_TEXT_BYTES];
	for (unsigned i = 0; i < config->peer_count; i++)
		fprintf(out, "peers.%s = %s\n", config->peers[i].name,
			host_port_format(&config->peers[i].address, address));
}
