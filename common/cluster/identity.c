#include "common/cluster/identity.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

/* A silent name server must not hold up a start for minutes. */
#define LOOKUP_BUDGET (10 * SECOND)

static bool owns_address(const char *host, bool resolve)
{
	struct hosts hosts;
	if ((!resolve && !host_is_numeric(host)) || hosts_resolve(host, &hosts))
		return false;
	bool owned = hosts_match(&hosts, 0, &(struct listening){ 0 }).kind != MATCH_NONE;
	hosts_free(&hosts);
	return owned;
}

void identity_describe_machine(struct identity_machine *machine)
{
	*machine = (struct identity_machine){ .owns = owns_address, .resolve = hosts_resolve };
	gethostname(machine->hostname, HOST_MAX);
	for (char *at = machine->hostname; *at; at++)
		*at = (char)tolower((unsigned char)*at);
}

/* "gpu01" and "gpu01.example" are one host; "gpu01.east" and "gpu01.west" are two. */
static bool same_host(const char *a, const char *b)
{
	size_t shorter = min_u64(strlen(a), strlen(b));
	if (strncmp(a, b, shorter) != 0)
		return false;
	return a[shorter] == b[shorter] ||
	       (!memchr(a, '.', shorter) && (a[shorter] == '.' || b[shorter] == '.'));
}

/* From the surest and cheapest to the slowest. */
enum clue { BY_LISTEN, BY_NAME, BY_ADDRESS, BY_HOST, BY_LOOKUP, CLUE_COUNT };

static bool is_wildcard(const char *host)
{
	return !strcmp(host, "0.0.0.0") || !strcmp(host, "::");
}

/* With MATCH_ONE, `own` is where this node is to be found among the entry's. */
static struct hosts_match match_entry(const struct config_peer *peer,
				      const struct identity_machine *machine,
				      const struct listening *listen, struct host_port *own)
{
	struct hosts hosts;
	if (host_is_numeric(peer->address.host) || machine->resolve(peer->address.host, &hosts))
		return (struct hosts_match){ MATCH_NONE, 0 };
	struct hosts_match match = hosts_match(&hosts, peer->address.port, listen);
	host_format(&hosts.at[match.at], own->host);
	own->port = peer->address.port;
	hosts_free(&hosts);
	return match;
}

static bool fits(enum clue clue, const struct config_peer *peer,
		 const struct identity_machine *machine, const struct listening *listen)
{
	const char *host = peer->address.host;
	if (clue == BY_NAME)
		return same_host(peer->name, machine->hostname);
	/* An entry with another port is another daemon, even if it is on this machine. */
	if (listen->at.port && listen->at.port != peer->address.port)
		return false;
	if (clue == BY_LISTEN)
		return !strcmp(listen->at.host, host);
	if (clue == BY_HOST)
		return same_host(host, machine->hostname);
	if (clue == BY_ADDRESS && listen->mode == LISTEN_AT && !is_wildcard(listen->at.host))
		return false;
	if (clue == BY_LOOKUP && machine->owns(host, false))
		return false; /* BY_ADDRESS has ruled on it */
	struct host_port unused;
	if (clue == BY_LOOKUP && machine->resolve)
		return match_entry(peer, machine, listen, &unused).kind == MATCH_ALL;
	return machine->owns(host, clue == BY_LOOKUP);
}

static int find_self(const struct config *config, const struct identity_machine *machine,
		     struct settings *settings, uint64_t deadline, const struct config_peer **self,
		     struct error *why)
{
	const struct listening *listen = &settings->listen;
	for (enum clue clue = 0; clue < CLUE_COUNT && !*self; clue++) {
		settings->name_is_guess = clue == BY_LOOKUP;
		for (unsigned i = 0; i < config->peer_count; i++) {
			const struct config_peer *peer = &config->peers[i];
			if (clue == BY_LOOKUP && clock_now() > deadline)
				break;
			if (!fits(clue, peer, machine, listen))
				continue;
			if (*self)
				return error_set(
					why, -ENOTUNIQ,
					"peers %s and %s could both be this machine.\n"
					"Say which it is with -o name=NAME, or name under [node].",
					(*self)->name, peer->name);
			*self = peer;
		}
	}
	return 0;
}

static void name_after_host(const struct identity_machine *machine, char out[NET_NAME_MAX + 1])
{
	char label[HOST_MAX + 1];
	struct error unused;
	snprintf(label, sizeof(label), "%.*s", (int)strcspn(machine->hostname, "."),
		 machine->hostname);
	if (name_parse(label, out, &unused))
		snprintf(out, NET_NAME_MAX + 1, "localhost");
}

/* Looks for this node among the many that a DNS name stands for. */
static bool find_among_many(const struct config *config, const struct identity_machine *machine,
			    const struct listening *listen, uint64_t deadline,
			    struct host_port *own)
{
	if (!machine->resolve || listen->mode == LISTEN_OFF || listen->at.port)
		return false;
	for (unsigned i = 0; i < config->peer_count && clock_now() < deadline; i++) {
		struct hosts_match match = match_entry(&config->peers[i], machine, listen, own);
		if (match.kind == MATCH_ONE || (match.kind && listening_is_exact(listen)))
			return true;
	}
	return false;
}

static void resolve_listen(struct listening *listen, const struct host_port *own)
{
	if (listen->mode == LISTEN_AUTO && own)
		*listen = (struct listening){ LISTEN_AT, *own, true };
	else if (listen->mode == LISTEN_AUTO)
		*listen = (struct listening){ .mode = LISTEN_OFF, .automatic = true };
	else if (listen->mode == LISTEN_AT && !listen->at.port)
		listen->at.port = own ? own->port : NET_DEFAULT_PORT;
}

int identity_resolve(const struct config *config, const struct config *overrides,
		     const struct identity_machine *machine, const char *mountpoint,
		     struct settings *out, struct error *why)
{
	char name[NET_NAME_MAX + 1];
	uint64_t deadline = clock_now() + LOOKUP_BUDGET;
	config_resolve(config, overrides, NULL, mountpoint, out);
	memcpy(name, out->name, sizeof(name));
	if (!name[0]) {
		const struct config_peer *self = NULL;
		int err = find_self(config, machine, out, deadline, &self, why);
		if (err) {
			if (out->listen.mode == LISTEN_AT)
				resolve_listen(&out->listen, NULL);
			return err;
		}
		if (machine->known_as && out->name_is_guess)
			snprintf(name, sizeof(name), "%s", machine->known_as);
		else if (self)
			memcpy(name, self->name, sizeof(name));
		else
			name_after_host(machine, name);
	}
	bool guess = out->name_is_guess;
	config_resolve(config, overrides, name, mountpoint, out);
	memcpy(out->name, name, sizeof(name));
	out->name_is_guess = guess;

	const struct config_peer *entry = config_find_peer(config, name);
	struct host_port own;
	if (entry)
		resolve_listen(&out->listen, &entry->address);
	else if (find_among_many(config, machine, &out->listen, deadline, &own))
		resolve_listen(&out->listen, &own);
	else
		resolve_listen(&out->listen, NULL);
	return 0;
}
