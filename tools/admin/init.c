/* lendfsctl init: writes a cluster's config file and its secret. */
#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/path.h"
#include "common/cluster/identity.h"
#include "common/cluster/secret.h"
#include "common/control/fields.h"
#include "tools/admin/hostlist.h"
#include "tools/cli/operands.h"
#include "tools/cli/progress.h"

enum { SECRET_RANDOM_BYTES = 32 };

struct setup {
	const struct invocation *invocation;
	struct config_peer peers[HOSTLIST_MAX];
	unsigned peer_count;
	char config_path[PATH_MAX], secret_path[PATH_MAX];
	bool secret_kept;
	char *text;
	size_t text_bytes;
};

/* ---- Peers ---- */

static size_t label_length(const char *host)
{
	return host_is_numeric(host) ? strlen(host) : strcspn(host, ".");
}

/* A host's first label, which is what a machine most often calls itself; with the domain or the
 * port where that tells it from another. */
static int name_after_host(const struct setup *setup, struct config_peer *peer, struct error *why)
{
	const char *host = peer->address.host;
	size_t length = label_length(host);
	bool needs_domain = false, needs_port = false;
	for (const struct config_peer *other = setup->peers;
	     other < setup->peers + setup->peer_count; other++) {
		if (!strcmp(other->address.host, host))
			needs_port |= other != peer;
		else if (label_length(other->address.host) == length)
			needs_domain |= !strncmp(other->address.host, host, length);
	}
	char name[VALUE_TEXT_BYTES];
	snprintf(name, sizeof(name), "%s%.*s", host_is_numeric(host) ? "ip-" : "",
		 needs_domain ? HOST_MAX : (int)length, host);
	for (char *at = name; host_is_numeric(host) && (at = strpbrk(at, ".:%"));)
		*at = '-';
	if (needs_port || settings_find_key(name))
		snprintf(name + strlen(name), sizeof(name) - strlen(name), "-%u",
			 peer->address.port);
	if (!name_parse(name, peer->name, why))
		return 0;
	return error_set(why, -EINVAL, "no name can be made of %s.\nGive one, as in NAME=%s.", host,
			 host);
}

/* A scheduler's list names a host once for each of its slots. */
static int add_peer(struct setup *setup, const char *name, const char *address, struct error *why)
{
	struct config_peer peer = { 0 };
	int err = host_port_parse(address, &peer.address, why);
	if (!err && name)
		err = name_parse(name, peer.name, why);
	if (err)
		return err;
	peer.address.port = peer.address.port ?: NET_DEFAULT_PORT;
	for (const struct config_peer *at = setup->peers; at < setup->peers + setup->peer_count;
	     at++) {
		if (at->address.port != peer.address.port ||
		    strcmp(at->address.host, peer.address.host) != 0)
			continue;
		if (!name || !strcmp(at->name, peer.name))
			return 0;
		return error_set(why, -EINVAL,
				 "%s is given twice, the second time as %s.\n"
				 "Give each node an address or a port of its own.",
				 address, peer.name);
	}
	if (setup->peer_count == HOSTLIST_MAX)
		return error_set(
			why, -E2BIG,
			"there are more than %d hosts.\nSplit the cluster into several pools.",
			HOSTLIST_MAX);
	setup->peers[setup->peer_count++] = peer;
	return 0;
}

static int add_pattern(struct setup *setup, char *pattern, struct error *why)
{
	struct hostlist names = { 0 }, addresses = { 0 };
	char *equals = strchr(pattern, '=');
	if (equals)
		*equals = '\0';
	int err = hostlist_expand(&addresses, equals ? equals + 1 : pattern, why);
	if (!err && equals)
		err = hostlist_expand(&names, pattern, why);
	if (!err && equals && names.count != addresses.count)
		err = error_set(why, -EINVAL,
				"%s and %s stand for %u and %u hosts.\n"
				"Give as many names as addresses.",
				pattern, equals + 1, names.count, addresses.count);
	for (unsigned i = 0; !err && i < addresses.count; i++)
		err = add_peer(setup, names.words[i], addresses.words[i], why);
	hostlist_free(&names);
	hostlist_free(&addresses);
	return err;
}

static int add_line(struct setup *setup, const char *line, struct error *why)
{
	char *copy = strdup(line), *rest = copy;
	int err = copy ? 0 : error_set(why, -ENOMEM, "out of memory.");
	for (char *pattern; !err && (pattern = hostlist_next_pattern(&rest));)
		err = add_pattern(setup, pattern, why);
	free(copy);
	return err;
}

static int list_peers(struct setup *setup, struct error *why)
{
	struct operands lines = { 0 };
	int err = operands_read(&lines, setup->invocation, false, why);
	for (size_t i = 0; !err && i < lines.count; i++)
		err = add_line(setup, lines.all[i], why);
	operands_free(&lines);
	if (!err && !setup->peer_count)
		return error_set(why, -EINVAL,
				 "init needs the cluster's hosts, this one included.\n"
				 "For example: lendfsctl init 'gpu[01-16]' db1:7412");
	for (unsigned i = 0; !err && i < setup->peer_count; i++)
		if (!setup->peers[i].name[0])
			err = name_after_host(setup, &setup->peers[i], why);
	return err;
}

/* ---- The text ---- */

static int choose_paths(struct setup *setup, struct error *why)
{
	const char *config = setup->invocation->config ?: DEFAULT_CONFIG_FILE;
	const char *secret = invocation_option(setup->invocation, "secret");
	char directory[PATH_MAX], beside[PATH_MAX + 8];
	if (!*config || (secret && !*secret) ||
	    strlen(config) + strlen(secret ?: "") >= PATH_MAX / 2)
		return error_set(why, -EINVAL, "a path is empty, or too long.");
	/* The last name is kept as it is: a link that leads nowhere must not be written through. */
	snprintf(beside, sizeof(beside), "%s", config);
	path_resolve(dirname(beside), directory);
	snprintf(setup->config_path, PATH_MAX, "%s", config);
	snprintf(beside, sizeof(beside), "%s/secret", directory);
	if (secret && *secret == '/')
		snprintf(setup->secret_path, PATH_MAX, "%s", secret);
	else
		path_resolve(secret ?: beside, setup->secret_path);
	return 0;
}

/* Quoted where it has to be. Anything that even quotes cannot protect is refused. */
static int put_setting(FILE *out, const char *key, const char *value, struct error *why)
{
	struct settings trial;
	if (strcmp(printable(value).text, value) != 0 || strchr(value, '"'))
		return error_set(why, -EINVAL,
				 "%s cannot be \"%.300s\".\n"
				 "Leave out control characters and double quotes.",
				 key, value);
	fprintf(out, strpbrk(value, " #;'") ? "%s = \"%s\"\n" : "%s = %s\n", key, value);
	return settings_set(&trial, settings_find_key(key), value, why);
}

static int put_volume(FILE *out, const char *volume, const char *at, struct error *why)
{
	char resolved[PATH_MAX];
	if (!volume) {
		fputs("\n# Where every node mounts the same shared storage, let them share its pages:\n"
		      "# [mount /datasets]\n# volume = datasets\n",
		      out);
		return at ? error_set(why, -EINVAL, "--at needs --volume NAME.") : 0;
	}
	if (at) {
		path_resolve(at, resolved);
		if (strcmp(printable(resolved).text, resolved) != 0)
			return error_set(why, -EINVAL, "--at cannot hold control characters.");
		fprintf(out, "\n[mount %s]\n", resolved);
	} else {
		fputs("\n[cache]\n", out);
	}
	return put_setting(out, "volume", volume, why);
}

static int put_config(const struct setup *setup, FILE *out, struct error *why)
{
	const struct invocation *invocation = setup->invocation;
	char address[VALUE_TEXT_BYTES];
	fputs("# The same file on every node. lendfs.conf(5) describes it, and lendfs --check\n"
	      "# shows the settings in effect.\n\n[peers]\n",
	      out);
	for (unsigned i = 0; i < setup->peer_count; i++)
		fprintf(out, "%s = %s\n", setup->peers[i].name,
			host_port_format(&setup->peers[i].address, address));
	fputs("\n[node]\n", out);
	return put_setting(out, "secret_file", setup->secret_path, why)
		       ?: put_setting(out, "lend", invocation_option(invocation, "lend") ?: "50%", why)
		       ?: put_volume(out, invocation_option(invocation, "volume"),
				     invocation_option(invocation, "at"), why);
}

/* The daemon's own parser has the last word. */
static int compose(struct setup *setup, struct error *why)
{
	FILE *out = open_memstream(&setup->text, &setup->text_bytes);
	if (!out)
		return error_set(why, -ENOMEM, "out of memory.");
	int err = put_config(setup, out, why);
	if (fclose(out) && !err)
		return error_set(why, -ENOMEM, "out of memory.");
	struct config config = { 0 };
	if (!err)
		err = config_parse(&config, "the new config", setup->text, setup->text_bytes, why);
	config_free(&config);
	return err;
}

/* ---- Files ---- */

static void make_parents(const char *path)
{
	char parent[PATH_MAX];
	snprintf(parent, sizeof(parent), "%s", path);
	for (char *slash = parent; (slash = strchr(slash + 1, '/')); *slash = '/') {
		*slash = '\0';
		mkdir(parent, 0755); /* the open that follows says what is wrong */
	}
}

/* Never replaces a file, and leaves none that is incomplete. */
static int create_file(const char *path, mode_t mode, const char *bytes, size_t size)
{
	make_parents(path);
	int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
	if (fd < 0)
		return -errno;
	ssize_t written = write(fd, bytes, size);
	int err = written < 0 || fsync(fd) ? -errno : 0;
	if (!err && (size_t)written < size)
		err = -ENOSPC;
	close(fd);
	if (err)
		unlink(path);
	return err;
}

static int unwritable(const char *path, int err, struct error *why)
{
	if (err == -EEXIST)
		return error_set(why, err,
				 "%s already exists, and init never overwrites it.\n"
				 "Edit it, move it away, or name another file with -c.",
				 path);
	return error_set(why, err, "cannot write %s: %s.\n%s", path, strerror(-err),
			 err == -EACCES ? "Run init as root, or name another file with -c."
					: "Name another file with -c.");
}

/* In hexadecimal, so that it survives being pasted. One that is there already is kept. */
static int write_secret(struct setup *setup, struct error *why)
{
	uint8_t random[SECRET_RANDOM_BYTES];
	char text[2 * SECRET_RANDOM_BYTES + 1];
	if (getrandom(random, sizeof(random), 0) != sizeof(random))
		return error_set(why, -EIO, "the kernel gives no random numbers: %m.");
	for (size_t i = 0; i < sizeof(random); i++)
		snprintf(text + 2 * i, 3, "%02x", random[i]);
	int err = create_file(setup->secret_path, 0600, text, sizeof(text) - 1);
	explicit_bzero(random, sizeof(random));
	explicit_bzero(text, sizeof(text));
	setup->secret_kept = err == -EEXIST;
	if (!setup->secret_kept)
		return err ? unwritable(setup->secret_path, err, why) : 0;

	struct secret secret;
	err = secret_read(setup->secret_path, &secret, why);
	secret_wipe(&secret);
	return err;
}

static int write_files(struct setup *setup, struct error *why)
{
	char resolved[PATH_MAX];
	path_resolve(setup->config_path, resolved);
	if (!strcmp(resolved, setup->secret_path))
		return error_set(why, WRONG_USAGE,
				 "the config and the secret would both be %s.\n"
				 "Give one of them another name.",
				 resolved);
	int err = create_file(setup->config_path, 0644, setup->text, setup->text_bytes);
	if (err)
		return unwritable(setup->config_path, err, why);
	err = write_secret(setup, why);
	if (err)
		unlink(setup->config_path);
	snprintf(setup->config_path, PATH_MAX, "%s", resolved);
	return err;
}

/* ---- The next step ---- */

/* As a shell would need it. */
static void print_word(const char *word)
{
	const struct printable escaped = printable(word);
	bool plain = !strpbrk(escaped.text, " !\"#$&'()*;<>?[\\]`{|}~");
	fputs(plain ? " " : " '", stdout);
	for (const char *at = escaped.text; *at; at++)
		printf(*at == '\'' ? "'\\'%c" : "%c", *at);
	fputs(plain ? "" : "'", stdout);
}

static void print_command(const struct setup *setup, const char *command, const char *name,
			  const char *last)
{
	printf("     %s", command);
	if (strcmp(setup->config_path, DEFAULT_CONFIG_FILE) != 0) {
		fputs(" -c", stdout);
		print_word(setup->config_path);
	}
	if (name)
		printf(" -o name=%s", name);
	if (last)
		print_word(last);
	putchar('\n');
}

static void print_next_steps(const struct setup *setup)
{
	const char *directory = invocation_option(setup->invocation, "at") ?: "DIR";
	struct identity_machine machine;
	identity_describe_machine(&machine);
	unsigned here = 0, step = 1;
	for (unsigned i = 0; i < setup->peer_count; i++) {
		const char *host = setup->peers[i].address.host;
		here += !strcmp(host, "localhost") || machine.owns(host, false);
	}

	fputs("Wrote", stdout);
	print_word(setup->config_path);
	printf(", with %u %s, and %s the secret", setup->peer_count,
	       setup->peer_count == 1 ? "node" : "nodes", setup->secret_kept ? "kept" : "wrote");
	print_word(setup->secret_path);
	puts(".\n\nNext:");
	if (here < setup->peer_count) {
		printf("%u. Copy both to the same place on every other node:\n     scp -p", step++);
		print_word(setup->config_path);
		print_word(setup->secret_path);
		char place[PATH_MAX + 8];
		snprintf(place, sizeof(place), "HOST:%s", setup->config_path);
		print_word(dirname(place));
		putchar('\n');
	}
	printf("%u. On each node, mount over a directory, or only lend RAM. Under systemd, enable\n"
	       "the unit lendfs@DIRECTORY or lendfs-lend instead, so that it starts at boot.\n",
	       step++);
	print_command(setup, "lendfs", here > 1 ? setup->peers[0].name : NULL, directory);
	print_command(setup, "lendfs", here > 1 ? setup->peers[1].name : NULL, "--lend-only");
	printf("%u. Check the cluster:\n", step);
	print_command(setup, "lendfsctl doctor", NULL, NULL);
}

static void print_json(const struct setup *setup)
{
	char address[VALUE_TEXT_BYTES];
	json_t *peers = json_array();
	for (unsigned i = 0; i < setup->peer_count; i++)
		json_array_append_new(
			peers, json_pack("{ssss}", "name", setup->peers[i].name, "address",
					 host_port_format(&setup->peers[i].address, address)));
	json_print(json_pack("{sososbso}", "config", json_text(setup->config_path), "secret_file",
			     json_text(setup->secret_path), "secret_kept", setup->secret_kept,
			     "peers", peers));
}

static int run_init(const struct invocation *invocation, struct error *why)
{
	struct setup *setup = calloc(1, sizeof(*setup));
	if (!setup)
		return error_set(why, -ENOMEM, "out of memory.");
	setup->invocation = invocation;
	int err = list_peers(setup, why) ?: choose_paths(setup, why) ?: compose(setup, why);
	if (err == -EINVAL || err == -E2BIG)
		err = WRONG_USAGE;
	if (!err)
		err = write_files(setup, why);
	if (!err && invocation->json)
		print_json(setup);
	else if (!err)
		print_next_steps(setup);
	free(setup->text);
	free(setup);
	return err;
}

const struct cli_command command_init = {
	.name = "init",
	.summary = "write a config and a secret for hosts such as gpu[01-16]",
	.operands = "[NAME=]HOST[:PORT]...",
	.socketless = true,
	.configured = true,
	.options = { { "secret", "FILE", "where the secret goes; beside the config by default" },
		     { "lend", "SIZE", "the most RAM that each node lends; 50% by default" },
		     { "volume", "NAME", "the mounts show shared storage, and share its pages" },
		     { "at", "DIR", "only the mount at DIR is that volume" } },
	.run = run_init,
};
