/* net/client/links.h: the state of the link to each peer, and calls over those that are up.
 * The dialler, or whoever has paused it, changes a link; any thread may look at it or call through
 * it. Ownership: a session lasts until its link has dropped it and its last call has finished. */
#pragma once

#include "net/client/channel.h"

enum { CAUSE_BYTES = 256 };

struct session {
	atomic_uint references;
	const struct transport *transport;
	struct channel *lanes[RPC_LANES];
};

struct link {
	/* Changed under `lock`. */
	struct net_peer_info peer; /* its name is empty while the place is vacant */
	uint64_t occupant;	   /* differs for each node that takes a place */

	atomic_bool wanted;	    /* it should be open */
	atomic_bool visited;	    /* it should be open for now, for the visitor alone */
	atomic_bool prompted;	    /* the peer has shown itself: try it now */
	atomic_uint_least64_t view; /* its struct rpc_link, packed */

	pthread_mutex_t lock; /* nothing is taken under it */
	struct session *session;
	char cause[CAUSE_BYTES];
};

struct links {
	struct link *at; /* by place; they never move */
	atomic_uint count;
	uint64_t occupants;
	struct channel_commons commons; /* its alarm wakes the dialler */
	pthread_mutex_t wakeup_lock;
	struct event *wakeup;
};

extern const struct rpc_ops links_rpc_ops, links_visitor_ops; /* `self` is a struct links */

int links_init(struct links *links);
void links_destroy(struct links *links); /* also after a failed init */

/* Makes vacant places, until there are this many. */
void links_extend(struct links *links, unsigned count);

/* Gives the place to `peer`, whose name is empty to vacate it. */
void link_assign(struct links *links, struct link *link, const struct net_peer_info *peer);

/* A node of this name has connected to us from this host, so a link to it that is down need wait no
 * longer. */
void links_prompt(struct links *links, const char *name, const char *host);

/* Takes the caller's reference to the session. */
void link_raise(struct links *links, struct link *link, struct session *session);

/* Drops the session, if there is one, and fails its calls. */
void link_lower(struct links *links, struct link *link, enum link_state state, const char *cause);

enum link_state link_state(const struct link *link);
void link_cause(struct link *link, char *out, size_t size);

struct session *session_create(const struct transport *transport);
void session_release(struct session *session); /* accepts NULL */
