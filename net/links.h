/* net/links.h: the state of the link to each peer, and calls over those that are up.
 * The dialler alone changes a link; any thread may look at it or call through it.
 * Ownership: a session lasts until its link has dropped it and its last call has finished. */
#pragma once

#include "net/channel.h"

enum { CAUSE_BYTES = 256 };

struct session {
	atomic_uint references;
	const struct transport *transport;
	struct channel *lanes[RPC_LANES];
};

struct link {
	char *name;
	struct net_address address;
	atomic_bool wanted;	    /* it should be open */
	atomic_bool prompted;	    /* the peer has shown itself: try it now */
	atomic_uint_least64_t view; /* its struct rpc_link, packed */

	pthread_mutex_t lock; /* nothing is taken under it */
	struct session *session;
	char cause[CAUSE_BYTES];
};

struct links {
	struct link *at;
	unsigned count;
	struct channel_commons commons; /* its alarm wakes the dialler */
	pthread_mutex_t bell_lock;
	struct bell *bell;
};

extern const struct rpc_ops links_rpc_ops; /* `self` is a struct links */

int links_init(struct links *links, const struct net_peer *peers, unsigned count);
void links_destroy(struct links *links); /* also after a failed init */

/* A node of this name has connected to us, so a link to it that is down need wait no longer. */
void links_prompt(struct links *links, const char *name);

/* Takes the caller's reference to the session. */
void link_raise(struct links *links, struct link *link, struct session *session);

/* Drops the session, if there is one, and fails its calls. */
void link_lower(struct links *links, struct link *link, enum link_state state, const char *cause);

enum link_state link_state(const struct link *link);
void link_cause(struct link *link, char *out, size_t size);

struct session *session_create(const struct transport *transport);
void session_release(struct session *session); /* accepts NULL */
