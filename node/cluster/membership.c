#include "node/cluster/membership.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/util.h"

static int out_of_memory(struct error *why)
{
	return error_set(why, -ENOMEM, "out of memory while listing the peers.");
}

/* Until the network is told of the table, no id has to be kept. */
static int build_afresh(struct members *members, struct error *why)
{
	roster_free(&members->roster);
	return roster_draw_up(&members->listing, &(struct roster){ 0 }, &members->roster)
		       ? out_of_memory(why)
		       : 0;
}

int members_init(struct members *members, const struct config *config,
		 const struct settings *settings, struct error *why)
{
	const struct self self = local_node_of(settings);
	return listing_init(&members->listing, config, &self) ? out_of_memory(why)
							      : build_afresh(members, why);
}

int members_start(struct members *members, struct rpc rpc, struct error *why)
{
	members->question.rpc = rpc;
	listing_look_up(&members->listing);
	return build_afresh(members, why);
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

static bool rebuild(struct members *members, const struct listing *listing)
{
	struct roster roster;
	if (roster_draw_up(listing, &members->roster, &roster))
		return false;
	log_changes(&members->roster, &roster);
	roster_free(&members->roster);
	members->roster = roster;
	members->outdated = false;
	return true;
}

int members_replace(struct members *members, struct listing *listing, struct error *why)
{
	if (listing_inherit(listing, &members->listing) || !rebuild(members, listing))
		return out_of_memory(why);
	members_stop(members);
	listing_free(&members->listing);
	members->listing = *listing;
	*listing = (struct listing){ 0 };
	return 0;
}

bool members_tend(struct members *members, uint64_t now)
{
	struct listing *listing = &members->listing;
	if (members->lookups && members->lookups->done) {
		if (listing_end_lookups(listing, members->lookups, now)) {
			members->outdated = true;
			question_reset(&members->question);
		}
		members->lookups = NULL;
	}
	if (!members->outdated)
		members->outdated =
			question_tend(&members->question, listing, &members->roster, now);
	bool changed = members->outdated && rebuild(members, listing);
	if (members->outdated) {
		members->due = now + SECOND;
		return false;
	}
	if (!members->lookups)
		members->lookups = listing_start_lookups(listing, now);
	members->due =
		min_u64(members->question.due, members->lookups ? NEVER : listing_due(listing));
	return changed;
}

void members_stop(struct members *members)
{
	if (members->lookups)
		async_task_release(members->lookups);
	members->lookups = NULL;
	question_reset(&members->question);
}

void members_destroy(struct members *members)
{
	listing_free(&members->listing);
	roster_free(&members->roster);
}
