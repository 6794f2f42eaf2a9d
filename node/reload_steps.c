/* What a reload changes, part by part. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "node/daemon.h"

/* When a secret is replaced outright, the other nodes have this long to follow. */
#define REPLACED_SECRET_GRACE (600 * SECOND)

static int prepare_peers(struct daemon *daemon, struct fresh *fresh, void **prepared,
			 struct error *why)
{
	struct roster *roster = malloc(sizeof(*roster));
	if (!roster || listing_inherit(&fresh->listing, &daemon->members.listing) ||
	    roster_draw_up(&fresh->listing, &daemon->members.roster, roster)) {
		free(roster);
		return error_set(why, -ENOMEM, "out of memory while listing the peers.");
	}
	*prepared = roster;
	return 0;
}

static void discard_peers(void *prepared)
{
	roster_free(prepared);
	free(prepared);
}

static void commit_peers(struct daemon *daemon, struct fresh *fresh, void *prepared)
{
	members_replace(daemon, &fresh->listing, prepared);
	discard_peers(prepared);
	lending_tend(daemon, clock_now());

	/* A node that is struck off goes on listening, for the peers that still list it. */
	struct listening *listen = &fresh->settings.listen;
	const struct member *own = &daemon->members.roster.at[OWN_PLACE];
	if (listen->automatic &&
	    (listen->mode != LISTEN_AT || fresh->settings.name_is_guess || strchr(own->name, '@')))
		*listen = daemon->settings.listen;
}

/* A node that had no peers has yet to start its network, which does nothing until it has some. */
static int prepare_secrets(struct daemon *daemon, struct fresh *fresh, void **prepared,
			   struct error *why)
{
	(void)prepared;
	return fresh->secrets.count && !daemon->net_started ? daemon_start_net(daemon, why) : 0;
}

static void commit_secrets(struct daemon *daemon, struct fresh *fresh, void *prepared)
{
	(void)prepared;
	memcpy(daemon->settings.secret_file, fresh->settings.secret_file, PATH_MAX);
	if (!fresh->secrets.count)
		return;
	uint64_t now = clock_now();
	if (secrets_replace(daemon->secrets, &fresh->secrets))
		daemon->reload.expel_at = now + REPLACED_SECRET_GRACE;
	else if (!daemon->secrets->retired.size)
		daemon->reload.expel_at = now;
	daemon_use_secrets(daemon);
}

static void commit_lend(struct daemon *daemon, struct fresh *fresh, void *prepared)
{
	(void)prepared;
	struct amount lend = fresh->settings.lend, before = daemon->settings.lend;
	uint64_t bytes = amount_bytes(lend, pressure_memory_bytes());
	if ((lend.bytes == before.bytes && lend.millionths == before.millionths) ||
	    (lending_is_here(&daemon->lending) && bytes > daemon->lending.options.most_bytes))
		return;
	daemon->settings.lend = lend;
	daemon->lending.terms.limit_bytes = bytes;
	lending_follow(daemon);
}

static void commit_classes(struct daemon *daemon, struct fresh *fresh, void *prepared)
{
	(void)prepared;
	if (daemon->fs)
		fs_set_classes(daemon->fs, daemon->borrower, &fresh->classes);
}

const struct reload_step reload_steps[RELOAD_STEPS_MAX] = {
	{ prepare_secrets, commit_secrets, NULL },
	{ prepare_peers, commit_peers, discard_peers },
	{ NULL, commit_lend, NULL },
	{ NULL, commit_classes, NULL },
};
