#include "node/cluster/membership.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "node/daemon.h"

static int out_of_memory(struct error *why)
{
	return error_set(why, -ENOMEM, "out of memory while listing the peers.");
}

struct self members_self(const struct settings *settings)
{
	struct self self = { .name_is_guess = settings->name_is_guess, .listen = settings->listen };
	memcpy(self.name, settings->name, sizeof(self.name));
	return self;
}

static int redraw(struct members *members, const struct roster *before)
{
	struct roster roster;
	if (roster_draw_up(&members->listing, before, &roster))
		return -ENOMEM;
	roster_free(&members->roster);
	members->roster = roster;
	return 0;
}

int members_init(struct daemon *daemon, struct error *why)
{
	struct members *members = &daemon->members;
	const struct self self = members_self(&daemon->settings);
	if (listing_init(&members->listing, daemon->plan.config, &self) ||
	    redraw(members, &(struct roster){ 0 }))
		return out_of_memory(why);
	return 0;
}

void members_apply(struct daemon *daemon)
{
	/* Static, so that only the places in use take memory. */
	static struct net_peer peers[RPC_PLACES_MAX];
	static const char *names[RPC_PLACES_MAX];
	const struct roster *roster = &daemon->members.roster;
	for (unsigned i = 0; i < roster->places; i++) {
		const struct member *member = &roster->at[i];
		names[i] = member->name[0] ? member->name : NULL;
		peers[i] = (struct net_peer){ names[i],
					      { member->address.host, member->address.port } };
	}
	peers[OWN_PLACE] = (struct net_peer){ .name = lending_is_by_link(&daemon->lending)
							      ? daemon->settings.name
							      : NULL };
	net_set_peers(daemon->net, peers, roster->places);
	if (daemon->borrower)
		borrower_set_peers(daemon->borrower, names, roster->places);
	lending_follow(daemon);
}

int members_start(struct daemon *daemon, struct error *why)
{
	listing_look_up(&daemon->members.listing);
	if (redraw(&daemon->members, &(struct roster){ 0 }))
		return out_of_memory(why);
	members_apply(daemon);
	return 0;
}

static void log_changes(const struct roster *before, const struct roster *after)
{
	char address[VALUE_TEXT_BYTES];
	for (unsigned i = 0; i < max_u64(before->places, after->places); i++) {
		bool was = roster_has_peer(before, i), is = roster_has_peer(after, i);
		if (was && !is)
			log_info("peer %s has left: it is no longer listed", before->at[i].name);
		else if (is && !was)
			log_info("peer %s has joined: it is listed at %s", after->at[i].name,
				 endpoint_format(&after->at[i].address, address));
		else if (is && strcmp(before->at[i].name, after->at[i].name) != 0)
			log_info("peer %s is now listed as %s", before->at[i].name,
				 after->at[i].name);
	}
	const char *own = after->at[OWN_PLACE].name;
	if (strcmp(before->at[OWN_PLACE].name, own) != 0)
		log_info("this node is %s%s", *own ? "now listed as " : "no longer listed", own);
	if (after->left_out && !before->left_out)
		log_warning("[peers] stands for more than %d nodes, so %u are left out",
			    RPC_PEERS_MAX, after->left_out);
}

static void take_roster(struct daemon *daemon, struct roster *roster)
{
	struct members *members = &daemon->members;
	log_changes(&members->roster, roster);
	roster_free(&members->roster);
	members->roster = *roster;
	*roster = (struct roster){ 0 };
	members->outdated = false;
	members_apply(daemon);
}

void members_stop(struct daemon *daemon)
{
	struct members *members = &daemon->members;
	if (members->lookups)
		async_task_release(members->lookups);
	members->lookups = NULL;
	if (daemon->net)
		question_reset(&members->question, net_rpc(daemon->net));
}

void members_destroy(struct members *members)
{
	listing_free(&members->listing);
	roster_free(&members->roster);
}

void members_replace(struct daemon *daemon, struct listing *listing, struct roster *roster)
{
	struct members *members = &daemon->members;
	members_stop(daemon);
	listing_free(&members->listing);
	members->listing = *listing;
	*listing = (struct listing){ 0 };
	take_roster(daemon, roster);
}

uint64_t members_tend(struct daemon *daemon, uint64_t now)
{
	struct members *members = &daemon->members;
	struct listing *listing = &members->listing;
	struct rpc rpc = net_rpc(daemon->net);
	if (members->lookups && members->lookups->done) {
		if (listing_end_lookups(listing, members->lookups, now)) {
			members->outdated = true;
			question_reset(&members->question, rpc);
		}
		members->lookups = NULL;
	}
	if (!members->outdated)
		members->outdated =
			question_tend(&members->question, listing, &members->roster, rpc, now);

	struct roster roster;
	if (members->outdated && roster_draw_up(listing, &members->roster, &roster))
		return now + SECOND;
	if (members->outdated)
		take_roster(daemon, &roster);
	if (!members->lookups)
		members->lookups = listing_start_lookups(listing, now);
	return min_u64(members->question.due, members->lookups ? NEVER : listing_due(listing));
}

int members_fd(const struct members *members)
{
	return members->lookups ? members->lookups->fd : -1;
}
